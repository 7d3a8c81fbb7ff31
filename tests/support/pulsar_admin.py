"""A double of the part of Pulsar's admin REST API that `pulsar_topology` uses.

Routes, statuses and field names follow Apache Pulsar's source: `ClustersBase`, `TenantsBase`,
`v2/Namespaces`, `Policies` and `RetentionPolicies`. Unlike Pulsar's default, it refuses fields that
those classes do not have, so that a setting which Pulsar would ignore fails a test.
"""

import json

from tests.support.recording_site import Received, RecordingSite, Reply

_POLICIES = {"retention_policies", "subscription_expiration_time_minutes"}
_RETENTION = {"retentionTimeInMinutes", "retentionSizeInMB"}


class PulsarAdmin(RecordingSite):
    def __init__(self) -> None:
        super().__init__()
        self.clusters = ["east", "west"]
        self.tenants: dict[str, dict] = {}
        self.namespaces: dict[str, dict] = {}
        self.fallback = self._answer

    def _answer(self, request: Received) -> Reply:
        if request.method == "PUT" and request.headers["Content-Type"] != "application/json":
            return _refusal(415, "Unsupported Media Type")
        match request.method, *request.target.removeprefix("/admin/v2/").split("/"):
            case "GET", "clusters":
                return Reply(json.dumps(self.clusters).encode())
            case "GET", "tenants", tenant:
                return _found(self.tenants.get(tenant), "Tenant does not exist")
            case "PUT", "tenants", tenant:
                return self._create_tenant(tenant, json.loads(request.body))
            case "GET", "namespaces", tenant, name:
                return _found(self.namespaces.get(f"{tenant}/{name}"), "Namespace does not exist")
            case "PUT", "namespaces", tenant, name:
                return self._create_namespace(tenant, name, json.loads(request.body or b"{}"))
        return _refusal(405, "Method Not Allowed")

    def _create_tenant(self, tenant: str, info: dict) -> Reply:
        if not info.get("allowedClusters"):
            return _refusal(412, "Clusters can not be empty")
        if not set(info["allowedClusters"]) <= set(self.clusters):
            return _refusal(412, "Clusters do not exist")
        if tenant in self.tenants:
            return _refusal(409, "Tenant already exist")
        self.tenants[tenant] = info
        return Reply(b"", 204)

    def _create_namespace(self, tenant: str, name: str, policies: dict) -> Reply:
        if set(policies) - _POLICIES or set(policies.get("retention_policies", ())) - _RETENTION:
            return _refusal(400, "Unrecognized field")
        if tenant not in self.tenants:
            return _refusal(404, "Tenant does not exist")
        if f"{tenant}/{name}" in self.namespaces:
            return _refusal(409, "Namespace already exists")
        self.namespaces[f"{tenant}/{name}"] = policies
        return Reply(b"", 204)


def _found(value: dict | None, otherwise: str) -> Reply:
    return _refusal(404, otherwise) if value is None else Reply(json.dumps(value).encode())


def _refusal(status: int, reason: str) -> Reply:
    return Reply(json.dumps({"reason": reason}).encode(), status)

"""The KEDA objects that scale a pool. The Helm chart renders the same, and a test holds it to that.

KEDA wants every trigger value as a string, and activates only above a threshold. So the
activation thresholds are 0: with 1, a lone command would never wake a pool.
"""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from syspool._errors import UsageError
from syspool_protocol import subjects

Manifest = dict[str, Any]

GROUP, VERSION = "keda.sh", "v1alpha1"

_PENDING_ROUTE = "/api/internal/outbox/pending-count"
_HOST = r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])"


@dataclass(frozen=True)
class Scaling:
    pool: str
    namespace: str
    min_replicas: int
    max_replicas: int
    polling_seconds: int
    cooldown_seconds: int
    commands_per_replica: int
    rows_per_replica: int
    nats_monitor: str
    nats_https: bool
    nats_account: str
    server_url: str | None
    secret: str
    secret_key: str

    def __post_init__(self) -> None:
        for flag, value, pattern, wanted in (
            # The name of the pool's HorizontalPodAutoscaler must fit in 63 characters.
            ("--pool", self.pool, _label(30), "up to 30 of a-z, 0-9 and -"),
            ("--namespace", self.namespace, _label(63), "up to 63 of a-z, 0-9 and -"),
            ("--nats-monitor", self.nats_monitor, rf"{_HOST}:\d+", "host:port, with no scheme"),
            ("--nats-account", self.nats_account, r"\S+", "an account's name"),
            ("--server-url", self.server, rf"https?://{_HOST}(:\d+)?(/[^\s?#]*)?", "an HTTP URL"),
            ("--secret", self.secret, rf"{_label(253)}(\.{_label(253)})*", "a Secret's name"),
            ("--secret-key", self.secret_key, r"[A-Za-z0-9._-]+", "a key in a Secret"),
        ):
            if not re.fullmatch(pattern, value, re.ASCII):
                raise UsageError(f"{flag} must be {wanted}")
        if self.min_replicas > self.max_replicas:
            raise UsageError("--min-replicas cannot be more than --max-replicas")

    @property
    def name(self) -> str:
        """That of the Deployment, and of each object here."""
        return f"noetl-worker-{self.pool}-pool"

    @property
    def server(self) -> str:
        if self.server_url is None:
            return f"http://syspool-server.{self.namespace}.svc:8082"
        return self.server_url.rstrip("/")


def manifests(scaling: Scaling) -> list[Manifest]:
    """In the order in which to apply them. Only the system pool publishes the outbox."""
    if scaling.pool != subjects.SYSTEM_POOL:
        return [_scaled_object(scaling, [_commands_trigger(scaling)])]
    triggers = [_commands_trigger(scaling), _outbox_trigger(scaling)]
    return [_authentication(scaling), _scaled_object(scaling, triggers)]


def as_yaml(manifests: list[Manifest]) -> str:
    return yaml.dump_all(manifests, Dumper=_Dumper, sort_keys=False).rstrip()


class _Dumper(yaml.SafeDumper):
    """It also quotes the text that kubectl, unlike PyYAML, would take for a number or a boolean."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = "'" if re.fullmatch(r"[yYnN]|[-+.\d].*", data) else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def _scaled_object(scaling: Scaling, triggers: list[Manifest]) -> Manifest:
    spec = {
        "scaleTargetRef": {"name": scaling.name},
        "minReplicaCount": scaling.min_replicas,
        "maxReplicaCount": scaling.max_replicas,
        "pollingInterval": scaling.polling_seconds,
        "cooldownPeriod": scaling.cooldown_seconds,
        # A trigger that cannot be read would otherwise leave a pool at zero, whatever waits.
        "fallback": {
            "failureThreshold": 3,
            "replicas": max(1, scaling.min_replicas),
            "behavior": "currentReplicasIfHigher",
        },
        "triggers": triggers,
    }
    return _manifest("ScaledObject", scaling, spec)


def _commands_trigger(scaling: Scaling) -> Manifest:
    return {
        "type": "nats-jetstream",
        "name": "commands",
        "metadata": {
            "natsServerMonitoringEndpoint": scaling.nats_monitor,
            "useHttps": str(scaling.nats_https).lower(),
            "account": scaling.nats_account,
            "stream": subjects.COMMANDS_STREAM,
            "consumer": subjects.command_consumer_name(scaling.pool),
            "lagThreshold": str(scaling.commands_per_replica),
            "activationLagThreshold": "0",
        },
    }


def _outbox_trigger(scaling: Scaling) -> Manifest:
    return {
        "type": "metrics-api",
        "name": "outbox",
        "metadata": {
            "url": scaling.server + _PENDING_ROUTE,
            "valueLocation": "pending",
            "targetValue": str(scaling.rows_per_replica),
            "activationTargetValue": "0",
            "authMode": "bearer",
        },
        "authenticationRef": {"name": scaling.name},
    }


def _authentication(scaling: Scaling) -> Manifest:
    token = {"parameter": "token", "name": scaling.secret, "key": scaling.secret_key}
    return _manifest("TriggerAuthentication", scaling, {"secretTargetRef": [token]})


def _manifest(kind: str, scaling: Scaling, spec: Manifest) -> Manifest:
    metadata = {"name": scaling.name, "namespace": scaling.namespace}
    return {"apiVersion": f"{GROUP}/{VERSION}", "kind": kind, "metadata": metadata, "spec": spec}


def _label(most: int) -> str:
    return rf"[a-z0-9]([a-z0-9-]{{0,{most - 2}}}[a-z0-9])?"

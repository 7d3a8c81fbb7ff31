"""The HTTP reads that KEDA's two scalers make for a trigger, and its rule for what is active."""

import ssl

import httpx

from tests.support.chart import Manifest, Release
from tests.support.kubelet import Secrets


class Scalers:
    def __init__(self, release: Release, name: str, secrets: Secrets, trust: ssl.SSLContext):
        self._release = release
        self._triggers = release["ScaledObject", name]["spec"]["triggers"]
        self._secrets = secrets
        self._trust = trust

    def active(self) -> dict[str, int]:
        """The value of each trigger that would wake the pool."""
        scalers = {"nats-jetstream": self._lag, "metrics-api": self._metric}
        readings = {each["name"]: scalers[each["type"]](each) for each in self._triggers}
        return {name: value for name, (value, threshold) in readings.items() if value > threshold}

    def _lag(self, trigger: Manifest) -> tuple[int, int]:
        given = trigger["metadata"]
        scheme = "https" if given["useHttps"] == "true" else "http"
        query = {"acc": given["account"], "consumers": "true", "config": "true"}
        report = self._get(f"{scheme}://{given['natsServerMonitoringEndpoint']}/jsz", params=query)
        account = _named(given["account"], report["account_details"])
        stream = _named(given["stream"], account["stream_detail"])
        consumer = _named(given["consumer"], stream["consumer_detail"])
        lag = consumer["num_pending"] + consumer["num_ack_pending"]
        return lag, int(given["activationLagThreshold"])

    def _metric(self, trigger: Manifest) -> tuple[int, int]:
        given, headers = trigger["metadata"], {}
        if given.get("authMode") == "bearer":
            found = self._release["TriggerAuthentication", trigger["authenticationRef"]["name"]]
            (ref,) = (r for r in found["spec"]["secretTargetRef"] if r["parameter"] == "token")
            headers["Authorization"] = f"Bearer {self._secrets[ref['name']][ref['key']].strip()}"
        value = self._get(given["url"], headers=headers)[given["valueLocation"]]
        return value, int(given["activationTargetValue"])

    def _get(self, url: str, **request) -> Manifest:
        reply = httpx.get(url, verify=self._trust, trust_env=False, timeout=60, **request)
        assert reply.status_code == 200, reply.text
        return reply.json()


def _named(name: str, items: list[Manifest]) -> Manifest:
    (found,) = (item for item in items if item["name"] == name)
    return found

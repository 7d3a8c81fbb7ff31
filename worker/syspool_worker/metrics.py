"""What `/metrics` shows. No label takes a value that a tenant chooses.

The sandbox and the caches keep plain counts, which are read here at each scrape. So `syspool run`
does not have to import Prometheus's client.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Literal, get_args

from prometheus_client import CollectorRegistry, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from syspool_worker.health import Check, Health
from syspool_worker.host import Host
from syspool_worker.load_cache import CacheCounts

if TYPE_CHECKING:
    from syspool_worker.residents import Resident

Kind = Literal["command", "resident", "decision", "processor", "drive"]

_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        durations = Histogram(
            "syspool_worker_execution_seconds",
            "How long commands, resident passes, decisions, drives and processors' messages took",
            ["kind", "outcome"],
            buckets=_BUCKETS,
            registry=self.registry,
        )
        # All from the start: a series that first appears at 1 has no increase to alert on.
        self._durations = {
            (kind, ok): durations.labels(kind, "completed" if ok else "failed")
            for kind in get_args(Kind)
            for ok in (True, False)
        }
        self.resident_version = Gauge(
            "syspool_worker_resident_version",
            "The catalog version that a resident playbook is running",
            ["path"],
            registry=self.registry,
        )

    def ended(self, kind: Kind, ok: bool, seconds: float) -> None:
        self._durations[kind, ok].observe(seconds)

    def watch(
        self, host: Host, cache: CacheCounts, health: Health, residents: Mapping[str, "Resident"]
    ) -> None:
        self.registry.register(_Counts(host, cache, health, residents))


class _Counts(Collector):
    def __init__(
        self, host: Host, cache: CacheCounts, health: Health, residents: Mapping[str, "Resident"]
    ) -> None:
        self._host = host
        self._cache = cache
        self._health = health
        self._residents = residents

    def collect(self) -> Iterator[Metric]:
        policy = self._host.policy
        yield _counter(
            "denials",
            "Effects and imports that a grant refused, by who owns the playbook",
            "owner",
            self._host.denials,
        )
        yield _counter(
            "module_cache_lookups",
            "Modules that were asked for. A miss is a download and a compilation",
            "result",
            {"hit": self._cache.hits, "miss": self._cache.misses},
        )
        yield _counter(
            "reloads",
            "Playbooks that a later version replaced, and edits of the policy that took effect",
            "what",
            {"playbook": self._cache.reloads, "policy": policy.reloads},
        )
        yield _gauge(
            "check_failing",
            "1 while a readiness check fails, or while the policy file is refused",
            "check",
            {check: check in self._health.problems for check in get_args(Check)}
            | {"policy": policy.complaint is not None},
        )
        yield _gauge(
            "resident_failures",
            "Failed passes in a resident's present streak of failures",
            "path",
            {path: resident.streak.failures for path, resident in self._residents.items()},
        )


def _counter(name: str, text: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"syspool_worker_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _gauge(name: str, text: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(f"syspool_worker_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family

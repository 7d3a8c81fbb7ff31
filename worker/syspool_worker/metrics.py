"""What `/metrics` shows. No label takes a value that a tenant chooses."""

from typing import Literal

from prometheus_client import CollectorRegistry, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._durations = Histogram(
            "syspool_worker_execution_seconds",
            "How long commands, resident passes, decisions and processors' messages took",
            ["kind", "outcome"],
            registry=self.registry,
        )
        self.resident_version = Gauge(
            "syspool_worker_resident_version",
            "The catalog version that a resident playbook is running",
            ["path"],
            registry=self.registry,
        )

    def ended(
        self,
        kind: Literal["command", "resident", "decision", "processor", "drive"],
        ok: bool,
        seconds: float,
    ) -> None:
        self._durations.labels(kind, "completed" if ok else "failed").observe(seconds)

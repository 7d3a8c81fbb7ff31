"""What one server counts by itself. No label takes a value that a client chooses."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

_BUCKETS = (0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.requests = Histogram(
            "syspool_server_request_seconds",
            "How long requests took, long polls included",
            ["method", "route", "status"],
            buckets=_BUCKETS,
            registry=self.registry,
        )
        self.claims_lapsed = Counter(
            "syspool_server_claims_lapsed",
            "Commands whose worker died or fell silent",
            registry=self.registry,
        )
        self.events_set_aside = Counter(
            "syspool_server_events_set_aside",
            "Events that could not be stored in the log",
            registry=self.registry,
        )

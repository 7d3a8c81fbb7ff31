"""`GET /metrics`: this server's own counts, and the installation's status as gauges."""

import asyncio
import hmac
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import Response

from syspool_protocol.status_wire import Status
from syspool_server.access import require_operator
from syspool_server.errors import DatabaseUnavailable
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.status import read_status

router = Router("status", needs_token=False)  # it takes another token too

_STATUS_SECONDS = 5  # half of Prometheus's default timeout


@router.get(
    "/metrics",
    response_class=Response,
    responses={
        200: {"content": {"text/plain": {}}},
        403: {"description": "The token is missing or wrong"},
        503: {"description": "The server has no token"},
    },
)
async def scrape(request: Request, services: Services) -> Response:
    """Prometheus's metrics, for the operator's token or SYSPOOL_METRICS_TOKEN."""
    if not _carries(request, services.settings.metrics_token):
        require_operator(services, request)
    status = None
    with suppress(DatabaseUnavailable, TimeoutError):  # an outage is what it must still report
        async with asyncio.timeout(_STATUS_SECONDS):
            status = await read_status(services)
    gauges = generate_latest(_Gauges(status, services.broker.ready))
    return Response(
        gauges + generate_latest(services.metrics.registry), media_type=CONTENT_TYPE_LATEST
    )


def _carries(request: Request, token: str) -> bool:
    sent = request.headers.get("authorization", "").encode("latin-1")
    return bool(token) and hmac.compare_digest(sent, f"Bearer {token}".encode())


class _Gauges(Collector):
    """What cannot be read is left out, since a zero would say that all is well."""

    def __init__(self, status: Status | None, broker_is_ready: bool) -> None:
        self._status = status
        self._broker_is_ready = broker_is_ready

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield _by(
            "dependency",
            "server_dependency_up",
            "Whether this server can use it",
            {"postgres": status is not None, "nats": self._broker_is_ready},
        )
        if status is None:
            return
        outbox = status.outbox
        yield GaugeMetricFamily(
            "syspool_outbox_pending_rows", "Rows neither published nor parked", outbox.pending
        )
        yield GaugeMetricFamily(
            "syspool_outbox_oldest_seconds",
            "The age of the first pending row",
            outbox.oldest_seconds or 0,
        )
        yield GaugeMetricFamily(
            "syspool_outbox_parked_rows", "Rows that the publisher gave up on", outbox.parked
        )
        yield CounterMetricFamily(
            "syspool_outbox_published", "Rows that were published", outbox.published_total
        )
        for name, field, text in (
            ("workers", "workers", "Workers that are online"),
            ("commands_waiting", "waiting", "Commands that wait for a free worker"),
            ("commands_oldest_seconds", "oldest_seconds", "The age of the first waiting command"),
            ("commands_deferred", "deferred", "Commands held back by their tenant's concurrency"),
            ("commands_running", "running", "Commands that a worker holds"),
        ):
            yield _by("pool", name, text, {p.name: getattr(p, field) for p in status.pools})
        if status.projection is not None:
            shards = status.projection.shards
            for name, field, text in (
                ("projection_lag_events", "lag", "Events that the projector has yet to store"),
                ("projection_oldest_seconds", "oldest_seconds", "The age of the first of them"),
            ):
                yield _by("shard", name, text, {str(s.shard): getattr(s, field) for s in shards})


def _by(label: str, name: str, text: str, values: dict[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"syspool_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value or 0)
    return family

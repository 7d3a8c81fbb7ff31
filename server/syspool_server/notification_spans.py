"""Keeps every notification about an execution in the trace that started it.

Only the first is sent by the request that began the trace. A repeat, a deferred command's turn and
a run's next drive are sent by a chore or by somebody else's request, so the trace is stored.
"""

from contextlib import suppress

from syspool_protocol import subjects, tracing, wire
from syspool_server.database import Database, load_queries
from syspool_server.errors import DatabaseUnavailable

_SQL = load_queries("traces")


async def span_for(
    database: Database, pool: str, notification: wire.Notification, is_first: bool
) -> tracing.Span:
    if not tracing.is_on():
        return tracing.NO_SPAN
    execution_id = notification.execution_id
    attributes = {
        "messaging.system": "nats",
        "messaging.operation.type": "send",
        "messaging.destination.name": subjects.command_subject(pool, execution_id),
        "syspool.execution.id": str(execution_id),
    }
    parent = None if is_first else await _recall(database, execution_id)
    span = tracing.span("send command", attributes, kind="producer", parent=parent)
    if is_first and span.is_sampled:
        headers = span.carrier()
        with suppress(DatabaseUnavailable):
            await database.fetch(
                _SQL["keep"], execution_id, headers["traceparent"], headers.get("tracestate")
            )
    return span


async def _recall(database: Database, execution_id: int) -> tracing.Carrier:
    with suppress(DatabaseUnavailable):
        if row := await database.fetch_one(_SQL["recall"], execution_id):
            return {name: value for name, value in row.items() if value is not None}
    return tracing.unsampled()

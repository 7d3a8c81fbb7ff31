"""Cancelling an execution. Its worker learns of it when it next renews its lease, and stops."""

from fastapi import Response

from syspool_protocol import wire
from syspool_server.callers import Calling
from syspool_server.database import Connection, load_queries
from syspool_server.executions import find_execution
from syspool_server.history import Command, Ending, Happening, History
from syspool_server.routing import guarded_router, reply
from syspool_server.services import Injected, Services

router = guarded_router("executions")
_SQL = load_queries("commands")


@router.post("/api/executions/{execution_id}/cancel", response_model=wire.Cancelled)
async def cancel_execution(execution_id: wire.Id, caller: Calling, services: Injected) -> Response:
    """End an execution as CANCELLED. One that has ended already stays as it is."""
    await find_execution(services, caller, execution_id, "execution.cancel")
    async with services.database.transaction() as connection:
        cancelled = await cancel(connection, services, execution_id, caller.subject)
    return reply(wire.Cancelled(cancelled_executions=[execution_id] if cancelled else []))


async def cancel(connection: Connection, services: Services, execution_id: int, by: str) -> bool:
    """Return whether it was still running."""
    row = await connection.fetchrow(_SQL["lock_by_execution"], execution_id)
    if row is None or (command := Command(**row)).ended:
        return False
    history = History.of(connection, services.shard_count, command)
    [event_id] = await history.add(Happening("execution.cancelled", context={"by": by}))
    await history.end(Ending("CANCELLED", error=f"cancelled by {by}"), event_id)
    return True

"""Cancelling an execution. Its worker learns of it when it next renews its lease, and stops."""

from dataclasses import replace

from starlette.responses import Response

from syspool_protocol import exact_json, wire
from syspool_server.callers import Caller
from syspool_server.database import Connection, load_queries
from syspool_server.executions import find_execution
from syspool_server.history import Command, Ending, Happening, History
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.run_store import Run
from syspool_server.services import Services

router = Router("executions")
_SQL = load_queries("commands")
_RUNS = load_queries("runs")


@router.post("/api/executions/{execution_id}/cancel", response_model=wire.Cancelled)
async def cancel_execution(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """End an execution as CANCELLED. One that has ended already stays as it is."""
    await find_execution(services, caller, execution_id, "execution.cancel")
    async with services.database.transaction() as connection:
        cancelled = await cancel(connection, services, execution_id, caller.subject)
    return reply(wire.Cancelled(cancelled_executions=cancelled))


async def cancel(
    connection: Connection, services: Services, execution_id: int, by: str
) -> list[int]:
    """Return the executions that were still running: this one, and if it is a run, its calls."""
    if row := await connection.fetchrow(_RUNS["lock"], execution_id):
        if await connection.fetchval(_RUNS["status"], execution_id) != "RUNNING":
            return []
        ending = Ending("CANCELLED", error=f"cancelled by {by}")
        return [execution_id, *await end_run(connection, services, Run(**row), ending, by)]
    row = await connection.fetchrow(_SQL["lock_by_execution"], [execution_id])
    if row is None or (command := Command(**row)).ended:
        return []
    history = History.of(connection, services.shard_count, command)
    [event_id] = await history.add(Happening("execution.cancelled", context={"by": by}))
    await history.end(Ending("CANCELLED", error=f"cancelled by {by}"), event_id)
    return [execution_id]


async def end_run(
    connection: Connection, services: Services, run: Run, ending: Ending, by: str
) -> list[int]:
    """End a run that the caller has locked. Return the calls that had to be cancelled for it."""
    cancelled = []
    for (call,) in await connection.fetch(_RUNS["calls_in_flight"], run.run_id):
        cancelled += await cancel(connection, services, call, by)
    await connection.execute(_RUNS["note_unheard_successes"], run.run_id)
    result_json = await connection.fetchval(_RUNS["close"], run.run_id, ending.status)
    if ending.status == "CANCELLED":
        happening = Happening("execution.cancelled", context={"by": by})
    else:
        name = f"playbook.{ending.status.lower()}"
        result = {"status": ending.status, "context": exact_json.loads(result_json.encode())}
        happening = Happening(name, result=result, error=ending.error)
    history = History(
        connection, services.shard_count, run.run_id, run.catalog_id, None, run.tenant
    )
    [event_id] = await history.add(happening)
    await history.end(replace(ending, result_json=result_json), event_id)
    return cancelled

"""What a run has that other executions do not: a list of tasks, and a retry."""

from starlette.responses import Response

from syspool_protocol import dag_wire, wire
from syspool_protocol.wire import RefusalCode
from syspool_server.access import authorize, choose_pool
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.entries import resolve
from syspool_server.errors import Conflict, NotFound
from syspool_server.executions import find_execution
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.run_store import Run
from syspool_server.services import Services
from syspool_server.starting import Order, start_execution

router = Router("compositions")
_SQL = load_queries("runs")


@router.get("/api/executions/{execution_id}/tasks", response_model=dag_wire.RunTasks)
async def list_tasks(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """The tasks and gates of a composition's run, in the order of its file."""
    execution = await find_execution(services, caller, execution_id)
    summary = await services.database.fetch_one(_SQL["summary"], execution_id)
    if summary is None:
        raise _not_a_run(execution_id)
    is_running = execution["status"] == "RUNNING"
    rows = await services.database.fetch(_SQL["tasks"], execution_id, not is_running)
    return reply(
        dag_wire.RunTasks(
            execution_id=execution_id,
            status=execution["status"],
            stalled=execution["error"] if is_running else None,
            tasks=[dag_wire.RunTask(**row) for row in rows],
            **summary,
        )
    )


@router.post("/api/executions/{execution_id}/retry", response_model=wire.ExecutionStarted)
async def retry_run(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """Start a run with the version and payload of a failed or cancelled one, and its results."""
    execution = await find_execution(services, caller, execution_id)
    await authorize(services, caller, "execution.start", execution["path"])
    async with services.database.connection() as connection:
        entry = await resolve(connection, wire.EntryRequest(catalog_id=execution["catalog_id"]))
    # The operator's retry of a tenant's run is still that tenant's.
    starter = Caller(execution["tenant"], caller.subject, caller.roles)
    pool = await choose_pool(services, caller, entry)
    async with (
        services.backlog.room_for_one(starter.tenant),
        services.database.transaction() as connection,
    ):
        row = await connection.fetchrow(_SQL["lock"], execution_id)
        if row is None:
            raise _not_a_run(execution_id)
        if execution["status"] not in ("FAILED", "CANCELLED"):
            message = f"the run is {execution['status']}; only a failed or cancelled one is retried"
            raise Conflict(RefusalCode.NOT_RETRYABLE, message)
        if retry := await connection.fetchval(_SQL["retried_as"], execution_id):
            raise Conflict(RefusalCode.NOT_RETRYABLE, f"the run has been retried as {retry}")
        payload = await connection.fetchval(_SQL["payload"], execution_id)
        order = Order(entry, payload, starter, pool, execution["parent_execution_id"])
        started = await start_execution(connection, services, order)
        await connection.execute(
            _SQL["inherit"], started.execution_id, execution_id, Run(**row).version
        )
    await started.notify(services)
    return reply(wire.ExecutionStarted(execution_id=started.execution_id))


def _not_a_run(execution_id: int) -> NotFound:
    return NotFound(f"execution {execution_id} is not a run of a composition")

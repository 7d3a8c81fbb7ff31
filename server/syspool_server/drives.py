"""A drive's two routes: what `system/orchestrate` is shown, and applying what it decides.

Nothing is claimed. Drives that race are shown the same version, and only the first is applied.
"""

from collections.abc import Sequence

from starlette.responses import Response

from syspool_protocol import dag_wire, exact_json, subjects, wire
from syspool_protocol.dag_plan import SEPARATOR
from syspool_protocol.dag_wire import Announcement, BadDecisions, Call, Decisions, Driven
from syspool_protocol.logs import get_logger
from syspool_server.callers import Caller
from syspool_server.cancellation import end_run
from syspool_server.database import Connection, load_queries
from syspool_server.entries import Entry
from syspool_server.errors import Unstorable
from syspool_server.history import Ending
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.run_store import Run
from syspool_server.services import Services
from syspool_server.starting import Order, Started, start_executions
from syspool_server.storable import storable_text

log = get_logger(__name__)
router = Router("compositions")
_SQL = load_queries("drives")


@router.post("/api/internal/runs/{execution_id}/drive", response_model=dag_wire.Drive)
async def show_drive(execution_id: wire.Id, services: Services) -> Response:
    """The orchestrator's payload. A run that is unknown or has ended has no signals."""
    row = await services.database.fetch_one(
        _SQL["show"], execution_id, dag_wire.MOST_SIGNALS, dag_wire.ORCHESTRATOR
    )
    if row is None or not row["signal_ids"]:
        return reply(dag_wire.Drive())
    module = row["module"] and wire.ModuleRef.model_validate_json(row["module"])
    return reply(dag_wire.Drive(**{**row, "module": module}))


@router.post("/api/internal/runs/{execution_id}/decisions", response_model=Driven)
async def apply_decisions(
    execution_id: wire.Id, body: dag_wire.DriveResult, services: Services
) -> Response:
    """Apply all of a drive's decisions, or none. If it made none, the run's `error` says why."""
    error = body.error
    if error is None:
        try:
            return reply(
                await _apply(services, execution_id, body, Decisions.read(body.result_json))
            )
        except (BadDecisions, Unstorable) as fault:
            error = str(fault)
    error = storable_text(f"stalled until {dag_wire.ORCHESTRATOR} is replaced: {error}")
    if await services.database.value(_SQL["stall"], execution_id, body.version, error):
        log.warning("run_stalled", execution_id=str(execution_id), error=error)
    return reply(Driven(outcome="stalled", more=False))


async def _apply(
    services: Services, run_id: int, drive: dag_wire.DriveResult, decisions: Decisions
) -> Driven:
    started: list[Started] = []
    async with services.database.transaction() as connection:
        peek = exact_json.dumps(decisions.peek).decode()
        row = await connection.fetchrow(_SQL["pass_fence"], run_id, drive.version, peek)
        if row is None:
            return Driven(outcome="overtaken", more=True)
        run = Run(**row)
        changes = decisions.model_dump_json(include={"nodes", "signals"}, exclude_unset=True)
        await connection.execute(
            _SQL["store"], run_id, drive.signal_ids, changes, decisions.forget, decisions.hurry
        )
        if decisions.events or decisions.calls:
            [row] = await connection.fetch(_SQL["entry"], run.catalog_id)
            entry = Entry(**row)
            await _announce(connection, run, entry, decisions.events)
            calls = await _without_reused(connection, run, decisions.calls)
            started = await _start(connection, services, run, entry, calls)
        if (end := decisions.end) is not None:
            ending = Ending("COMPLETED" if end.error is None else "FAILED", error=end.error)
            await end_run(connection, services, run, ending, dag_wire.ORCHESTRATOR)
    for each in started:
        await each.notify(services)
    more = (
        decisions.hurry
        or any(later.after == 0 for later in decisions.signals)
        or len(started) < len(decisions.calls)
        or len(drive.signal_ids) == dag_wire.MOST_SIGNALS
    )
    return Driven(outcome="applied", more=more)


async def _announce(
    connection: Connection, run: Run, entry: Entry, events: Sequence[Announcement]
) -> None:
    envelopes = [
        {
            "subject": subjects.DAG_EVENT_PREFIX + event.name,
            "event_type": event.name,
            "execution_id": run.run_id,
            "catalog_id": run.catalog_id,
            "tenant_id": run.tenant or "default",
            "path": entry.path,
            "formula_id": event.about.partition(SEPARATOR)[0],
            "task": event.about if SEPARATOR in event.about else None,
            "error": event.error,
        }
        for event in events
    ]
    if envelopes:
        await connection.execute(_SQL["announce"], run.run_id, exact_json.dumps(envelopes).decode())


async def _without_reused(connection: Connection, run: Run, calls: list[Call]) -> list[Call]:
    if run.retry_of is None or not calls:
        return calls
    rows = await connection.fetch(_SQL["reuse"], run.run_id, exact_json.dumps(calls).decode())
    answered = {row["node"] for row in rows}
    return [call for call in calls if call.node not in answered]


async def _start(
    connection: Connection, services: Services, run: Run, entry: Entry, calls: list[Call]
) -> list[Started]:
    if not calls:
        return []
    caller, calls_json = Caller(run.tenant, run.started_by), exact_json.dumps(calls).decode()
    payloads = await connection.fetch(_SQL["payloads"], run.run_id, calls_json, dag_wire.CALL_KEY)
    orders = [
        Order(entry, payload, caller, run.pool, run.run_id, call.part)
        for call, (payload,) in zip(calls, payloads, strict=True)
    ]
    started = await start_executions(connection, services, orders)
    ids = [each.execution_id for each in started]
    if len(await connection.fetch(_SQL["link"], run.run_id, calls_json, ids, run.version)) < len(
        ids
    ):
        raise BadDecisions("it asked for a call for a node that has one in flight")
    return started

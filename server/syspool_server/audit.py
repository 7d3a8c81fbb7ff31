"""Past executions: the list of them, each one's events, and what a replay needs."""

import asyncio

from starlette.responses import Response

from syspool_protocol import audit_wire, wire
from syspool_protocol.journal import Journal, UnreadableJournal
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.effects_summary import effects_of
from syspool_server.errors import NotFound
from syspool_server.executions import find_execution
from syspool_server.replies import reply, spliced
from syspool_server.routes import After, Limit, Router
from syspool_server.services import Services

router = Router("executions")
_SQL = load_queries("audit")


@router.get("/api/executions", response_model=audit_wire.Executions)
async def list_executions(
    wanted: audit_wire.ExecutionFilter, caller: Caller, services: Services
) -> Response:
    """Newest first, without results."""
    await authorize(services, caller, "execution.list", wanted.path or "")
    rows = []
    if caller.tenant is None or wanted.tenant in (None, caller.tenant):
        filters = (wanted.path, wanted.status, caller.tenant or wanted.tenant, wanted.top_level)
        async with services.database.transaction() as connection:
            await connection.execute(_SQL["plan_for_these_filters"])
            rows = await connection.fetch(_SQL["list"], *filters, wanted.before, wanted.limit)
    executions = [
        wire.Execution(**row, progress=0 if row["status"] == "RUNNING" else 100) for row in rows
    ]
    return reply(audit_wire.Executions(executions=executions))


@router.get("/api/executions/{execution_id}/log", response_model=audit_wire.Log)
async def read_log(
    execution_id: wire.Id, caller: Caller, services: Services, after: After = 0, limit: Limit = 500
) -> Response:
    """Its events, oldest first. They wait for neither publisher nor projector."""
    await find_execution(services, caller, execution_id)
    rows = await services.database.fetch(_SQL["log"], execution_id, after, limit)
    entries = [audit_wire.LogEntry(**{**row, "context": spliced(row["context"])}) for row in rows]
    return reply(audit_wire.Log(entries=entries))


@router.get("/api/executions/{execution_id}/journal", response_model=Journal)
async def read_journal(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """All that its guest was told, as the worker recorded it."""
    return Response(await _journal(services, caller, execution_id), media_type="application/json")


@router.get("/api/executions/{execution_id}/effects", response_model=audit_wire.Effects)
async def list_effects(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """The effects in its journal, each with its step, its line and how it ended."""
    journal = await _journal(services, caller, execution_id)
    try:
        return reply(await asyncio.to_thread(effects_of, journal))
    except UnreadableJournal as error:
        raise NotFound(f"execution {execution_id} has no effects to show: {error}") from error


@router.get("/api/executions/{execution_id}/payload")
async def read_payload(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """What it was started with."""
    await find_execution(services, caller, execution_id)
    payload = await services.database.value(_SQL["payload"], execution_id)
    return Response(payload, media_type="application/json")


@router.get(
    "/api/executions/{execution_id}/module",
    response_class=Response,
    responses={200: {"content": {"application/wasm": {}}}},
)
async def read_module(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """The WebAssembly that it ran, even if that version has been replaced or removed."""
    execution = await find_execution(services, caller, execution_id)
    wasm = await services.database.value(_SQL["module"], execution["catalog_id"])
    return Response(wasm, media_type="application/wasm")


async def _journal(services: Services, caller: Caller, execution_id: int) -> bytes:
    execution = await find_execution(services, caller, execution_id)
    journal: bytes | None = await services.database.value(_SQL["journal"], execution_id)
    if journal is None:
        reason = "no worker reported one, or it has passed its retention"
        if execution["status"] == "RUNNING":
            reason = "it is still running"
        raise NotFound(f"execution {execution_id} has no journal: {reason}")
    return journal

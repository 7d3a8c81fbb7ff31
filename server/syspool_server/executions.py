"""Starting an execution, and reading how it went."""

import math
from datetime import timedelta
from typing import Any

import asyncpg
from pydantic import BaseModel, Field
from starlette.responses import Response

from syspool_protocol import exact_json, wire
from syspool_server.access import authorize, choose_pool
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.entries import Entry, resolve_for
from syspool_server.errors import NotFound, Refusal
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.starting import Order, Started, start_executions

router = Router("executions")
_SQL = load_queries("executions")


class EventQuery(BaseModel):
    page: int = Field(1, ge=1, lt=2**31)
    page_size: int = Field(100, ge=10, le=500)
    since_event_id: wire.Id | None = None
    event_type: wire.Name | None = None


class DetailQuery(EventQuery):
    include_events: bool = True
    wait_ms: int = Field(0, ge=0, le=wire.MAX_WAIT_MS)


@router.post("/api/execute", response_model=wire.ExecutionStarted)
async def execute(body: wire.ExecuteRequest, caller: Caller, services: Services) -> Response:
    """Store a command for the version that is the latest now, and notify its pool."""
    payload = exact_json.dumps(body.payload or body.workload or {}).decode()
    named = wire.EntryRequest(catalog_id=body.catalog_id, path=body.path, version=body.version)
    entry = await services.batched(_resolve_all, (named, caller.tenant))
    await authorize(services, caller, "execution.start", entry.path)
    if caller.tenant is not None and body.parent_execution_id is not None:
        await find_execution(services, caller, body.parent_execution_id)
    pool = await choose_pool(services, caller, entry)
    order = Order(entry, payload, caller, pool, body.parent_execution_id)
    async with services.backlog.room_for_one(order.tenant):
        started = await services.batched(_start_all, order)
    await started.notify(services)
    return reply(wire.ExecutionStarted(execution_id=started.execution_id))


async def _resolve_all(
    services: Services, wanted: list[tuple[wire.EntryRequest, str | None]]
) -> list[Entry | Refusal]:
    """Equal requests share a lookup. It begins after they all came, so it is stale for none."""
    found: dict[tuple[wire.EntryRequest, str | None], Entry | Refusal] = {}
    async with services.database.connection() as connection:
        for each in set(wanted):
            try:
                found[each] = await resolve_for(connection, *each)
            except Refusal as refusal:
                found[each] = refusal
    return [found[each] for each in wanted]


async def _start_all(services: Services, orders: list[Order]) -> list[Started]:
    database = services.database
    has_run = any(order.is_run for order in orders)
    async with database.transaction() if has_run else database.connection() as connection:
        return await start_executions(connection, services, orders)


@router.get("/api/executions/{execution_id}", response_model=wire.Execution)
async def get_execution(
    execution_id: wire.Id,
    query: DetailQuery,
    caller: Caller,
    services: Services,
) -> Response:
    """Status, result and error. They wait for neither publisher nor projector; `events` do."""

    async def ended() -> asyncpg.Record | None:
        row = await find_execution(services, caller, execution_id)
        return None if row["status"] == "RUNNING" else row

    row = None
    if query.wait_ms:
        row = await services.wakeups.poll(f"execution {execution_id}", query.wait_ms, ended)
    row = row or await find_execution(services, caller, execution_id)
    execution = wire.Execution(
        **{**row, "result": spliced(row["result"])},
        **_durations(row["duration"]),
        progress=0 if row["status"] == "RUNNING" else 100,
    )
    events = await _event_page(services, execution_id, query) if query.include_events else {}
    return reply(execution.model_dump() | events)


@router.get("/api/executions/{execution_id}/status", response_model=wire.ExecutionStatus)
async def get_status(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """Progress, without the result."""
    row = await find_execution(services, caller, execution_id)
    return reply(
        wire.ExecutionStatus(
            **row,
            **_durations(row["duration"]),
            completed=row["status"] != "RUNNING",
            failed=row["status"] == "FAILED",
        )
    )


@router.get("/api/executions/{execution_id}/events")
async def list_events(
    execution_id: wire.Id,
    query: EventQuery,
    caller: Caller,
    services: Services,
) -> Response:
    """The events that have reached the log, newest first."""
    row = await find_execution(services, caller, execution_id)
    about = {"execution_id": str(execution_id), "path": row["path"], "status": row["status"]}
    return reply(about | await _event_page(services, execution_id, query))


async def find_execution(
    services: Services, caller: Caller, execution_id: int, action: str = "execution.read"
) -> asyncpg.Record:
    """To a tenant, another's execution is as good as absent."""
    row = await services.batched(_read_all, execution_id)
    if row is None or caller.tenant not in (None, row["tenant"]):
        raise NotFound(f"there is no execution {execution_id}")
    await authorize(services, caller, action, row["path"])
    return row


async def _read_all(services: Services, ids: list[int]) -> list[asyncpg.Record | None]:
    found = {row["execution_id"]: row for row in await services.database.fetch(_SQL["get"], ids)}
    return [found.get(execution_id) for execution_id in ids]


async def _event_page(services: Services, execution_id: int, query: EventQuery) -> dict[str, Any]:
    [found] = await services.database.fetch(
        _SQL["events"],
        execution_id,
        query.since_event_id,
        query.event_type,
        query.page_size,
        (query.page - 1) * query.page_size,
    )
    pages = max(1, math.ceil(found["total"] / query.page_size))
    return {
        "events": spliced(found["events"]),
        "pagination": {
            "page": query.page,
            "page_size": query.page_size,
            "total_events": found["total"],
            "total_pages": pages,
            "has_next": query.page < pages,
            "has_prev": query.page > 1,
        },
    }


def _durations(duration: timedelta) -> dict[str, Any]:
    seconds = duration.total_seconds()
    minutes, rest = divmod(int(seconds), 60)
    human = f"{minutes}m {rest}s" if minutes else f"{seconds:.3f}s"
    return {"duration_seconds": seconds, "duration_human": human}

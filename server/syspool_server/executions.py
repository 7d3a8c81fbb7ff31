"""Starting an execution, and reading how it went."""

import math
from datetime import timedelta
from typing import Annotated, Any

import asyncpg
from fastapi import Query, Response
from pydantic import BaseModel, Field

from syspool_protocol import exact_json, subjects, wire
from syspool_server.catalog import resolve
from syspool_server.database import load_queries
from syspool_server.errors import NotFound
from syspool_server.history import WHOLE_PLAYBOOK, Happening, History
from syspool_server.reaper import notify_pool
from syspool_server.routing import guarded_router, reply, spliced
from syspool_server.services import Injected, Services

router = guarded_router("executions")
_SQL = load_queries("executions")

_TOOL_KIND = "wasm"


class EventQuery(BaseModel):
    page: int = Field(1, ge=1, lt=2**31)
    page_size: int = Field(100, ge=10, le=500)
    since_event_id: wire.Id | None = None
    event_type: wire.Name | None = None


class DetailQuery(EventQuery):
    include_events: bool = True
    wait_ms: int = Field(0, ge=0, le=wire.MAX_WAIT_MS)


@router.post("/api/execute", response_model=wire.ExecutionStarted)
async def execute(body: wire.ExecuteRequest, services: Injected) -> Response:
    """Store a command for the version that is the latest now, and notify its pool."""
    payload = exact_json.dumps(body.payload or body.workload or {}).decode()
    async with services.database.transaction() as connection:
        entry = await resolve(connection, body)
        if entry["digest"] is None:
            raise NotFound(f"'{entry['path']}' has no compiled module; register it again")
        pool = subjects.pool_for(entry["path"])
        [(execution_id, command_id)] = await connection.fetch(_SQL["draw_ids"])
        history = History(
            connection, services.shard_count, execution_id, entry["catalog_id"], command_id
        )
        module = {key: entry[key] for key in ("path", "version", "digest")}
        _, event_id = await history.add(
            Happening("playbook.initialized", context=module),
            Happening("command.issued", context={"pool": pool}),
        )
        await connection.execute(
            _SQL["create"],
            execution_id,
            entry["catalog_id"],
            body.parent_execution_id,
            payload,
            command_id,
            event_id,
            WHOLE_PLAYBOOK,
            _TOOL_KIND,
            pool,
        )
    notification = wire.Notification(
        execution_id=execution_id, event_id=event_id, command_id=command_id, step=WHOLE_PLAYBOOK
    )
    await notify_pool(services, pool, notification)
    return reply(wire.ExecutionStarted(execution_id=execution_id))


@router.get("/api/executions/{execution_id}", response_model=wire.Execution)
async def get_execution(
    execution_id: wire.Id, query: Annotated[DetailQuery, Query()], services: Injected
) -> Response:
    """Status, result and error. They wait for neither publisher nor projector; `events` do."""

    async def ended() -> asyncpg.Record | None:
        row = await _find(services, execution_id)
        return None if row["status"] == "RUNNING" else row

    row = None
    if query.wait_ms:
        row = await services.wakeups.poll(f"execution {execution_id}", query.wait_ms, ended)
    row = row or await _find(services, execution_id)
    execution = wire.Execution(
        **{**row, "result": spliced(row["result"])},
        **_durations(row["duration"]),
        progress=0 if row["status"] == "RUNNING" else 100,
    )
    events = await _event_page(services, execution_id, query) if query.include_events else {}
    return reply(execution.model_dump() | events)


@router.get("/api/executions/{execution_id}/status", response_model=wire.ExecutionStatus)
async def get_status(execution_id: wire.Id, services: Injected) -> Response:
    """Progress, without the result."""
    row = await _find(services, execution_id)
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
    execution_id: wire.Id, query: Annotated[EventQuery, Query()], services: Injected
) -> Response:
    """The events that have reached the log, newest first."""
    row = await _find(services, execution_id)
    about = {"execution_id": str(execution_id), "path": row["path"], "status": row["status"]}
    return reply(about | await _event_page(services, execution_id, query))


async def _find(services: Services, execution_id: int) -> asyncpg.Record:
    row = await services.database.fetch_one(_SQL["get"], execution_id)
    if row is None:
        raise NotFound(f"there is no execution {execution_id}")
    return row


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

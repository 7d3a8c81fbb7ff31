"""Tells a pool's workers which processors to run, and with which version of their playbooks."""

import asyncpg
from starlette.responses import Response

from syspool_protocol import exact_json, queues, wire
from syspool_protocol.flow_records_wire import Assignment, Assignments, ProcessorsRequest
from syspool_server import entries
from syspool_server.database import Connection, load_queries
from syspool_server.errors import Forbidden, NotFound
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("flow records")
_SQL = load_queries("flows")

_Found = wire.ModuleRef | Forbidden | NotFound


@router.post("/api/internal/flows/processors", response_model=Assignments)
async def list_processors(body: ProcessorsRequest, services: Services) -> Response:
    """The running flows' processors that name a playbook, unless nothing has changed."""
    async with services.database.connection() as connection:
        # Read first, so that a change during the rest is seen by the next request.
        revision = await connection.fetchval(_SQL["revision"])
        if revision == body.revision:
            return reply(Assignments(revision=revision))
        found: dict[tuple[str, str | None], _Found] = {}
        processors = []
        for row in await connection.fetch(_SQL["assignments"], body.pool):
            definition = exact_json.loads(row["definition"].encode())
            key = (definition["work"]["playbook"], row["tenant"])
            if key not in found:
                found[key] = await _find(connection, *key)
            processors.append(_assignment(row, definition, found[key]))
    return reply(Assignments(revision=revision, processors=processors))


async def _find(connection: Connection, path: str, tenant: str | None) -> _Found:
    try:
        entry = await entries.resolve_for(connection, wire.EntryRequest(path=path), tenant)
        return entry.module()
    except (Forbidden, NotFound) as refusal:
        return refusal


def _assignment(row: asyncpg.Record, definition: wire.JsonObject, found: _Found) -> Assignment:
    module = found if isinstance(found, wire.ModuleRef) else None
    return Assignment(
        **definition,
        workspace=row["workspace"],
        queue_tenant=row["queue_tenant"],
        tenant=row["tenant"] or (module.tenant if module else None),
        consumer=queues.consumer_name(row["subscription"], row["generation"]),
        module=module,
        fault=None if module else str(found),
    )

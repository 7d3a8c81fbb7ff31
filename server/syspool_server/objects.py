"""The store behind a plug-in's `object_put`: bytes by key, kept until they are deleted."""

from typing import Annotated

import asyncpg
from pydantic import Field
from starlette.requests import Request
from starlette.responses import Response

from syspool_protocol import wire
from syspool_protocol.manifest import digest
from syspool_protocol.plugin_wire import Key, ObjectList, ObjectStored, scoped_key
from syspool_protocol.tenants import TenantName
from syspool_server import quotas
from syspool_server.access import authorize
from syspool_server.arguments import read_body
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import NotFound
from syspool_server.replies import reply
from syspool_server.routes import Limit, Router
from syspool_server.services import Services

router = Router("plug-ins")
_SQL = load_queries("plugins")

# It goes back out as a header.
MediaType = Annotated[str, Field(max_length=200, pattern=r"^[!-~]+/[!-~]+( [!-~]+)*$")]


@router.put("/api/internal/objects/{key:path}", response_model=ObjectStored)
async def put_object(
    key: Key,
    request: Request,
    services: Services,
    media_type: MediaType = "application/octet-stream",
    tenant: TenantName | None = None,
) -> Response:
    """Store the body. With `tenant`, the key is put under that name, and its quota applies."""
    content = await read_body(request, wire.MAX_BODY_BYTES)
    stored = ObjectStored(key=scoped_key(key, tenant), digest=digest(content), bytes=len(content))
    async with (
        services.database.transaction() as connection,
        quotas.within(connection, quotas.OBJECTS_OF_A_TENANT, tenant),
    ):
        await connection.execute(_SQL["put_object"], stored.key, stored.digest, media_type, content)
    return reply(stored)


@router.get("/api/objects", response_model=ObjectList)
async def list_objects(
    caller: Caller, services: Services, prefix: str = "", after: str = "", limit: Limit = 100
) -> Response:
    """The keys that start with `prefix`, from after the key `after`."""
    wanted = await _allowed_key(services, caller, "object.list", prefix)
    rows = await services.database.fetch(_SQL["objects"], wanted, after, limit)
    return reply(ObjectList(objects=[ObjectStored(**row) for row in rows]))


@router.get("/api/internal/objects/{key:path}", response_class=Response)
@router.get("/api/objects/{key:path}", response_class=Response)
async def fetch_object(key: str, caller: Caller, services: Services) -> Response:
    """The object, with its SHA-256 as the ETag."""
    wanted = await _allowed_key(services, caller, "object.read", key)
    row = await services.database.fetch_one(_SQL["object"], wanted)
    if row is None:
        raise _not_found(key)
    return download(row)


@router.delete("/api/objects/{key:path}", status_code=204)
async def delete_object(key: str, caller: Caller, services: Services) -> Response:
    """Delete an object."""
    wanted = await _allowed_key(services, caller, "object.delete", key)
    if not await services.database.value(_SQL["delete_object"], wanted):
        raise _not_found(key)
    return Response(status_code=204)


async def _allowed_key(services: Services, caller: Caller, action: str, key: str) -> str:
    """A tenant has two spellings of each key, and a rule about one must hold for the other."""
    stored = scoped_key(key, caller.tenant)
    await authorize(services, caller, action, stored)
    return stored


def download(row: asyncpg.Record) -> Response:
    """Stored bytes, which a browser must never take for a page of ours. Without them, a 304."""
    headers = {
        "ETag": f'"{row["digest"]}"',
        "Content-Disposition": "attachment",
        "X-Content-Type-Options": "nosniff",
    }
    if row["bytes"] is None:
        return Response(status_code=304, headers=headers)
    return Response(row["bytes"], headers={**headers, "Content-Type": row["media_type"]})


def _not_found(key: str) -> NotFound:
    return NotFound(f"there is no object with the key '{key}'")

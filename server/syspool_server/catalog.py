"""The catalog: versions of playbooks, each stored with the module that it compiled to."""

import base64
import re
from contextlib import suppress
from functools import partial

import asyncpg
from starlette.responses import Response

from syspool_compiler import (
    CompiledPlaybook,
    CompileError,
    compile_confined,
    compile_playbook,
    path_named,
    sent_file,
)
from syspool_protocol import wire
from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.logs import get_logger
from syspool_protocol.tenants import is_system_path
from syspool_server import entries, registration
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import Conflict, Forbidden, InvalidPlaybook, NotFound
from syspool_server.ownership import check_registration
from syspool_server.projection import settle_shard_count
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services

log = get_logger(__name__)
router = Router("catalog")
_SQL = load_queries("catalog")

# A playbook in plain text has a colon, so it never looks like this.
_BASE64 = re.compile(r"[A-Za-z0-9+/\s]++={0,2}\s*", re.ASCII)


@router.post("/api/catalog/register", response_model=wire.Registered)
async def register_playbook(
    body: wire.RegisterRequest, caller: Caller, services: Services
) -> Response:
    """Compile a playbook and store it as the next version, unless it equals the latest."""
    playbook = await _compile(body, caller, services)
    async with services.database.connection() as connection:
        warnings = await check_registration(
            connection, caller, playbook.manifest.path, playbook.overrides
        )
    module, changed = await registration.store(
        services, playbook, shipped=False, tenant=caller.tenant
    )
    outcome = "registered" if changed else "is unchanged"
    return reply(
        wire.Registered(
            message=f"Playbook '{module.path}' version {module.version} {outcome}.",
            path=module.path,
            version=module.version,
            catalog_id=module.catalog_id,
            kind=playbook.kind,
            changed=changed,
            digest=module.digest,
            warnings=[warning.render() for warning in playbook.warnings] + warnings,
        )
    )


@router.post("/api/catalog/list", response_model=wire.CatalogList)
async def list_entries(
    caller: Caller, services: Services, body: wire.CatalogListRequest | None = None
) -> Response:
    """List every version, newest first."""
    wanted = body or wire.CatalogListRequest()
    await authorize(services, caller, "catalog.list", wanted.path or "")
    rows = await services.database.fetch(
        _SQL["list"], wanted.resource_type, wanted.path, caller.tenant
    )
    return reply(wire.CatalogList(entries=[_entry(row) for row in rows]))


@router.post("/api/catalog/resource", response_model=wire.CatalogEntry)
async def fetch_entry(body: wire.EntryRequest, caller: Caller, services: Services) -> Response:
    """Fetch one version, by id or by path."""
    async with services.database.connection() as connection:
        found = await entries.resolve_own(connection, body, caller.tenant)
        [row] = await connection.fetch(_SQL["entry"], found.catalog_id)
    await authorize(services, caller, "catalog.read", found.path)
    return reply(_entry(row))


@router.post("/api/catalog/remove", response_model=wire.Removed)
async def remove_entry(body: wire.RemoveRequest, caller: Caller, services: Services) -> Response:
    """Retire every version of a path. Executions that have started finish, and can be replayed."""
    await authorize(services, caller, "catalog.remove", body.path)
    async with services.database.transaction() as connection:
        await connection.execute(_SQL["lock_path"], body.path)
        await entries.resolve_own(connection, wire.EntryRequest(path=body.path), caller.tenant)
        if is_system_path(body.path) and await connection.fetchval(_SQL["ships"], body.path):
            raise Forbidden(f"{body.path} is part of syspool: replace it or roll it back instead")
        versions = await connection.fetchval(_SQL["remove"], body.path)
    log.info("removed", path=body.path, by=caller.subject)
    return reply(wire.Removed(path=body.path, versions=versions))


@router.post("/api/internal/catalog/call", response_model=wire.ModuleRef)
async def resolve_call(body: wire.CallRequest, services: Services) -> Response:
    """The version that a playbook's call of another means, given its tenant's overrides."""
    async with services.database.connection() as connection:
        try:
            entry = await entries.resolve_call(connection, body)
        except Forbidden as refusal:  # to a worker, 403 means that its own token is wrong
            raise Conflict(wire.RefusalCode.NOT_CALLABLE, str(refusal)) from refusal
    return reply(entry.module())


@router.post("/api/internal/catalog/heads", response_model=wire.Heads)
async def fetch_heads(body: wire.HeadsRequest, services: Services) -> Response:
    """The latest version of each path, and the number of projector shards."""
    async with services.database.connection() as connection:
        rows = await connection.fetch(_SQL["heads"], body.paths)
        shard_count = await settle_shard_count(connection, services.shard_count)
    return reply(wire.Heads(heads=[wire.ModuleRef(**row) for row in rows], shard_count=shard_count))


@router.get(
    "/api/internal/catalog/{catalog_id}/module",
    response_class=Response,
    responses={200: {"content": {"application/wasm": {}}}},
)
async def fetch_module(catalog_id: wire.Id, services: Services) -> Response:
    """The WebAssembly of one version. The ETag is its SHA-256."""
    module = await services.database.fetch_one(_SQL["module"], catalog_id)
    if module is None:
        raise NotFound(f"the catalog has no module with catalog_id {catalog_id}")
    headers = {"ETag": f'"{module["digest"]}"'}
    return Response(module["wasm"], media_type="application/wasm", headers=headers)


async def _compile(
    body: wire.RegisterRequest, caller: Caller, services: Services
) -> CompiledPlaybook:
    """A tenant's file is compiled under limits, and only for a caller who may register it."""
    source = _source(body.content)
    if caller.tenant is not None:
        path = await compile_in_turn(caller.tenant, partial(path_named, source))
        await authorize(services, caller, "catalog.register", path)
    compiler = compile_playbook if caller.tenant is None else compile_confined
    work = partial(compiler, source, body.file or "content", partial(sent_file, body.files))
    try:
        return await compile_in_turn(caller.tenant, work)
    except CompileError as error:
        raise InvalidPlaybook(str(error)) from error


def _source(content: str) -> bytes | str:
    if _BASE64.fullmatch(content):
        with suppress(ValueError):
            return base64.b64decode(content)
    return content


def _entry(row: asyncpg.Record) -> wire.CatalogEntry:
    documents = {column: spliced(row[column]) for column in ("layout", "payload", "meta")}
    return wire.CatalogEntry(**{**row, **documents})

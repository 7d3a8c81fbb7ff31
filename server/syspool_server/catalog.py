"""The catalog: versions of playbooks, each stored with the module that it compiled to.

Nothing is cached, so a lookup is never stale.
"""

import asyncio
import base64
import re
from contextlib import suppress

import asyncpg
from fastapi import Response

from syspool_compiler import CompiledPlaybook, CompileError, compile_playbook
from syspool_protocol import wire
from syspool_protocol.logs import get_logger
from syspool_protocol.manifest import digest
from syspool_server.database import Connection, load_queries
from syspool_server.errors import InvalidPlaybook, NotFound, StartupError
from syspool_server.projection import settle_shard_count
from syspool_server.routing import guarded_router, reply, spliced
from syspool_server.services import Injected, Services
from syspool_server.storable import storable_json

log = get_logger(__name__)
router = guarded_router("catalog")
_SQL = load_queries("catalog")

# A playbook in plain text has a colon, so it never looks like this.
_BASE64 = re.compile(r"[A-Za-z0-9+/\s]++={0,2}\s*", re.ASCII)


@router.post("/api/catalog/register", response_model=wire.Registered)
async def register_playbook(body: wire.RegisterRequest, services: Injected) -> Response:
    """Compile a playbook and store it as the next version, unless it equals the latest."""
    try:
        playbook = await asyncio.to_thread(
            compile_playbook, _source(body.content), body.file or "content"
        )
    except CompileError as error:
        raise InvalidPlaybook(str(error)) from error
    module, changed = await _store(services, playbook, shipped=False)
    outcome = "registered" if changed else "is unchanged"
    return reply(
        wire.Registered(
            message=f"Playbook '{module.path}' version {module.version} {outcome}.",
            path=module.path,
            version=module.version,
            catalog_id=module.catalog_id,
            kind="playbook",
            changed=changed,
            digest=module.digest,
            warnings=[warning.render() for warning in playbook.warnings],
        )
    )


@router.post("/api/catalog/list", response_model=wire.CatalogList)
async def list_entries(services: Injected, body: wire.CatalogListRequest | None = None) -> Response:
    """List every version, newest first."""
    wanted = body or wire.CatalogListRequest()
    rows = await services.database.fetch(_SQL["list"], wanted.resource_type, wanted.path)
    return reply(wire.CatalogList(entries=[_entry(row) for row in rows]))


@router.post("/api/catalog/resource", response_model=wire.CatalogEntry)
async def fetch_entry(body: wire.EntryRequest, services: Injected) -> Response:
    """Fetch one version, by id or by path."""
    async with services.database.connection() as connection:
        found = await resolve(connection, body)
        [row] = await connection.fetch(_SQL["entry"], found["catalog_id"])
    return reply(_entry(row))


@router.post("/api/internal/catalog/heads", response_model=wire.Heads)
async def fetch_heads(body: wire.HeadsRequest, services: Injected) -> Response:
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
async def fetch_module(catalog_id: wire.Id, services: Injected) -> Response:
    """The WebAssembly of one version. The ETag is its SHA-256."""
    module = await services.database.fetch_one(_SQL["module"], catalog_id)
    if module is None:
        raise NotFound(f"the catalog has no module with catalog_id {catalog_id}")
    headers = {"ETag": f'"{module["digest"]}"'}
    return Response(module["wasm"], media_type="application/wasm", headers=headers)


async def resolve(connection: Connection, wanted: wire.EntryRequest) -> asyncpg.Record:
    """Return the `catalog_id`, `path`, `version` and `digest` that a request means right now."""
    version = wanted.version if isinstance(wanted.version, int) else None
    found = await connection.fetchrow(_SQL["resolve"], wanted.catalog_id, wanted.path, version)
    if found is not None:
        return found
    if wanted.catalog_id is not None:
        raise NotFound(f"the catalog has no entry with catalog_id {wanted.catalog_id}")
    what = "entry" if version is None else f"version {version}"
    raise NotFound(f"the catalog has no {what} with path '{wanted.path}'")


async def register_shipped(services: Services) -> None:
    """Register this release's system playbooks, wherever the operator has not put their own."""
    folder = services.settings.shipped_playbooks
    for file in sorted(folder.rglob("*.yaml")):
        name = file.relative_to(folder).as_posix()
        try:
            playbook = await asyncio.to_thread(compile_playbook, file.read_bytes(), name)
        except CompileError as error:
            raise StartupError(f"a shipped playbook does not compile:\n{error}") from error
        await _store(services, playbook, shipped=True)


def _source(content: str) -> bytes | str:
    if _BASE64.fullmatch(content):
        with suppress(ValueError):
            return base64.b64decode(content)
    return content


async def _store(
    services: Services, playbook: CompiledPlaybook, shipped: bool
) -> tuple[wire.ModuleRef, bool]:
    """Return the version that is now the latest, and whether it is new."""
    path = playbook.manifest.path
    module_digest = digest(playbook.wasm)
    async with services.database.transaction() as connection:
        await connection.execute(_SQL["lock_path"], path)
        latest = await connection.fetchrow(_SQL["latest"], path)
        if latest is not None and latest["digest"] is not None:
            if shipped:
                # By module rather than by text: a new compiler also makes an upgrade.
                keep = not latest["shipped"] or latest["digest"] == module_digest
            else:
                keep = latest["content"] == playbook.text
            if keep:
                return wire.ModuleRef(path=path, **latest), False
        version = 1 if latest is None else latest["version"] + 1
        catalog_id = await connection.fetchval(
            _SQL["add_version"],
            path,
            version,
            playbook.text,
            storable_json(playbook.document),
            playbook.manifest.abi,
            module_digest,
            playbook.wasm,
            shipped,
        )
    module = wire.ModuleRef(catalog_id=catalog_id, path=path, version=version, digest=module_digest)
    log.info("registered", path=path, version=version, digest=module_digest, shipped=shipped)
    await services.broker.announce(module)
    return module, True


def _entry(row: asyncpg.Record) -> wire.CatalogEntry:
    documents = {column: spliced(row[column]) for column in ("layout", "payload", "meta")}
    return wire.CatalogEntry(**{**row, **documents})

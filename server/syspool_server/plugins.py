"""NoETL's registry of plug-in modules. A tenant reaches its own under `/api/plugins/`."""

from functools import partial
from typing import Annotated

from pydantic import Field
from starlette.requests import Request
from starlette.responses import Response

from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.errors import InvalidModule
from syspool_protocol.logs import get_logger
from syspool_protocol.manifest import digest
from syspool_protocol.module_interface import check_imports
from syspool_protocol.module_outline import MOST_MODULE_BYTES, check_proportions, read_outline
from syspool_protocol.module_trial import try_compiling
from syspool_protocol.plugin_wire import (
    MOST_VERSION,
    TENANT_HEADER,
    Key,
    PluginRegistered,
    is_own_plugin,
)
from syspool_protocol.tenants import tenant_path_fault
from syspool_server import quotas
from syspool_server.access import authorize
from syspool_server.arguments import read_body
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import Forbidden, InvalidPlaybook, NotFound, Refusal
from syspool_server.objects import MediaType, download
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

log = get_logger(__name__)
router = Router("plug-ins")
_SQL = load_queries("plugins")

PluginVersion = Annotated[int, Field(ge=0, le=MOST_VERSION)]


class DigestDiffers(Refusal):
    status = 409


@router.post("/api/internal/plugins/{path:path}", response_model=PluginRegistered)
@router.post("/api/plugins/{path:path}", response_model=PluginRegistered)
async def register_plugin(
    path: Key,
    version: PluginVersion,
    request: Request,
    caller: Caller,
    services: Services,
    media_type: MediaType = "application/wasm",
) -> Response:
    """Store the module in the body, in place of any with that path and version."""
    await authorize(services, caller, "catalog.register", path)
    if caller.tenant is not None and (fault := tenant_path_fault(caller.tenant, path)):
        raise Forbidden(f"cannot register {path!a}: {fault}")
    wasm = await read_body(request, MOST_MODULE_BYTES)
    try:
        await compile_in_turn(caller.tenant, partial(_check, wasm))
    except InvalidModule as error:
        raise InvalidPlaybook(f"{path}: {error}") from error
    stored = PluginRegistered(path=path, version=version, digest=digest(wasm), bytes=len(wasm))
    async with (
        services.database.transaction() as connection,
        quotas.within(connection, quotas.PLUGINS_OF_A_TENANT, caller.tenant),
    ):
        await connection.execute(_SQL["put_plugin"], path, version, stored.digest, media_type, wasm)
    log.info(
        "plugin_registered", path=path, version=version, digest=stored.digest, by=caller.subject
    )
    return reply(stored)


@router.get("/api/internal/plugins/{path:path}", response_class=Response)
@router.get("/api/plugins/{path:path}", response_class=Response)
async def fetch_plugin(
    path: Key,
    version: PluginVersion,
    caller: Caller,
    services: Services,
    request: Request,
    digest: str | None = None,
) -> Response:
    """The module, with its SHA-256 as the ETag. 304 to `If-None-Match`, 409 to another `digest`."""
    await authorize(services, caller, "catalog.read", path)
    held = request.headers.get("if-none-match", "").strip('"')
    row = await services.database.fetch_one(_SQL["plugin"], path, version, held)
    if row is None or not is_own_plugin(path, caller.tenant):
        raise _not_found(path, version)
    if digest is not None and digest != row["digest"]:
        raise DigestDiffers(f"version {version} of {path} has the digest {row['digest']}")
    response = download(row)
    if row["tenant"] is not None:
        response.headers[TENANT_HEADER] = row["tenant"]
    return response


@router.delete("/api/plugins/{path:path}", status_code=204)
async def delete_plugin(
    path: Key, version: PluginVersion, caller: Caller, services: Services
) -> Response:
    """Delete one version. Calls that have begun finish."""
    await authorize(services, caller, "catalog.remove", path)
    is_own = is_own_plugin(path, caller.tenant)
    if not (is_own and await services.database.value(_SQL["delete_plugin"], path, version)):
        raise _not_found(path, version)
    return Response(status_code=204)


def _check(wasm: bytes) -> None:
    """Exports are checked at each call, which names the entry."""
    check_proportions(wasm)
    check_imports(read_outline(wasm), "plugin")
    try_compiling(wasm)


def _not_found(path: str, version: int) -> NotFound:
    return NotFound(f"there is no version {version} of the plug-in '{path}'")

"""The config store's routes. System playbooks reach the same ones under `/api/internal/`."""

from starlette.responses import Response

from syspool_protocol.config_wire import (
    ConfigCopy,
    ConfigDelete,
    ConfigPage,
    ConfigPut,
    ConfigQuery,
    ConfigWritten,
)
from syspool_server import access, config_notices, config_store
from syspool_server.callers import Caller
from syspool_server.errors import NotFound
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("config")


async def authorize_workspace(
    services: Services, caller: Caller, action: str, workspace: str
) -> None:
    """A tenant has the one workspace with its name, which is never a reserved one."""
    await access.authorize(services, caller, action, workspace)
    if caller.tenant not in (None, workspace):
        raise NotFound(f"you have no workspace '{workspace}'; yours is '{caller.tenant}'")


@router.post("/api/config/get", response_model=ConfigPage)
@router.post("/api/internal/config/get", response_model=ConfigPage)
async def get_config(body: ConfigQuery, services: Services, caller: Caller) -> Response:
    """Read a page of entries, in the order of workspace, type and key."""
    workspace = body.workspace or caller.tenant
    await authorize_workspace(services, caller, "config.read", workspace or "")
    async with services.database.connection() as connection:
        page = await config_store.read(connection, body.model_copy(update={"workspace": workspace}))
    return reply(page)


@router.post("/api/config/put", response_model=ConfigWritten)
@router.post("/api/internal/config/put", response_model=ConfigWritten)
async def put_config(body: ConfigPut, services: Services, caller: Caller) -> Response:
    """Write `{type: {key: value}}` to a workspace, as one version."""
    await authorize_workspace(services, caller, "config.put", body.workspace)
    async with services.database.transaction() as connection:
        written = await config_store.write(
            connection, body.workspace, put=body.values, overwrite=body.overwrite
        )
    await config_notices.announce(services)
    return reply(written)


@router.post("/api/config/delete", response_model=ConfigWritten)
@router.post("/api/internal/config/delete", response_model=ConfigWritten)
async def delete_config(body: ConfigDelete, services: Services, caller: Caller) -> Response:
    """Delete keys of one type, as one version."""
    await authorize_workspace(services, caller, "config.delete", body.workspace)
    async with services.database.transaction() as connection:
        pairs = [(body.type, key) for key in body.keys]
        written = await config_store.write(connection, body.workspace, delete=pairs)
    await config_notices.announce(services)
    return reply(written)


@router.post("/api/internal/config/copy", response_model=ConfigWritten)
async def copy_config(body: ConfigCopy, services: Services) -> Response:
    """Copy a workspace, less its flows, into another. 404 if there is nothing to copy."""
    async with services.database.transaction() as connection:
        written = await config_store.copy(connection, body)
    await config_notices.announce(services)
    return reply(written)

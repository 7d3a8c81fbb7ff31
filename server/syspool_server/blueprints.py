"""Blueprints: config entries that are checked on the way in, and again whenever a flow starts."""

import base64
import json
from functools import partial
from typing import Any

from starlette.responses import Response

from syspool_compiler import Blueprint, CompileError, read_blueprint
from syspool_protocol import exact_json
from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.config_wire import MAX_VALUE_BYTES
from syspool_protocol.flow_wire import (
    BlueprintChanged,
    BlueprintName,
    BlueprintNames,
    BlueprintPut,
    InWorkspace,
    StoredBlueprint,
)
from syspool_server import config_notices, config_store
from syspool_server.callers import Caller
from syspool_server.config_routes import authorize_workspace
from syspool_server.database import load_queries
from syspool_server.errors import InvalidPlaybook, NotFound, TooLarge
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("flows")
_SQL = load_queries("flows")

_TYPE = "flow-blueprint"


@router.post("/api/blueprints/put", response_model=BlueprintChanged)
async def put_blueprint(body: BlueprintPut, services: Services, caller: Caller) -> Response:
    """Check a blueprint and store it. Flows that are running keep what they started with."""
    await authorize_workspace(services, caller, "blueprint.put", body.workspace)
    blueprint = await _check(base64.b64decode(body.content), body.file or "content", caller.tenant)
    if len(exact_json.dumps(blueprint.document)) > MAX_VALUE_BYTES:
        raise TooLarge(("content",), f"is larger than {MAX_VALUE_BYTES >> 20} MiB as JSON")
    async with services.database.transaction() as connection:
        put = {_TYPE: {body.name: blueprint.document}}
        written = await config_store.write(connection, body.workspace, put=put)
    await config_notices.announce(services)
    warnings = [warning.render() for warning in blueprint.warnings]
    return reply(BlueprintChanged(changed=written.changed > 0, warnings=warnings))


@router.post("/api/blueprints/get", response_model=StoredBlueprint)
async def get_blueprint(body: BlueprintName, services: Services, caller: Caller) -> Response:
    """A blueprint, in the shape in which it was put."""
    await authorize_workspace(services, caller, "blueprint.read", body.workspace)
    stored = await _stored(services, body.workspace, body.name)
    return reply(StoredBlueprint(blueprint=spliced(stored)))


@router.post("/api/blueprints/list", response_model=BlueprintNames)
async def list_blueprints(body: InWorkspace, services: Services, caller: Caller) -> Response:
    """The names of a workspace's blueprints."""
    await authorize_workspace(services, caller, "blueprint.list", body.workspace)
    rows = await services.database.fetch(_SQL["blueprint_names"], body.workspace)
    return reply(BlueprintNames(names=[row["key"] for row in rows]))


@router.post("/api/blueprints/delete", response_model=BlueprintChanged)
async def delete_blueprint(body: BlueprintName, services: Services, caller: Caller) -> Response:
    """Delete a blueprint. Its flows run on, and can be stopped."""
    await authorize_workspace(services, caller, "blueprint.delete", body.workspace)
    async with services.database.transaction() as connection:
        written = await config_store.write(connection, body.workspace, delete=[(_TYPE, body.name)])
    if not written.changed:
        raise _not_found(body.workspace, body.name)
    await config_notices.announce(services)
    return reply(BlueprintChanged(changed=True))


async def load_blueprint(
    services: Services, workspace: str, name: str, tenant: str | None = None
) -> Blueprint:
    """It may have come from a seed or `config put`, unchecked, and as JSON inside a string."""
    value = json.loads(await _stored(services, workspace, name))
    # Laid out over lines, so that a diagnostic has something to show.
    text = value if isinstance(value, str) else json.dumps(value, indent=1, ensure_ascii=False)
    return await _check(text, f"{workspace}/{name}", tenant)


async def parameter_types(
    services: Services, workspace: str, blueprint: Blueprint
) -> dict[str, Any]:
    """Those that the blueprint names, as they are stored now."""
    names = [each["type"].replace("\0", "") for each in blueprint.checked["parameters"].values()]
    rows = await services.database.fetch(_SQL["parameter_types"], workspace, names)
    return {row["key"]: spliced(row["value"]) for row in rows}


async def _stored(services: Services, workspace: str, name: str) -> str:
    stored: str | None = await services.database.value(_SQL["blueprint"], workspace, name)
    if stored is None:
        raise _not_found(workspace, name)
    return stored


async def _check(source: bytes | str, file: str, tenant: str | None) -> Blueprint:
    try:
        return await compile_in_turn(tenant, partial(read_blueprint, source, file))
    except CompileError as error:
        raise InvalidPlaybook(str(error)) from error


def _not_found(workspace: str, name: str) -> NotFound:
    return NotFound(f"the workspace '{workspace}' has no blueprint '{name}'")

"""The store behind a plug-in's `result_put`: named JSON values that go with their execution."""

import re

import asyncpg
from starlette.responses import Response

from syspool_protocol import exact_json, wire
from syspool_protocol.manifest import digest
from syspool_protocol.plugin_wire import PutResult, ResultList, ResultStored
from syspool_server import quotas
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import Fault, InvalidFields, NotFound
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("plug-ins")
_SQL = load_queries("plugins")

_REF = re.compile(r"noetl://execution/([0-9]{1,19})/result/.+/([0-9]{1,19})", re.DOTALL)


@router.put("/api/result/{execution_id}", response_model=ResultStored)
async def put_result(execution_id: wire.Id, body: PutResult, services: Services) -> Response:
    """Store a result, in place of any that the execution has under that name."""
    data = exact_json.dumps(body.data)
    fields = (body.name, body.scope, body.source_step, data, digest(data))
    async with (
        services.database.transaction() as connection,
        quotas.within(connection, quotas.RESULTS_OF_AN_EXECUTION, execution_id),
    ):
        row = await connection.fetchrow(_SQL["put_result"], execution_id, *fields)
    if row is None:
        raise _no_execution(execution_id)
    return reply(_stored(execution_id, row))


@router.get("/api/result/resolve")
async def resolve_result(ref: str, caller: Caller, services: Services) -> Response:
    """The data that a `ref` names."""
    parts = _REF.fullmatch(ref)
    if parts is None or max(map(int, parts.groups())) >= 2**63:
        message = "must look like noetl://execution/<id>/result/<name>/<id>"
        raise InvalidFields([Fault(type="value_error", loc=("query", "ref"), msg=message)])
    return await _data(services, caller, int(parts[1]), None, int(parts[2]))


@router.get("/api/result/{execution_id}/list", response_model=ResultList)
async def list_results(execution_id: wire.Id, caller: Caller, services: Services) -> Response:
    """An execution's results, without their data."""
    await _check_readable(services, caller, execution_id)
    rows = await services.database.fetch(_SQL["results"], execution_id)
    results = [_stored(execution_id, row) for row in rows]
    return reply(ResultList(execution_id=execution_id, results=results))


@router.get("/api/result/{execution_id}/{name:path}")
async def fetch_result(
    execution_id: wire.Id, name: wire.Name, caller: Caller, services: Services
) -> Response:
    """The data of one result."""
    return await _data(services, caller, execution_id, name, None)


async def _data(
    services: Services, caller: Caller, execution_id: int, name: str | None, result_id: int | None
) -> Response:
    await _check_readable(services, caller, execution_id)
    data = await services.database.value(_SQL["result"], execution_id, name, result_id)
    if data is None:
        raise NotFound(f"execution {execution_id} has no result '{name or result_id}'")
    return Response(data, media_type="application/json")


async def _check_readable(services: Services, caller: Caller, execution_id: int) -> None:
    path = await services.database.value(_SQL["execution_path"], execution_id, caller.tenant)
    if path is None:
        raise _no_execution(execution_id)
    await authorize(services, caller, "execution.read", path)


def _stored(execution_id: int, row: asyncpg.Record) -> ResultStored:
    ref = f"noetl://execution/{execution_id}/result/{row['name']}/{row['result_id']}"
    return ResultStored(ref=ref, **row)


def _no_execution(execution_id: int) -> NotFound:
    return NotFound(f"there is no execution with execution_id {execution_id}")

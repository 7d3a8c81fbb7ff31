"""Starting, stopping and listing flows. The work is that of `system/flow/start` and `stop`.

A tenant cannot run those playbooks. The server runs them for it, on its own workspace only.
"""

import re
from typing import Any

import asyncpg
from starlette.responses import Response

from syspool_protocol import exact_json, wire
from syspool_protocol.flow_wire import (
    Flow,
    FlowQuery,
    FlowQueue,
    Flows,
    FlowStart,
    FlowStop,
    FlowWait,
    FlowWork,
)
from syspool_protocol.queues import Queue
from syspool_server import access, entries
from syspool_server.blueprints import load_blueprint
from syspool_server.callers import Caller
from syspool_server.config_routes import authorize_workspace
from syspool_server.database import load_queries
from syspool_server.errors import Conflict, NotFound
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.starting import Order, start_execution

router = Router("flows")
_SQL = load_queries("flows")

# These run as the platform's own work, so a tenant's share of the pool does not bound them.
_MOST_UNDER_WAY_FOR_A_TENANT = 8
# Where in the playbooks it failed is of no use to the caller. The execution's own error has it.
_PLACES = re.compile(r"^(?:step `\w+`, line \d+: |[A-Z_0-9]+: |system/\S+ failed: |ValueError: )+")


@router.post("/api/flows/start", response_model=FlowWork)
@router.post("/api/internal/flows/start", response_model=FlowWork)
async def start_flow(body: FlowStart, services: Services, caller: Caller) -> Response:
    """Start a flow, and wait up to `wait_ms` until every one of its queues exists."""
    await authorize_workspace(services, caller, "flow.start", body.workspace)
    blueprint = await load_blueprint(services, body.workspace, body.blueprint, caller.tenant)
    for path in {each["playbook"] for each in blueprint.checked["processors"]} - {None}:
        path = path.replace("{workspace}", body.workspace)
        await access.authorize(services, caller, "execution.start", path)
    return await _run(services, caller, "system/flow/start", body)


@router.post("/api/flows/stop", response_model=FlowWork)
async def stop_flow(body: FlowStop, services: Services, caller: Caller) -> Response:
    """Stop a flow, and wait up to `wait_ms` until its queues and its record are gone."""
    await authorize_workspace(services, caller, "flow.stop", body.workspace)
    return await _run(services, caller, "system/flow/stop", body)


@router.post("/api/flows/wait", response_model=FlowWork)
async def wait_for_flow(body: FlowWait, services: Services, caller: Caller) -> Response:
    """Go on waiting for a start or a stop."""
    await authorize_workspace(services, caller, "flow.read", body.workspace)
    return await _wait(services, body.workspace, body.execution_id, body.wait_ms)


@router.post("/api/flows/list", response_model=Flows)
@router.post("/api/internal/flows/list", response_model=Flows)
async def list_flows(body: FlowQuery, services: Services, caller: Caller) -> Response:
    """A page of flows, in the order of workspace and id."""
    workspace = body.workspace or caller.tenant
    await authorize_workspace(services, caller, "flow.list", workspace or "")
    rows = await services.database.fetch(
        _SQL["list"], workspace, body.flow_id, *(body.after or ("", "")), body.limit + 1
    )
    flows = [_flow(row) for row in rows[: body.limit]]
    more = (flows[-1].workspace, flows[-1].flow_id) if len(rows) > body.limit else None
    return reply(Flows(flows=flows, next=more))


def _flow(row: asyncpg.Record) -> Flow:
    record: dict[str, Any] = exact_json.loads(row["record"].encode())
    queues = [
        FlowQueue(id=queue, subject=Queue(queue, row["tenant"]).subject, keep=keep)
        for queue, keep in zip(row["queues"], row["keeps"], strict=True)
    ]
    return Flow(**{**row, **record, "blueprint": record["blueprint-name"], "queues": queues})


async def _run(services: Services, caller: Caller, path: str, body: FlowStop) -> Response:
    payload = exact_json.dumps(body.model_dump(exclude={"wait_ms"})).decode()
    async with services.database.transaction() as connection:
        if caller.tenant is not None:
            await connection.execute(_SQL["lock_orders"], body.workspace)
            under_way = await connection.fetchval(_SQL["orders_under_way"], body.workspace)
            if under_way >= _MOST_UNDER_WAY_FOR_A_TENANT:
                message = f"{under_way} of your starts and stops are under way; try again soon"
                raise Conflict(wire.RefusalCode.FLOW_STATE, message, retry_after=1)
        entry = await entries.resolve(connection, wire.EntryRequest(path=path))
        platform = Caller(None, caller.subject)
        order = Order(entry, payload, platform)
        started = await start_execution(connection, services, order)
        await connection.execute(
            _SQL["note_request"], started.execution_id, body.workspace, body.flow_id
        )
    await started.notify(services)
    return await _wait(services, body.workspace, started.execution_id, body.wait_ms)


async def _wait(services: Services, workspace: str, execution_id: int, wait_ms: int) -> Response:
    async def look() -> FlowWork:
        row = await services.database.fetch_one(_SQL["work"], execution_id, workspace)
        if row is None:
            raise NotFound(f"the workspace '{workspace}' has no start or stop {execution_id}")
        error = row["error"] and _PLACES.sub("", row["error"])
        return FlowWork(**{**row, "error": error, "result": spliced(row["result"])})

    async def ended() -> FlowWork | None:
        work = await look()
        return None if work.status == "RUNNING" else work

    work = await services.wakeups.poll(f"execution {execution_id}", wait_ms, ended)
    return reply(work or await look())

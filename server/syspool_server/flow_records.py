"""The records behind `system/flow/*`. Each route is one transaction, and is safe to repeat.

The playbooks decide. These routes keep their decisions true under any interleaving: a flow claims
its holds before the broker is touched, and a hold is fenced only while no live flow claims it.
"""

import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import asyncpg
from starlette.responses import Response

from syspool_protocol import exact_json, wire
from syspool_protocol.flow_records_wire import (
    Activate,
    Activated,
    ByExecution,
    Generations,
    Hold,
    Holds,
    Inputs,
    InputsRequest,
    Plan,
    Processor,
    Reserve,
    Run,
    RunNumber,
    Stopping,
)
from syspool_protocol.flow_wire import FlowName
from syspool_server import access, blueprints, config_notices, config_store, entries
from syspool_server.callers import OPERATOR, Caller
from syspool_server.database import Connection, load_queries
from syspool_server.errors import Conflict, NotFound
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("flow records")
_SQL = load_queries("flow_records")


@router.post("/api/internal/flows/inputs", response_model=Inputs)
async def read_inputs(body: InputsRequest, services: Services) -> Response:
    """What a start resolves: the checked blueprint, and the definitions of its parameters."""
    async with services.database.connection() as connection:
        if await _run_of_earlier_delivery(connection, body, "start") is not None:
            return reply(Inputs(recorded=True))
    blueprint = await blueprints.load_blueprint(services, body.workspace, body.blueprint)
    return reply(
        Inputs(
            blueprint=blueprint.checked,
            parameter_types=await blueprints.parameter_types(services, body.workspace, blueprint),
            warnings=[warning.message for warning in blueprint.warnings],
        )
    )


@router.post("/api/internal/flows/reserve", response_model=Run)
async def reserve(body: Reserve, services: Services) -> Response:
    """Record a flow as `starting`, with a claim on each of its queues and subscriptions."""
    pools = await _pools(services, body.workspace, body.plan) if body.plan else {}
    async with _changing(services) as connection:
        await _check_execution(connection, body)
        run = await _run_of_earlier_delivery(connection, body, "start")
        if run is None:
            run = await _add_flow(connection, body, pools)
            await _note_order(connection, body, "start", run)
        else:
            await _live_flow(connection, run)
        await connection.execute(_SQL["count_creator"], run, 1)
        return reply(Run(run=run, holds=await _holds(connection, run)))


@router.post("/api/internal/flows/activate", response_model=Activated)
async def activate(body: Activate, services: Services) -> Response:
    """Mark a flow `running`, and write its record and its processors' entries to the config."""
    async with _changing(services) as connection:
        flow = await _live_flow(connection, body.run)
        if flow["status"] == "starting":
            await connection.execute(_SQL["keep"], body.run, body.keep)
            await connection.execute(_SQL["count_creator"], body.run, -1)
            await connection.execute(_SQL["set_status"], body.run, "running", None)
        processors = await _write_config(connection, flow, spliced(flow["record"]))
    warnings = [
        f"the processor {row['name']}:{row['variant']} is shared with the flow "
        f"'{row['flow_id']}', whose different settings or queues stay in force"
        for row in processors
        if row["own"] != row["definition"]
    ]
    return reply(Activated(warnings=warnings))


@router.post("/api/internal/flows/stopping", response_model=Run)
async def mark_stopping(body: Stopping, services: Services) -> Response:
    """Mark a flow `stopping`, and withdraw the processors that no running flow shares."""
    async with _changing(services) as connection:
        run = body.run
        if run is None:
            await _check_execution(connection, body)
            run = await _run_of_earlier_delivery(connection, body, "stop")
        flow = await connection.fetchrow(_SQL["by_name"], body.workspace, body.flow_id)
        if flow is None and run is None:
            raise no_such_flow(body)
        if not flow or run not in (None, flow["run"]) or body.status not in (None, flow["status"]):
            return reply(Run(run=None))
        await _note_order(connection, body, "stop", flow["run"])
        await connection.execute(_SQL["set_status"], flow["run"], "stopping", body.execution_id)
        await _write_config(
            connection, flow, exact_json.loads(flow["record"].encode()) | {"status": "stopping"}
        )
        return reply(Run(run=flow["run"], holds=await _holds(connection, flow["run"])))


@router.post("/api/internal/flows/fence", response_model=Holds)
async def fence(body: Generations, services: Services) -> Response:
    """Fence those of the holds that are still not kept and not claimed, and answer with them."""
    async with _changing(services) as connection:
        rows = await connection.fetch(_SQL["fence"], body.generations)
    return reply(Holds(holds=[Hold(**row) for row in rows]))


@router.post("/api/internal/flows/deleted")
async def note_deleted(body: Generations, services: Services) -> Response:
    """Note that fenced holds have left the broker."""
    async with _changing(services) as connection:
        await connection.execute(_SQL["note_deleted"], body.generations)
        await connection.execute(_SQL["forget_deleted"])
    return reply({})


@router.post("/api/internal/flows/remove")
async def remove(body: RunNumber, services: Services) -> Response:
    """Remove a stopping flow's record. Holds that are fenced stay until they are deleted."""
    async with _changing(services) as connection:
        flow = await connection.fetchrow(_SQL["by_run"], body.run)
        if flow is not None:
            if flow["status"] != "stopping":
                raise _conflict(f"the flow '{flow['flow_id']}' is {flow['status']}, not stopping")
            generations = [hold.generation for hold in await _holds(connection, body.run)]
            await connection.execute(_SQL["remove"], body.run)
            await connection.execute(_SQL["forget_unclaimed"], generations)
            record = [("flow", flow["flow_id"])]
            await config_store.write(connection, flow["workspace"], delete=record)
    return reply({})


def no_such_flow(name: FlowName) -> NotFound:
    return NotFound(f"the workspace '{name.workspace}' has no flow '{name.flow_id}'")


def _conflict(message: str) -> Conflict:
    return Conflict(wire.RefusalCode.FLOW_STATE, message)


@asynccontextmanager
async def _changing(services: Services) -> AsyncIterator[Connection]:
    async with services.database.transaction() as connection:
        await connection.execute(_SQL["lock"])
        yield connection
    await config_notices.announce(services)


async def _check_execution(connection: Connection, body: ByExecution) -> None:
    """A flow that is half done is known to be abandoned when its execution has ended."""
    if not await connection.fetchval(_SQL["is_running"], body.execution_id):
        raise _conflict(
            f"only a running execution starts or stops a flow, and {body.execution_id} is not one"
        )


async def _run_of_earlier_delivery(
    connection: Connection, body: ByExecution, verb: str
) -> int | None:
    order = await connection.fetchrow(
        _SQL["order"], body.execution_id, body.workspace, body.flow_id
    )
    return order["run"] if order and order["verb"] == verb else None


async def _note_order(connection: Connection, body: ByExecution, verb: str, run: int) -> None:
    await connection.execute(
        _SQL["note_order"], body.execution_id, body.workspace, body.flow_id, verb, run
    )


async def _live_flow(connection: Connection, run: int) -> asyncpg.Record:
    flow = await connection.fetchrow(_SQL["by_run"], run)
    if flow is None or flow["status"] == "stopping":
        raise _conflict("the flow was stopped before its start had ended")
    return flow


async def _holds(connection: Connection, run: int) -> list[Hold]:
    return [Hold(**row) for row in await connection.fetch(_SQL["holds"], run)]


async def _pools(services: Services, workspace: str, plan: Plan) -> dict[str, str]:
    """Where each playbook is to run. Refuses one that the workspace's tenant may not start."""
    tenant = await services.database.value(_SQL["tenant"], workspace)
    caller = OPERATOR if tenant is None else Caller(tenant, "flow")
    pools = {}
    for path in sorted({each.work.playbook for each in plan.processors if each.work}):
        async with services.database.connection() as connection:
            entry = await entries.resolve_for(connection, wire.EntryRequest(path=path), tenant)
        pools[path] = await access.choose_pool(services, caller, entry)
    return pools


async def _add_flow(connection: Connection, body: Reserve, pools: dict[str, str]) -> int:
    plan = body.plan
    if other := await connection.fetchrow(_SQL["by_name"], body.workspace, body.flow_id):
        raise _conflict(
            f"the flow '{body.flow_id}' already exists in the workspace '{body.workspace}', "
            f"and is {other['status']}"
        )
    if plan is None:
        raise _conflict("the flow was stopped before its start had ended")
    tenant = await connection.fetchval(_SQL["tenant"], body.workspace)
    record = {
        "description": plan.description,
        "blueprint-name": plan.blueprint,
        "interfaces": plan.interfaces,
        "parameters": plan.parameters,
    }
    run: int = await connection.fetchval(
        _SQL["add"], body.workspace, body.flow_id, tenant, body.execution_id, _json(record)
    )
    await _claim_queues(connection, run, tenant, body.workspace, plan)
    for each in plan.processors:
        pool, subscription = None, None
        if each.work is not None:
            name = _json([body.workspace, each.name, each.variant])
            pool, queue = pools[each.work.playbook], each.topics[each.work.input]
            subscription, _ = await _claim(connection, run, tenant, queue, subscription=name)
        await connection.execute(
            _SQL["add_processor"], run, each.name, each.variant, pool, subscription, _json(each)
        )
    return run


async def _claim_queues(
    connection: Connection, run: int, tenant: str | None, workspace: str, plan: Plan
) -> None:
    for each in plan.queues:
        own = workspace if each.per_workspace else None
        _, owner = await _claim(connection, run, tenant, each.queue, workspace=own, keep=each.keep)
        if own not in (None, owner):
            raise _conflict(
                f"the queue {each.queue} is that of the workspace '{owner}': "
                "its template runs {workspace} together with what is beside it"
            )


async def _claim(
    connection: Connection,
    run: int,
    tenant: str | None,
    queue: str,
    *,
    subscription: str | None = None,
    workspace: str | None = None,
    keep: bool = False,
) -> tuple[int, str | None]:
    """Return the hold's generation, and the workspace that it is for."""
    identity = hashlib.sha256(exact_json.dumps([tenant, queue, subscription])).hexdigest()
    [(generation, owner)] = await connection.fetch(
        _SQL["claim"], run, identity, tenant, queue, subscription, workspace, keep
    )
    return generation, owner


async def _write_config(
    connection: Connection, flow: asyncpg.Record, record: object
) -> list[asyncpg.Record]:
    """Bring the entries of a flow's processors in line with the flows that are running."""
    processors = await connection.fetch(_SQL["processor_entries"], flow["run"], flow["workspace"])
    put: dict[str, dict[str, object]] = {"flow": {flow["flow_id"]: record}}
    delete = []
    for row in processors:
        type_ = f"processor:{row['name']}"
        if row["definition"] is None:
            delete.append((type_, row["variant"]))
        else:
            processor = wire.decode(Processor, row["definition"].encode())
            entry = {"topics": processor.topics, "parameters": processor.settings}
            put.setdefault(type_, {})[row["variant"]] = entry
    await config_store.write(connection, flow["workspace"], put=put, delete=delete)
    return processors


def _json(value: object) -> str:
    return exact_json.dumps(value).decode()

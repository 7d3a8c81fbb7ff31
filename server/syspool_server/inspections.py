"""What a version looks like and needs, and how an execution replays.

The policy is the workers', and the server runs no WebAssembly. So needs and replays are questions
to a worker of the pool that would run the playbook.
"""

from contextlib import suppress
from typing import TypeVar

from pydantic import ValidationError
from starlette.responses import Response

from syspool_compiler import Structure
from syspool_protocol import exact_json, inspection_wire, wire
from syspool_protocol.graph_wire import Graph
from syspool_protocol.inspection_wire import (
    Inspection,
    InspectionReply,
    Needs,
    NeedsQuestion,
    Replayed,
    ReplayQuestion,
    ReplayRequest,
)
from syspool_server import entries
from syspool_server.access import authorize, choose_pool
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.entries import Entry
from syspool_server.errors import BrokerUnavailable, NotFound, Unanswered
from syspool_server.executions import find_execution
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("inspections")
_SQL = load_queries("inspections")

A = TypeVar("A", Needs, Replayed)


@router.get("/api/catalog/{catalog_id}/graph", response_model=Graph)
async def read_graph(catalog_id: wire.Id, caller: Caller, services: Services) -> Response:
    """A playbook's steps and arcs, or a composition's formulas, tasks and dependencies."""
    await _readable_entry(services, caller, wire.EntryRequest(catalog_id=catalog_id))
    return reply(Structure.model_validate_json(await _structure(services, catalog_id)).graph)


@router.get("/api/catalog/{catalog_id}/needs", response_model=Needs)
async def judge_needs(catalog_id: wire.Id, caller: Caller, services: Services) -> Response:
    """What a version needs, against what a worker's policy grants it."""
    entry = await _readable_entry(services, caller, wire.EntryRequest(catalog_id=catalog_id))
    question = NeedsQuestion(module=entry.module())
    return reply(await _ask(services, caller, entry, question, Needs))


@router.post("/api/executions/{execution_id}/replay", response_model=Replayed)
async def replay_execution(
    execution_id: wire.Id, caller: Caller, services: Services, body: ReplayRequest | None = None
) -> Response:
    """Run an execution again on its journal, with no I/O, and say whether it goes the same way."""
    execution = await find_execution(services, caller, execution_id)
    [row] = await services.database.fetch(_SQL["entry_that_ran"], execution["catalog_id"])
    entry, against = Entry(**row), None
    if body is not None and body.against_version is not None:
        wanted = wire.EntryRequest(path=entry.path, version=body.against_version)
        against = (await _readable_entry(services, caller, wanted)).module()
    question = ReplayQuestion(execution_id=execution_id, module=entry.module(), against=against)
    return reply(await _ask(services, caller, entry, question, Replayed))


@router.get("/api/internal/catalog/{catalog_id}/structure")
async def read_structure(catalog_id: wire.Id, services: Services) -> Response:
    """A version's graph and tool calls, for the worker that judges its needs."""
    return Response(await _structure(services, catalog_id), media_type="application/json")


async def _readable_entry(services: Services, caller: Caller, wanted: wire.EntryRequest) -> Entry:
    async with services.database.connection() as connection:
        entry = await entries.resolve_own(connection, wanted, caller.tenant)
    await authorize(services, caller, "catalog.read", entry.path)
    return entry


async def _structure(services: Services, catalog_id: int) -> str:
    stored: str | None = await services.database.value(_SQL["structure"], catalog_id)
    if stored is None:
        raise NotFound(f"the catalog has no module with catalog_id {catalog_id}")
    return stored


async def _ask(
    services: Services,
    caller: Caller,
    entry: Entry,
    question: NeedsQuestion | ReplayQuestion,
    expected: type[A],
) -> A:
    pool = await choose_pool(services, caller, entry)
    try:
        raw = await services.broker.ask(
            inspection_wire.inspection_subject(pool),
            wire.encode(Inspection(question=question, asker=caller.tenant)),
            inspection_wire.INSPECTION_SECONDS,
        )
        if raw is None:
            with suppress(BrokerUnavailable):
                await services.broker.wake(pool)
            raise Unanswered(pool, "it has no worker just now")
        answered = wire.decode(InspectionReply, raw)
    except (BrokerUnavailable, exact_json.MalformedJson, ValidationError) as error:
        raise Unanswered(pool, str(error)) from error
    if answered.error is not None:
        raise NotFound(answered.error)
    if not isinstance(answered.answer, expected):
        raise Unanswered(pool, answered.unavailable or "its worker answered another question")
    return answered.answer

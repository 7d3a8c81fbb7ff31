"""Notices when the flows' records and the broker disagree, and starts `system/flow/repair`.

That is a command like any other, so it wakes a pool that has no workers. While all is well, this
only reads.
"""

from datetime import timedelta

from starlette.responses import Response

from syspool_protocol import queues, wire
from syspool_protocol.flow_records_wire import Abandoned, Hold, Survey
from syspool_protocol.logs import get_logger
from syspool_protocol.queue_backend import QueueError, Target
from syspool_protocol.queues import Queue
from syspool_server import entries
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import BrokerUnavailable, NotFound
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.starting import Order, start_execution

log = get_logger(__name__)
router = Router("flow records")
_SQL = load_queries("flow_repair")
_LOCK = load_queries("flow_records")["lock"]

_PATH = "system/flow/repair"
_REST_AFTER_FAILURE = timedelta(seconds=15)


@router.post("/api/internal/flows/survey", response_model=Survey)
async def survey(services: Services) -> Response:
    """What should exist, what is half done, and what waits to be deleted."""
    async with services.database.transaction() as connection:
        await connection.execute(_LOCK)
        return reply(
            Survey(
                holds=[Hold(**row) for row in await connection.fetch(_SQL["take_running_holds"])],
                abandoned=[Abandoned(**row) for row in await connection.fetch(_SQL["abandoned"])],
                fenced=[row["generation"] for row in await connection.fetch(_SQL["fenced"])],
            )
        )


async def start_if_needed(services: Services) -> None:
    [last] = await services.database.fetch(_SQL["last"])
    failed = last["status"] in ("FAILED", "CANCELLED")
    if last["status"] == "RUNNING" or (failed and last["ended_ago"] < _REST_AFTER_FAILURE):
        return
    # One that failed may have made a queue and not its subscriptions, which no look would show.
    reason = "the last repair failed" if failed else await _fault(services)
    if reason is None:
        return
    async with services.database.transaction() as connection:
        if not await connection.fetchval(_SQL["take_turn"], last["execution_id"]):
            return
        try:
            entry = await entries.resolve(connection, wire.EntryRequest(path=_PATH))
        except NotFound:  # the operator has removed it
            return
        order = Order(entry, "{}", Caller(None, "repair"))
        started = await start_execution(connection, services, order)
        await connection.execute(_SQL["note_started"], started.execution_id)
    log.info("repairing_flows", reason=reason, execution_id=str(started.execution_id))
    await started.notify(services)


async def _fault(services: Services) -> str | None:
    if await services.database.fetch(_SQL["abandoned"]):
        return "a start or a stop was abandoned"
    if await services.database.value(_SQL["any_leaked"]):
        return "a queue was not deleted"
    try:
        # A stop that falls between the two halves of one look makes its queues seem lost.
        if (amiss := await _queues_amiss(services)) and amiss & await _queues_amiss(services):
            return "the broker has lost a queue, or has one that was deleted"
    except QueueError as error:
        raise BrokerUnavailable(str(error)) from error
    return None


async def _queues_amiss(services: Services) -> set[int]:
    expected = await services.database.fetch(_SQL["expected"])
    if not expected:
        return set()
    backend = services.broker.queues()
    streams = await backend.streams()
    in_any_generation = {queues.split_generation(name)[0] for name in streams}
    amiss = set()
    for tenant, queue_id, generation, wanted in expected:
        queue = Queue(queue_id, tenant)
        if wanted:
            # A stream that an operator made for the queue may have any name.
            is_right = queue.stream() in in_any_generation or await backend.exists(Target(queue))
        else:
            is_right = queue.stream(generation) not in streams
        if not is_right:
            amiss.add(generation)
    return amiss

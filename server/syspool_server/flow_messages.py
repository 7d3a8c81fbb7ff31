"""Sending to a flow's interfaces, and seeing what came out or was set aside."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager

from starlette.responses import Response

from syspool_protocol import exact_json, queues, wire
from syspool_protocol.flow_records_wire import SetAside
from syspool_protocol.flow_wire import (
    FlowMessage,
    FlowMessages,
    FlowName,
    FlowRead,
    FlowSend,
    FlowSent,
    SetAsideMessage,
    SetAsideMessages,
    SetAsideQuery,
)
from syspool_protocol.jetstream_queues import JetStreamQueues, new_message_id
from syspool_protocol.queue_backend import QueueError
from syspool_protocol.queues import Queue
from syspool_server.callers import Caller
from syspool_server.config_routes import authorize_workspace
from syspool_server.database import load_queries
from syspool_server.errors import BrokerUnavailable, Conflict, NotFound, Refusal
from syspool_server.flow_records import no_such_flow
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.storable import storable_text

router = Router("flows")
_SQL = load_queries("flows")

_KEPT_SET_ASIDE = 10_000  # for each workspace
_PAGE_BYTES = 4 * 2**20
_STATUSES = {"MESSAGE_TOO_LARGE": 413, "SERVICE_FAILED": 502, "TIMEOUT": 504}


class QueueFailed(Refusal):
    def __init__(self, error: QueueError) -> None:
        super().__init__(str(error), {"code": error.code, "message": str(error)})
        self.status = _STATUSES.get(error.code, 503)


@router.post("/api/flows/send", response_model=FlowSent)
async def send_message(body: FlowSend, services: Services, caller: Caller) -> Response:
    """Feed an interface. Wait for the answer if it has a response queue, or `output` is given."""
    await authorize_workspace(services, caller, "flow.send", body.workspace)
    into, out_of = await _ends(services, body, body.interface)
    if body.output is not None:
        _, out_of = await _ends(services, body, body.output)
    message = body.message.encode(errors="replace")
    with _queues(services) as backend:
        if out_of == into:
            headers = {queues.ID_HEADER: new_message_id()}
            return reply(FlowSent(sequence=await backend.send(into, message, headers)))
        answer = await backend.call(into, out_of, message, body.timeout_seconds)
    return reply(FlowSent(answer=answer.decode(errors="replace")))


@router.post("/api/flows/read", response_model=FlowMessages)
async def read_messages(body: FlowRead, services: Services, caller: Caller) -> Response:
    """A page of what an interface's queue holds. Reading takes nothing away."""
    await authorize_workspace(services, caller, "flow.read", body.workspace)
    _, queue = await _ends(services, body, body.interface)
    messages: list[FlowMessage] = []
    sequence, size = body.after, 0
    with _queues(services) as backend:
        stream = await backend.stream_of(queue)
        while len(messages) < body.limit and size < _PAGE_BYTES:
            if (stored := await backend.next_after(stream, queue, sequence)) is None:
                break
            sequence, size = stored.sequence, size + len(stored.body)
            message_id, text = stored.headers.get(queues.ID_HEADER), _text(stored.body)
            messages.append(FlowMessage(sequence=sequence, id=message_id, message=text))
    return reply(FlowMessages(messages=messages))


@router.post("/api/flows/set-aside", response_model=SetAsideMessages)
async def list_set_aside(body: SetAsideQuery, services: Services, caller: Caller) -> Response:
    """A page of the messages that a workspace's processors gave up on."""
    await authorize_workspace(services, caller, "flow.read", body.workspace)
    rows = await services.database.fetch(_SQL["list_set_aside"], body.workspace, body.after)
    messages = [SetAsideMessage(**row, message=_text(row["body"])) for row in rows]
    return reply(SetAsideMessages(messages=messages))


@router.post("/api/internal/flows/set-aside")
async def set_aside(body: SetAside, services: Services) -> Response:
    """Keep a message that a processor has given up on."""
    async with services.database.transaction() as connection:
        await connection.execute(
            _SQL["set_aside"],
            body.workspace,
            storable_text(body.processor),
            body.queue,
            body.delivery,
            storable_text(body.error),
            base64.b64decode(body.body),
        )
        await connection.execute(_SQL["trim_set_aside"], body.workspace, _KEPT_SET_ASIDE)
    return reply({})


async def _ends(services: Services, name: FlowName, interface: str) -> tuple[Queue, Queue]:
    """Where an interface takes messages and where it gives them: one queue, if it is one-way."""
    flow = await services.database.fetch_one(_SQL["addressee"], name.workspace, name.flow_id)
    if flow is None:
        raise no_such_flow(name)
    if flow["status"] != "running":
        message = f"the flow '{name.flow_id}' is {flow['status']}"
        raise Conflict(wire.RefusalCode.FLOW_STATE, message)
    interfaces = exact_json.loads(flow["record"].encode())["interfaces"]
    if interface not in interfaces:
        known = ", ".join(interfaces) or "none"
        raise NotFound(f"the flow '{name.flow_id}' has no interface '{interface}'; it has: {known}")
    roles = interfaces[interface]
    into, out_of = (roles.get("flow") or roles[role] for role in ("request", "response"))
    return Queue(into, flow["tenant"]), Queue(out_of, flow["tenant"])


@contextmanager
def _queues(services: Services) -> Iterator[JetStreamQueues]:
    try:
        yield services.broker.queues()
    except QueueError as error:
        raise QueueFailed(error) from error
    except BrokerUnavailable as error:
        raise QueueFailed(QueueError("DISCONNECTED", str(error))) from error


def _text(body: bytes) -> str:
    return body.decode(errors="replace")

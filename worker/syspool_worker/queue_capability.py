"""The `queue` capability: any queue for a system playbook, and its own queues for a processor."""

from syspool_protocol import queue_effects, queues
from syspool_protocol.effects import Outcome
from syspool_protocol.jetstream_queues import JetStreamQueues, new_message_id
from syspool_protocol.queue_backend import QueueBackend, QueueError, Target
from syspool_protocol.queues import Queue
from syspool_worker.bodies import as_utf8
from syspool_worker.broker import Brokers
from syspool_worker.errors import Denied, EffectFailed, InvalidRequest
from syspool_worker.grant import Grant

_Lifecycle = queue_effects.QueueCreate | queue_effects.QueueDelete | queue_effects.QueueExists


class QueueCapability:
    def __init__(self, brokers: Brokers) -> None:
        self._brokers = brokers

    async def perform(
        self, request: queue_effects.QueueEffect, body: bytes, grant: Grant
    ) -> Outcome:
        try:
            match request:
                case queue_effects.QueueCall():
                    return await self._call(request, body, grant)
                case queue_effects.QueueSend():
                    return await self._send(request, body, grant)
                case _:
                    assert isinstance(request, _Lifecycle)
                    if not grant.all_queues:
                        remedy = "only system/ playbooks create, delete or look for queues"
                        raise Denied(f"the queue operation {request.operation}", remedy)
                    target = _target(request)
                    return await _manage(await self._backend(), request, target)
        except QueueError as error:
            kind = "timeout" if error.code == "TIMEOUT" else "queue"
            raise EffectFailed(kind, error.code, str(error), retryable=error.retryable) from error

    async def _send(self, request: queue_effects.QueueSend, body: bytes, grant: Grant) -> Outcome:
        if grant.all_queues:
            queue = _by_id(request.queue, request.tenant)
        else:
            queue = _own(request.queue, grant)
        backend = await self._backend()
        sequence = await backend.send(queue, body, {queues.ID_HEADER: new_message_id()})
        return Outcome({"sequence": sequence})

    async def _call(self, request: queue_effects.QueueCall, body: bytes, grant: Grant) -> Outcome:
        into = _own(f"{request.service}-request", grant)
        out_of = _own(f"{request.service}-response", grant)
        backend = await self._backend()
        answer = await backend.call(into, out_of, body, request.timeout)
        return Outcome({}, into=("data",), bodies=(as_utf8(answer),))

    async def _backend(self) -> JetStreamQueues:
        if self._brokers.own is None:
            raise InvalidRequest("there is no NATS connection here, and so no queue", "NO_BROKER")
        return JetStreamQueues((await self._brokers.own.link()).client)


async def _manage(backend: QueueBackend, request: _Lifecycle, target: Target) -> Outcome:
    match request:
        case queue_effects.QueueCreate():
            make = backend.create if request.operation == "create" else backend.ensure
            return Outcome((await make(target, request.since))._asdict())
        case queue_effects.QueueDelete():
            return Outcome({"deleted": await backend.delete(target, if_unused=request.if_unused)})
        case queue_effects.QueueExists():
            return Outcome({"exists": await backend.exists(target)})


def _target(request: _Lifecycle) -> Target:
    return Target(_by_id(request.queue, request.tenant), request.subscription, request.generation)


def _by_id(queue_id: str, tenant: str | None) -> Queue:
    if fault := queues.id_fault(queue_id):
        raise InvalidRequest(f"the queue id {queue_id[:80]!r} {fault}")
    return Queue(queue_id, tenant)


def _own(name: str, grant: Grant) -> Queue:
    if name not in grant.flow_queues:
        names = ", ".join(grant.flow_queues) or "none"
        remedy = f"a processor has the queues that its blueprint gives it, which here are: {names}"
        raise Denied(f"the queue {name[:200]!r}", remedy)
    return grant.flow_queues[name]

"""One processor of a flow: it runs a playbook for each message of its subscription.

The result goes to the processor's output, and only then is the message acked. An idle processor is
one open pull, and holds no instance.
"""

import asyncio
import base64
import codecs
import contextlib
import time
from functools import partial
from weakref import WeakValueDictionary

from nats.aio.msg import Msg

from syspool_protocol import exact_json, queues, wire
from syspool_protocol.abi import GuestEvent, Job
from syspool_protocol.flow_records_wire import Assignment, SetAside
from syspool_protocol.jetstream_queues import JetStreamQueues
from syspool_protocol.logs import get_logger
from syspool_protocol.queue_backend import QueueError
from syspool_protocol.queues import Queue
from syspool_protocol.tenants import namespace_of
from syspool_worker import deliveries
from syspool_worker.broker import Broker
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.errors import BrokerUnavailable, EffectFailed, ServerRefused
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics
from syspool_worker.sandbox import Module

log = get_logger(__name__)

_PULL_SECONDS = 20
_RETRY_SECONDS = 1
_MAX_REDELIVERY_SECONDS = 30
_MAX_ERROR_CHARACTERS = 4000
_SERVICE_SHARES = 4

_shares: WeakValueDictionary[tuple[str, bool, int], asyncio.Semaphore] = WeakValueDictionary()


class Processor:
    """`assignment` and `module` may be replaced while it runs. The next message gets the new."""

    def __init__(
        self,
        assignment: Assignment,
        module: Module,
        host: Host,
        broker: Broker,
        server: ControlPlane,
        metrics: Metrics,
    ) -> None:
        self.assignment = assignment
        self.module = module
        self._host = host
        self._broker = broker
        self._server = server
        self._metrics = metrics
        self._name = f"{assignment.name}:{assignment.variant}"
        self._about = {"workspace": assignment.workspace, "processor": self._name}
        self._held = deliveries.Held(broker)
        self._stream: str | None = None
        self._complaint: str | None = None

    async def run(self, release: asyncio.Event) -> None:
        """Once released, take no more messages, and return when those in hand are done."""
        try:
            async with asyncio.TaskGroup() as group:
                taking = group.create_task(self._take(group))
                await release.wait()
                taking.cancel()
        finally:
            self._held.stop()

    async def _take(self, group: asyncio.TaskGroup) -> None:
        handling: set[asyncio.Task[None]] = set()
        while True:
            room = self.assignment.work.concurrency - len(handling)
            if room <= 0:
                await asyncio.wait(handling, return_when=asyncio.FIRST_COMPLETED)
            else:
                for message in await self._pull(room):
                    handling.add(group.create_task(self._handle(message)))
            handling = {task for task in handling if not task.done()}

    async def _pull(self, most: int) -> list[Msg]:
        """A missing queue or subscription is reported and waited for, and never created."""
        queue = self._queues()[self.assignment.work.input]
        try:
            link = await self._broker.link()
            if self._stream is None:
                self._stream = await JetStreamQueues(link.client).stream_of(queue)
            consumer = self.assignment.consumer
            messages = await deliveries.pull(link, self._stream, consumer, most, _PULL_SECONDS)
        except (EffectFailed, QueueError) as error:
            self._stream = None
            await self._wait_out(error)
            return []
        self._complaint = None
        return messages

    async def _wait_out(self, error: Exception) -> None:
        # The worker's health check reports a lost broker, once for all processors.
        if str(error) != self._complaint and not isinstance(error, BrokerUnavailable):
            self._complaint = str(error)
            log.warning("processor_waiting", **self._about, reason=self._complaint)
        await asyncio.sleep(_RETRY_SECONDS)

    async def _handle(self, message: Msg) -> None:
        receipt = deliveries.read_receipt(message.reply)
        self._held.hold({message.reply: receipt}, ())
        try:
            verdict = await self._process(message, receipt.delivered)
        finally:
            self._held.release([message.reply])
        # A lost verdict only means that the message comes again after its ack wait.
        with contextlib.suppress(BrokerUnavailable):
            await deliveries.settle(self._broker, [(message.reply, verdict)])

    async def _process(self, message: Msg, delivered: int) -> bytes:
        """Return the verdict on the message."""
        work = self.assignment.work
        error: str | None = f"the workers that took it {delivered - 1} times never finished with it"
        if delivered <= work.attempts:
            error = await self._run_playbook(message)
        if error is None:
            return deliveries.ACK
        error = error[:_MAX_ERROR_CHARACTERS]
        if work.answers:
            await self._emit(message, b"", {queues.ERROR_HEADER: error})
            return deliveries.ACK
        if delivered >= work.attempts and await self._set_aside(message, error):
            return deliveries.TERM
        return deliveries.nak(deliveries.retry_delay(delivered, _MAX_REDELIVERY_SECONDS))

    async def _run_playbook(self, message: Msg) -> str | None:
        """Run it and pass its result on. Return the error, if there is one."""
        assignment, module = self.assignment, self.module
        grant = self._host.policy.grant_for(module.manifest.path, assignment.tenant)
        grant = grant.model_copy(update={"all_queues": False, "flow_queues": self._queues()})
        settings = exact_json.dumps(assignment.settings)
        payload = b'{"message":%s,"settings":%s}' % (_as_json(message.data), settings)
        job = Job(tenant=assignment.tenant)
        async with self._share():
            started = time.monotonic()
            ended = await self._host.execute(
                module, payload, job, grant=grant, on_event=self._log_output
            )
        self._metrics.ended("processor", ended.ok, time.monotonic() - started)
        if not ended.ok or (ended.result == b"null" and not assignment.work.answers):
            return ended.error
        return await self._emit(message, ended.result, {})

    def _share(self) -> contextlib.AbstractAsyncContextManager[None]:
        """Bounds how many playbooks a namespace runs on this worker, however many flows it has."""
        tenant, work = self.assignment.tenant, self.assignment.work
        namespace = tenant or namespace_of(work.playbook)
        most = self._host.policy.concurrency().of(namespace, is_tenant=tenant is not None)
        if most is None:
            return contextlib.nullcontext()
        # Services are counted apart, or their callers could take all the room and wait for ever.
        size = most * _SERVICE_SHARES if work.answers else most
        return _shares.setdefault((namespace, work.answers, size), asyncio.Semaphore(size))

    async def _emit(self, cause: Msg, body: bytes, headers: dict[str, str]) -> str | None:
        """An outage is waited out, so as to cost the message none of its attempts."""
        output = self.assignment.work.output
        if output is None:
            return None
        queue = self._queues()[output]
        # With this id the broker drops the output of a redelivery.
        headers = {**headers, "Nats-Msg-Id": self._delivery(cause)}
        if message_id := (cause.headers or {}).get(queues.ID_HEADER):
            headers[queues.ID_HEADER] = message_id
        while True:
            try:
                await JetStreamQueues((await self._broker.link()).client).send(queue, body, headers)
                return None
            except (BrokerUnavailable, QueueError) as error:
                if isinstance(error, QueueError) and not error.retryable:
                    return f"its result cannot be sent: {error}"
                await self._wait_out(error)

    async def _set_aside(self, message: Msg, error: str) -> bool:
        request = SetAside(
            workspace=self.assignment.workspace,
            processor=self._name,
            queue=self.assignment.topics[self.assignment.work.input],
            delivery=self._delivery(message),
            error=error,
            body=base64.b64encode(message.data).decode(),
        )
        route = "/api/internal/flows/set-aside"
        try:
            await patiently(partial(self._server.post, route, request, wire.Message))
        except ServerRefused as refusal:
            await self._wait_out(refusal)
            return False
        log.warning("message_set_aside", **self._about, error=error)
        return True

    def _delivery(self, message: Msg) -> str:
        """The same for each delivery of a message. A queue made again counts from 1 again."""
        *_, sequence, _, stored_at, _ = message.reply.split(".")
        return f"{self.assignment.consumer}:{sequence}:{stored_at}"

    def _queues(self) -> dict[str, Queue]:
        tenant = self.assignment.queue_tenant
        return {name: Queue(queue, tenant) for name, queue in self.assignment.topics.items()}

    def _log_output(self, event: GuestEvent) -> None:
        if event.name == "log":
            log.info("processor_output", **self._about, step=event.step, message=event.message)


def _as_json(body: bytes) -> bytes:
    """A message is JSON if it parses, and else text."""
    try:
        exact_json.loads(body)
    except exact_json.MalformedJson:
        return exact_json.dumps(body.decode(errors="replace"))
    return body.removeprefix(codecs.BOM_UTF8)

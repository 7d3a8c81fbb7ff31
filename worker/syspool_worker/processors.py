"""Keeps a worker's processors in step with the running flows and with the catalog.

Notices only shorten the wait for the next look, so one that is missed costs a few seconds.
"""

import asyncio
import contextlib
from typing import NamedTuple

import nats.errors
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from syspool_protocol import subjects
from syspool_protocol.config_wire import CHANGED_SUBJECT
from syspool_protocol.errors import InvalidModule
from syspool_protocol.flow_records_wire import Assignment, Assignments, ProcessorsRequest
from syspool_protocol.logs import get_logger
from syspool_worker.broker import Broker, Link
from syspool_worker.catalog import ModuleCache
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import BrokerUnavailable, ServerRefused, ServerUnavailable
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics
from syspool_worker.processor import Processor
from syspool_worker.residents import first_of

log = get_logger(__name__)

_POLL_SECONDS = 5
_RETRY_SECONDS = 0.5
_LET_GO_SECONDS = 3  # for the messages in hand when a flow stops


class _Running(NamedTuple):
    processor: Processor
    release: asyncio.Event
    task: asyncio.Task[None]


class Processors:
    def __init__(
        self,
        pool: str,
        server: ControlPlane,
        modules: ModuleCache,
        host: Host,
        broker: Broker,
        metrics: Metrics,
        stopping: asyncio.Event,
    ) -> None:
        self._pool = pool
        self._server = server
        self._modules = modules
        self._host = host
        self._broker = broker
        self._metrics = metrics
        self._stopping = stopping
        self._revision: str | None = None
        self._running: dict[str, _Running] = {}  # by consumer
        self._faults: dict[str, str] = {}
        self._stale = asyncio.Event()
        self._unanswered: list[Msg] = []
        self._link: Link | None = None
        self._listening: dict[str, Subscription] = {}

    async def run(self) -> None:
        """On a stop, let the messages in hand finish."""
        async with asyncio.TaskGroup() as group:
            following = group.create_task(self._follow(group))
            await self._stopping.wait()
            following.cancel()
            for running in self._running.values():
                running.release.set()
            # A listener that never answers would hold up `register`.
            for subscription in list(self._listening.values()):
                with contextlib.suppress(nats.errors.Error):
                    await subscription.unsubscribe()

    async def _follow(self, group: asyncio.TaskGroup) -> None:
        while True:
            self._stale.clear()
            announcements, self._unanswered = self._unanswered, []
            pause = _POLL_SECONDS if await self._listen() else _RETRY_SECONDS
            try:
                await self._refresh(group)
            except (ServerUnavailable, ServerRefused):  # the health check reports it
                pause = _RETRY_SECONDS
            # `register` returns when a worker has the new version.
            for announcement in announcements:
                with contextlib.suppress(nats.errors.Error):
                    await announcement.respond(b"")
            await first_of(self._stale, timeout=pause)

    async def _listen(self) -> bool:
        """Hear of config changes, and of new versions of the playbooks in use."""
        paths = {each.processor.module.manifest.path for each in self._running.values()}
        wanted = {CHANGED_SUBJECT, *map(subjects.catalog_changed_subject, paths)}
        try:
            link = await self._broker.link()
            if link is not self._link:
                self._link, self._listening = link, {}
                link.lost.add_done_callback(lambda _: self._stale.set())
            for subject in wanted - self._listening.keys():
                self._listening[subject] = await link.client.subscribe(subject, cb=self._on_notice)
            for subject in self._listening.keys() - wanted:
                await self._listening.pop(subject).unsubscribe()
        except (BrokerUnavailable, nats.errors.Error):
            return False
        return True

    async def _on_notice(self, message: Msg) -> None:
        if message.reply:
            self._unanswered.append(message)
        self._stale.set()

    async def _refresh(self, group: asyncio.TaskGroup) -> None:
        request = ProcessorsRequest(pool=self._pool, revision=self._revision)
        reply = await self._server.post("/api/internal/flows/processors", request, Assignments)
        if reply.processors is None:
            return
        wanted = {each.consumer: each for each in reply.processors}
        for consumer in self._running.keys() - wanted.keys():
            self._let_go(consumer)
        self._faults = {key: fault for key, fault in self._faults.items() if key in wanted}
        for assignment in reply.processors:
            await self._adopt(assignment, group)
        self._revision = reply.revision
        await self._listen()  # there may be other playbooks to listen for

    async def _adopt(self, assignment: Assignment, group: asyncio.TaskGroup) -> None:
        running = self._running.get(assignment.consumer)
        if running and running.processor.assignment == assignment:
            return
        if assignment.module is None:  # its messages wait until the playbook is back
            self._complain(assignment, str(assignment.fault))
            if running:
                self._let_go(assignment.consumer)
            return
        try:
            module = await self._modules.get(assignment.module)
        except InvalidModule as error:  # the version before it runs on
            self._complain(assignment, str(error))
            return
        if running:
            running.processor.assignment, running.processor.module = assignment, module
        else:
            processor = Processor(
                assignment, module, self._host, self._broker, self._server, self._metrics
            )
            release = asyncio.Event()
            task = group.create_task(processor.run(release))
            self._running[assignment.consumer] = _Running(processor, release, task)
        self._faults.pop(assignment.consumer, None)
        log.info("processor_running", **_about(assignment), version=assignment.module.version)

    def _let_go(self, consumer: str) -> None:
        running = self._running.pop(consumer)
        running.release.set()
        asyncio.get_running_loop().call_later(_LET_GO_SECONDS, running.task.cancel)
        log.info("processor_stopped", **_about(running.processor.assignment))

    def _complain(self, assignment: Assignment, reason: str) -> None:
        if self._faults.get(assignment.consumer) != reason:
            self._faults[assignment.consumer] = reason
            log.warning("processor_unavailable", **_about(assignment), reason=reason)


def _about(assignment: Assignment) -> dict[str, str]:
    return {
        "workspace": assignment.workspace,
        "processor": f"{assignment.name}:{assignment.variant}",
        "path": assignment.work.playbook,
    }

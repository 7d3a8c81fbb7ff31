"""The worker process: one loop, named tasks that are all watched, and one way to stop.

The command consumer, the residents and the decision lane do the work, and end when they have
drained. The side tasks serve them and never end. If any task fails the process exits, so no probe
passes for a worker that is half dead.
"""

import asyncio
import contextlib
import ctypes
import signal
from typing import TYPE_CHECKING

import nats.errors
import uvloop
from nats.aio.msg import Msg

from syspool_protocol import subjects, tracing
from syspool_protocol.collector import spare_the_collector
from syspool_protocol.logs import configure_logging, get_logger
from syspool_protocol.tenants import is_system_path
from syspool_worker.broker import RECONNECT_SECONDS, Broker
from syspool_worker.catalog import Heads, ModuleCache
from syspool_worker.commands import CommandRunner
from syspool_worker.consumer import CommandConsumer
from syspool_worker.control_plane import ControlPlane
from syspool_worker.decision_lane import DecisionLane
from syspool_worker.drives import DriveRunner
from syspool_worker.errors import BrokerUnavailable
from syspool_worker.failure_streaks import report_streaks
from syspool_worker.health import Health, HealthServer
from syspool_worker.host import Host
from syspool_worker.inspection_lane import InspectionLane
from syspool_worker.metrics import Metrics
from syspool_worker.plugin_registry import PluginRegistry
from syspool_worker.presence import Presence
from syspool_worker.processors import Processors
from syspool_worker.reconciler import Reconciler
from syspool_worker.residents import Resident
from syspool_worker.settings import WorkerSettings

if TYPE_CHECKING:
    from syspool_worker.bootstrap_file import BootstrapFile

log = get_logger(__name__)

_M_ARENA_MAX = -8


def run_worker(settings: WorkerSettings, bootstrap: "BootstrapFile | None" = None) -> None:
    """Work until SIGTERM or SIGINT, then drain. A second signal cuts the drain short."""
    configure_logging()
    _tune_memory()
    with tracing.exporting("syspool-worker"):
        uvloop.run(_serve(settings, bootstrap))


def _tune_memory() -> None:
    spare_the_collector()
    # glibc would give each guest thread a heap of its own, which keeps its largest batch for good.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 2)


async def _serve(settings: WorkerSettings, bootstrap: "BootstrapFile | None") -> None:
    server = ControlPlane(settings.server_url, settings.token, settings.policy.server_ca)
    modules = ModuleCache(server)
    try:
        async with Host(
            settings.policy,
            resolver=modules,
            nats_url=settings.nats_url,
            nats_security=settings.nats_security,
            plugins=PluginRegistry(server),
            server=server,
        ) as host:
            await Worker(settings, server, modules, host, bootstrap).run()
    finally:
        await server.close()


class Worker:
    def __init__(
        self,
        settings: WorkerSettings,
        server: ControlPlane,
        modules: ModuleCache,
        host: Host,
        bootstrap: "BootstrapFile | None",
    ) -> None:
        assert host.brokers.own is not None
        self._broker: Broker = host.brokers.own
        self._settings = settings
        self._server = server
        self._health = Health()
        self._metrics = Metrics()
        self._stopping = asyncio.Event()
        self._heads = Heads(server, modules, settings.residents, self._health)
        self._presence = Presence(settings, server, modules, self._heads)
        runner = CommandRunner(
            settings.worker_id, server, modules, self._heads, host, self._metrics
        )
        drives = DriveRunner(server, modules, host, self._metrics)
        self._consumer = CommandConsumer(
            settings, self._broker, runner, drives, self._health, self._stopping
        )
        self._residents = {
            path: Resident(path, host, self._broker, self._heads, self._metrics, self._stopping)
            for path in settings.residents
        }
        self._metrics.watch(host, modules.counts, self._health, self._residents)
        self._decisions = None
        if settings.pool == subjects.SYSTEM_POOL:
            self._decisions = DecisionLane(
                self._broker, modules, host, self._health, self._metrics, self._stopping
            )
        self._inspections = InspectionLane(settings, self._broker, server, modules)
        self._reconciler = None
        if bootstrap is not None:
            self._reconciler = Reconciler(
                bootstrap, settings.worker_id, server, host, self._stopping
            )
        self._processors = Processors(
            settings.pool, server, modules, host, self._broker, self._metrics, self._stopping
        )
        self._work: list[asyncio.Task[None]] = []

    async def run(self) -> None:
        settings = self._settings
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal)
        probes = HealthServer(self._health, self._metrics.registry)
        listener = await probes.start(settings.health_host, *settings.health_ports)
        log.info(
            "starting",
            worker_id=settings.worker_id,
            consumer=settings.consumer,
            residents=settings.residents,
        )
        self._work = [
            asyncio.create_task(self._consumer.run(), name="commands"),
            *(asyncio.create_task(r.run(), name=path) for path, r in self._residents.items()),
        ]
        if self._decisions is not None:
            self._work.append(asyncio.create_task(self._decisions.run(), name="decisions"))
        if self._reconciler is not None:
            self._work.append(asyncio.create_task(self._reconciler.run(), name="bootstrap"))
        if settings.processors:
            self._work.append(asyncio.create_task(self._processors.run(), name="processors"))
        side_tasks = [
            asyncio.create_task(self._stay_connected(), name="broker"),
            asyncio.create_task(self._heads.follow(), name="versions"),
            asyncio.create_task(self._presence.keep(), name="heartbeat"),
            asyncio.create_task(self._report_failing_residents(), name="failures"),
            asyncio.create_task(settings.policy.follow_file(), name="policy"),
            asyncio.create_task(self._inspections.run(), name="inspections"),
        ]
        try:
            await self._watch(side_tasks)
        finally:
            listener.close()
            for task in self._work + side_tasks:
                task.cancel()
            await asyncio.wait(self._work + side_tasks)
        await self._presence.leave()
        log.info("stopped")

    async def _watch(self, side_tasks: list[asyncio.Task[None]]) -> None:
        """Return when the work has ended. Raise the error of the first task that fails."""
        while working := [task for task in self._work if not task.done()]:
            done, _ = await asyncio.wait(working + side_tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled() and (error := task.exception()):
                    while isinstance(error, BaseExceptionGroup):
                        error = error.exceptions[0]
                    log.error("task_failed", task=task.get_name(), error=repr(error))
                    raise error

    def _on_signal(self) -> None:
        if self._stopping.is_set():
            self._abandon_work()
            return
        log.info("draining", seconds=self._settings.drain_seconds)
        self._health.draining = True
        self._stopping.set()
        asyncio.get_running_loop().call_later(self._settings.drain_seconds, self._abandon_work)

    def _abandon_work(self) -> None:
        unfinished = [task.get_name() for task in self._work if task.cancel()]
        log.warning("drain_cut_short", unfinished=unfinished)

    async def _stay_connected(self) -> None:
        async def on_announcement(message: Msg) -> None:
            await self._heads.refresh_soon().wait()
            with contextlib.suppress(nats.errors.Error):
                await message.respond(b"")

        while True:
            try:
                link = await self._broker.link()
                for path in self._residents:
                    subject = subjects.catalog_changed_subject(path)
                    await link.client.subscribe(subject, cb=on_announcement)
                self._heads.refresh_soon()  # for whatever was announced meanwhile
                self._health.passing("broker")
                await asyncio.wait([link.lost])
                raise BrokerUnavailable
            except (BrokerUnavailable, nats.errors.Error) as error:
                self._health.failing("broker", str(error))
                await asyncio.sleep(RECONNECT_SECONDS)

    async def _report_failing_residents(self) -> None:
        streaks = {path: r.streak for path, r in self._residents.items() if is_system_path(path)}
        await report_streaks(self._server, self._settings.worker_id, streaks)

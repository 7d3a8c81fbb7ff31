"""The life of a server process: start in order, watch the background tasks, stop on a signal."""

import asyncio
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import uvicorn
import uvloop

from syspool_protocol import tracing
from syspool_protocol.collector import spare_the_collector
from syspool_protocol.errors import SyspoolError
from syspool_protocol.logs import configure_logging, get_logger
from syspool_server import upkeep
from syspool_server.app import create_app
from syspool_server.backlog import Backlog
from syspool_server.broker import Broker
from syspool_server.certificate import listening_context
from syspool_server.database import Database
from syspool_server.decisions import Decisions
from syspool_server.errors import BrokerUnavailable, StartupError
from syspool_server.http_protocol import BoundedHttp
from syspool_server.registration import register_shipped
from syspool_server.scheduler import Scheduler
from syspool_server.schema import migrate
from syspool_server.services import Services
from syspool_server.settings import ServerSettings
from syspool_server.wakeups import Wakeups

log = get_logger(__name__)

_DRAIN_SECONDS = 10
_KEEP_ALIVE_SECONDS = 75  # longer than clients keep a connection, so that they close it first


def serve(settings: ServerSettings) -> None:
    """Run a server until SIGTERM or SIGINT. Raises `SyspoolError` if it cannot start."""
    configure_logging()
    spare_the_collector()
    with tracing.exporting("syspool-server"):
        uvloop.run(_serve_until_signalled(settings))


async def _serve_until_signalled(settings: ServerSettings) -> None:
    started, stop = asyncio.Event(), asyncio.Event()

    async def run() -> None:
        async with running(settings):
            started.set()
            await stop.wait()

    def on_signal() -> None:
        # A start is abandoned, and so is a drain at the second signal.
        if stop.is_set() or not started.is_set():
            task.cancel()
        stop.set()

    task = asyncio.create_task(run())
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(signal_number, on_signal)
    with suppress(asyncio.CancelledError):
        await task
    log.info("stopped")


@asynccontextmanager
async def running(settings: ServerSettings) -> AsyncIterator[str]:
    """Serve for the length of a block, which is given the URL."""
    tls = listening_context(settings)
    await migrate(settings.database_url)
    with _bind(settings) as listener:
        url = _url_of(listener, "https" if tls else "http")
        async with Database(settings.database_url) as database, _watched_tasks() as tasks:
            broker = Broker(settings, settings.server_url or url)
            wakeups = Wakeups(settings.database_url, database.distrust_connections)
            decisions = Decisions(broker, settings.decision_cache_seconds)
            backlog = Backlog(database, settings.max_unfinished)
            services = Services(settings, database, broker, wakeups, decisions, backlog)
            tasks.start("broker", broker.run())
            tasks.start("wakeups", services.wakeups.run())
            await register_shipped(services)
            # If NATS is up, the streams exist before anyone is told that the server is.
            await broker.tried.wait()
            with suppress(BrokerUnavailable):
                await upkeep.settle_topology(services)
            tasks.start("tend_broker", upkeep.tend_broker(services))
            tasks.start("tend_database", upkeep.tend_database(services))
            tasks.start("tend_flows", upkeep.tend_flows(services))
            tasks.start("tend_sleeping_pools", upkeep.tend_sleeping_pools(services))
            tasks.start("tend_timers", upkeep.tend_timers(services))
            tasks.start("scheduler", Scheduler(services).run())

            if not settings.token:
                log.warning("no_token", hint="set NOETL_INTERNAL_API_TOKEN; until then, all is 503")
            listener.listen(socket.SOMAXCONN)
            http = _HttpServer(services, tls)
            serving = tasks.start("http", http.serve([listener]))
            log.info("listening", url=url)
            try:
                yield url
            finally:
                services.wakeups.close()
                http.should_exit = True
                await asyncio.wait([serving])


class _HttpServer(uvicorn.Server):
    def __init__(self, services: Services, tls: ssl.SSLContext | None) -> None:
        config = uvicorn.Config(
            create_app(services),
            http=BoundedHttp,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
            ssl_context_factory=(lambda *_: tls) if tls else None,
        )
        super().__init__(config)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to `serve`."""
        yield


class _Tasks:
    def __init__(self, group: asyncio.TaskGroup) -> None:
        self._group = group
        self._started: list[asyncio.Task[None]] = []

    def start(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._started.append(self._group.create_task(work, name=name))
        return self._started[-1]

    async def cancel(self) -> None:
        # More than once, since `wait_for` in Python 3.11 can swallow a cancellation.
        while unfinished := [task for task in self._started if task.cancel()]:
            await asyncio.wait(unfinished, timeout=1)


@asynccontextmanager
async def _watched_tasks() -> AsyncIterator[_Tasks]:
    """Tasks that last as long as the block. If one raises, the block ends with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = _Tasks(group)
            try:
                yield tasks
            finally:
                await tasks.cancel()
    except ExceptionGroup as errors:
        first = errors.exceptions[0]
        if not isinstance(first, SyspoolError):
            log.exception("crashed")
        raise first from first.__cause__


def _bind(settings: ServerSettings) -> socket.socket:
    """Bound but not yet listening, so that connections are refused until the server is ready."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((settings.host, settings.port))
    except OSError as error:
        listener.close()
        raise StartupError(
            f"cannot listen on {settings.host}:{settings.port}: {error.strerror}"
        ) from error
    return listener


def _url_of(listener: socket.socket, scheme: str) -> str:
    host, port = listener.getsockname()[:2]
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"

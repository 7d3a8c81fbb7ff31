"""Real `syspool server` and `syspool worker` processes, which a test starts, signals and kills."""

import asyncio
import contextlib
import functools
import secrets
import threading
import weakref
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar

import asyncpg
import httpx

from syspool._ports import free_port
from syspool._service import Service, inherited_environment
from tests.support.servers import NatsServer
from tests.support.waiting import wait_until

T = TypeVar("T")


@functools.cache
def _sql_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="sql", daemon=True).start()
    return loop


def _close_all(connections: list[asyncpg.Connection]) -> None:
    for connection in connections:
        _sql_loop().call_soon_threadsafe(connection.terminate)


class Database:
    """Blocking SQL that outlives restarts.

    It keeps its connections: signing in for each poll would take a core from what is under test.
    """

    def __init__(self, url: str) -> None:
        self.database_url = url
        self._idle: list[asyncpg.Connection] = []
        weakref.finalize(self, _close_all, self._idle)

    def execute(self, sql: str, *arguments: object) -> str:
        return self._run(lambda connection: connection.execute(sql, *arguments))

    def fetch(self, sql: str, *arguments: object) -> list[asyncpg.Record]:
        return self._run(lambda connection: connection.fetch(sql, *arguments))

    def fetchval(self, sql: str, *arguments: object) -> Any:
        return self._run(lambda connection: connection.fetchval(sql, *arguments))

    def _run(self, query: Callable[[asyncpg.Connection], Awaitable[T]]) -> T:
        async def run() -> T:
            connection = await self._live_connection()
            try:
                return await query(connection)
            finally:
                self._idle.append(connection)

        return asyncio.run_coroutine_threadsafe(run(), _sql_loop()).result()

    async def _live_connection(self) -> asyncpg.Connection:
        while self._idle:
            connection = self._idle.pop()
            with contextlib.suppress(asyncpg.PostgresError, asyncpg.InterfaceError, OSError):
                await connection.execute("select 1")
                return connection
            connection.terminate()
        return await asyncpg.connect(self.database_url, statement_cache_size=0)


class Cluster(Database):
    """A database and a broker, and whatever servers and workers the test starts on them.

    A process that was stopped or killed comes back with `start()`; the first server keeps its port.
    Keyword arguments are environment variables, and None removes one.
    """

    def __init__(self, folder: Path, database_url: str, nats: NatsServer) -> None:
        super().__init__(database_url)
        self.nats = nats
        self.token = secrets.token_hex(16)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.api = api_client(self.url, self.token)
        self.env = {
            "NOETL_SERVER_URL": self.url,
            "NATS_URL": nats.url,
            "NOETL_INTERNAL_API_TOKEN": self.token,
            "NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN",
        }
        self.processes: list[Service] = []
        self._folder = folder

    def start_server(self, *flags: str, ready: bool = True, **env: str | None) -> Service:
        """Unless `ready`, wait only until it listens. A second server needs `"--port", "0"`."""
        arguments = ["server", "--host", "127.0.0.1", "--port", str(self.port), *flags]
        return self._start(arguments, {"SYSPOOL_DATABASE_URL": self.database_url, **env}, ready)

    def start_worker(self, *flags: str, ready: bool = True, **env: str | None) -> Service:
        """Unless `ready`, wait only until it listens."""
        return self._start(["worker", *flags], {"WORKER_METRICS_BIND": "127.0.0.1:0", **env}, ready)

    def close(self) -> None:
        """End every process. Pytest shows their logs if the test has failed."""
        self.api.close()
        for process in reversed(self.processes):
            process.kill()
            print(f"--- {process.name}\n{process.log_file.read_text(errors='replace')[-8000:]}")

    def _start(self, arguments: list[str], env: dict[str, str | None], ready: bool) -> Service:
        merged = {**inherited_environment(), **self.env, **env}
        process = Service(
            f"{arguments[0]}-{len(self.processes)}",
            arguments,
            env={name: value for name, value in merged.items() if value is not None},
            run_folder=self._folder,
        )
        self.processes.append(process)
        process.spawn()
        if ready:
            process.wait_ready()
        else:
            wait_until(lambda: process.url or not process.running, f"{process.name} to listen")
        return process


def api_client(url: str, token: str) -> httpx.Client:
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False, verify=False)

"""Connections to Postgres, the named queries in `sql/`, and the translation of asyncpg's errors."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from contextvars import ContextVar
from importlib.resources import files
from typing import TYPE_CHECKING, Any, Self

import asyncpg

from syspool_server.errors import DatabaseUnavailable, Unstorable

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection  # generic only in the stubs

CONNECT_TIMEOUT = 5
_POOL_SIZE = 10
_CLIENTS_SHARE = 7  # the rest is kept for workers and chores, which then never queue behind a flood
_ACQUIRE_TIMEOUT = 10
_COMMAND_TIMEOUT = 30  # above the statement timeout: this one is for a Postgres that is silent

# Classes of SQLSTATE
_BAD_VALUE = ("22", "54")  # data exception, program limit exceeded
_PASSING = ("08", "25", "28", "3D", "40", "53", "55", "57", "58")


def load_queries(topic: str) -> dict[str, str]:
    """The queries of `sql/<topic>.sql`, each of which follows a line `-- name: <name>`."""
    text = (files("syspool_server") / "sql" / f"{topic}.sql").read_text(encoding="utf-8")
    _, *parts = re.split(r"^-- name: (\w+)\n", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


_SQL = load_queries("session")
_serving_client = ContextVar("serving_client", default=False)


@contextmanager
def for_a_client() -> Iterator[None]:
    """Connections that are taken inside this block count against the clients' share."""
    token = _serving_client.set(True)
    try:
        yield
    finally:
        _serving_client.reset(token)


@contextmanager
def translate_errors() -> Iterator[None]:
    """Anything that this lets through is a fault in the server's own SQL."""
    try:
        yield
    except asyncpg.PostgresError as error:
        state = str(getattr(error, "sqlstate", ""))
        if state.startswith(_BAD_VALUE):
            raise Unstorable((), f"cannot be stored: {error}") from error
        if state.startswith(_PASSING):
            raise DatabaseUnavailable(error) from error
        raise
    # The client errors are how asyncpg reports a connection that closed between two statements.
    except (OSError, asyncpg.InterfaceError, asyncpg.InternalClientError) as error:
        raise DatabaseUnavailable(error) from error


@contextmanager
def _dropped_if_interrupted(connection: Connection) -> Iterator[None]:
    """Its statement may still be running. After one timeout, a roll back would wait out another."""
    try:
        yield
    except (TimeoutError, asyncio.CancelledError):
        connection.terminate()
        raise


async def _acquire(places: asyncio.Semaphore) -> None:
    if places.locked():
        async with asyncio.timeout(_ACQUIRE_TIMEOUT):
            await places.acquire()
    else:
        await places.acquire()


class Database:
    """A pool of connections. `fetch`, `fetch_one` and `value` are each a transaction.

    asyncpg's own pool makes two tasks for each use, which cost more than most statements here.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        self._places = asyncio.Semaphore(_POOL_SIZE)
        self._clients_share = asyncio.Semaphore(_CLIENTS_SHARE)
        self._idle: list[Connection] = []
        self._trusted: set[Connection] = set()  # idle or in use

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.distrust_connections()

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        with translate_errors(), ExitStack() as held:
            if _serving_client.get():
                await _acquire(self._clients_share)
                held.callback(self._clients_share.release)
            await _acquire(self._places)
            held.callback(self._places.release)
            connection = self._take_idle() or await self._connect()
            held.callback(self._give_back, connection)
            with _dropped_if_interrupted(connection):
                yield connection

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Connection]:
        async with self.connection() as connection:
            transaction = connection.transaction()
            await transaction.start()
            try:
                with _dropped_if_interrupted(connection):
                    yield connection
            except Exception:
                if not connection.is_closed():
                    await transaction.rollback()
                raise
            await transaction.commit()

    def _take_idle(self) -> Connection | None:
        while self._idle:
            connection = self._idle.pop()
            if not connection.is_closed():
                return connection
            self._trusted.discard(connection)
        return None

    async def _connect(self) -> Connection:
        connection = await asyncpg.connect(
            self._url, timeout=CONNECT_TIMEOUT, command_timeout=_COMMAND_TIMEOUT
        )
        try:
            await connection.execute(_SQL["set_up"], timeout=CONNECT_TIMEOUT)
        except BaseException:
            connection.terminate()
            raise
        self._trusted.add(connection)
        return connection

    def _give_back(self, connection: Connection) -> None:
        is_clean = not connection.is_closed() and not connection.is_in_transaction()
        if is_clean and connection in self._trusted:
            self._idle.append(connection)
        else:
            self._trusted.discard(connection)
            connection.terminate()

    async def fetch(self, query: str, *arguments: object) -> list[asyncpg.Record]:
        async with self.connection() as connection:
            return await connection.fetch(query, *arguments)

    async def fetch_one(self, query: str, *arguments: object) -> asyncpg.Record | None:
        async with self.connection() as connection:
            return await connection.fetchrow(query, *arguments)

    async def value(self, query: str, *arguments: object) -> Any:
        async with self.connection() as connection:
            return await connection.fetchval(query, *arguments)

    async def distrust_connections(self) -> None:
        """Replace each before its next use. A dead one would cost its user the whole timeout."""
        self._trusted.clear()
        while self._idle:
            self._idle.pop().terminate()

    async def ping(self) -> None:
        await self.value(_SQL["ping"])

"""Connections to Postgres, the named queries in `sql/`, and the translation of asyncpg's errors."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from importlib.resources import files
from typing import TYPE_CHECKING, Any, Self

import asyncpg
from asyncpg.pool import PoolConnectionProxy

from syspool_server.errors import DatabaseUnavailable, Unstorable

if TYPE_CHECKING:
    Connection = asyncpg.Connection[asyncpg.Record] | PoolConnectionProxy[asyncpg.Record]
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
def _dropped_if_silent(connection: Connection) -> Iterator[None]:
    """After one timeout, a roll back or a reset would only wait out another."""
    try:
        yield
    except TimeoutError:
        with suppress(asyncpg.InterfaceError):  # it has been dropped already
            connection.terminate()
        raise


async def _set_up(connection: Connection) -> None:
    await connection.execute(_SQL["set_up"])


async def _keep_session(connection: Connection) -> None:
    """asyncpg's own reset costs a round trip for each request, and would undo `_set_up`."""


class Database:
    """A pool of connections. `fetch`, `fetch_one` and `value` are each a transaction."""

    def __init__(self, url: str) -> None:
        self._clients_share = asyncio.Semaphore(_CLIENTS_SHARE)
        self._pool = asyncpg.create_pool(
            url,
            min_size=0,
            max_size=_POOL_SIZE,
            timeout=CONNECT_TIMEOUT,
            command_timeout=_COMMAND_TIMEOUT,
            init=_set_up,
            reset=_keep_session,
        )

    async def __aenter__(self) -> Self:
        await self._pool
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._pool.terminate()

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        with translate_errors():
            if is_clients := _serving_client.get():
                async with asyncio.timeout(_ACQUIRE_TIMEOUT):
                    await self._clients_share.acquire()
            try:
                async with self._pool.acquire(timeout=_ACQUIRE_TIMEOUT) as connection:
                    with _dropped_if_silent(connection):
                        yield connection
            finally:
                if is_clients:
                    self._clients_share.release()

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Connection]:
        async with self.connection() as connection, connection.transaction():
            with _dropped_if_silent(connection):
                yield connection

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
        await self._pool.expire_connections()

    async def ping(self) -> None:
        await self.value(_SQL["ping"])

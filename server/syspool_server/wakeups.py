"""Long polls. A NOTIFY ends a wait early; without one, the poll looks again by itself.

So a lost listener only costs latency, and the passing of time (a lease that expires, a back-off
that ends) needs no notification.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import asyncpg

from syspool_protocol.logs import get_logger
from syspool_server.database import CONNECT_TIMEOUT, load_queries, translate_errors
from syspool_server.errors import DatabaseUnavailable

log = get_logger(__name__)
_SQL = load_queries("session")

T = TypeVar("T")

_CHANNEL = "syspool"  # a notification's payload is the topic
_POLL_SECONDS = 0.5
_PING_SECONDS = 5
_RECONNECT_SECONDS = 0.5


class Wakeups:
    def __init__(self, database_url: str, on_lost: Callable[[], Awaitable[None]]) -> None:
        """The listener is pinged, so it is the first to know of a network that has gone silent."""
        self._database_url = database_url
        self._on_lost = on_lost
        self._waiters: dict[str, set[asyncio.Event]] = {}
        self._closing = False

    async def poll(
        self, topic: str, wait_ms: int, attempt: Callable[[], Awaitable[T | None]]
    ) -> T | None:
        """Repeat `attempt` until it gives something or the time is up. It runs at least once."""
        deadline = time.monotonic() + wait_ms / 1000
        woken = asyncio.Event()
        waiters = self._waiters.setdefault(topic, set())
        waiters.add(woken)
        try:
            while (found := await attempt()) is None:
                remaining = deadline - time.monotonic()
                if remaining <= 0 or self._closing:
                    break
                await _wait(woken, min(remaining, _POLL_SECONDS))
                # No last look: a caller that still cares asks again, and that is a look too.
                if remaining <= _POLL_SECONDS and not woken.is_set():
                    break
                woken.clear()
            return found
        finally:
            waiters.remove(woken)
            if not waiters:
                del self._waiters[topic]

    def close(self) -> None:
        """Let long polls answer now, so that they do not hold up a shutdown."""
        self._closing = True

    async def run(self) -> None:
        """Keep a listening connection for ever."""
        reported = False
        while True:
            try:
                with translate_errors():
                    connection = await asyncpg.connect(self._database_url, timeout=CONNECT_TIMEOUT)
                    reported = False
                    await self._listen(connection)
            except DatabaseUnavailable as error:
                if not reported:
                    log.warning("listener_lost", error=str(error))
                    await self._on_lost()
                reported = True
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _listen(self, connection: "asyncpg.Connection[asyncpg.Record]") -> None:
        lost = asyncio.Event()
        try:
            connection.add_termination_listener(lambda _: lost.set())
            await connection.add_listener(_CHANNEL, self._notified)
            while True:
                await _wait(lost, _PING_SECONDS)
                await connection.execute(_SQL["ping"], timeout=_PING_SECONDS)
        finally:
            connection.terminate()

    def _notified(self, connection: object, pid: int, channel: str, topic: object) -> None:
        for woken in self._waiters.get(str(topic), ()):
            woken.set()


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()

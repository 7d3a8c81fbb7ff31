"""A bound on each tenant's unfinished executions, so that a pool's queue cannot grow for ever.

Counting them for every request would cost more than starting one. So a server counts about once a
second, and adds those that it starts in between. Other replicas' starts show at the next count.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from syspool_server.database import Database, load_queries
from syspool_server.errors import Overloaded

_SQL = load_queries("backlog")

_RECOUNT_SECONDS = 1
_OPERATORS_FACTOR = 10


@dataclass
class _Tally:
    unfinished: int = 0
    starting: int = 0  # admitted, and not yet committed
    started: int = 0  # ever
    counted_at: float = -_RECOUNT_SECONDS
    counting: asyncio.Lock = field(default_factory=asyncio.Lock)


class Backlog:
    def __init__(self, database: Database, most: int) -> None:
        self._database = database
        self._most = most
        self._tallies: dict[str | None, _Tally] = defaultdict(_Tally)

    @asynccontextmanager
    async def room_for_one(self, tenant: str | None) -> AsyncIterator[None]:
        """Start an execution inside this block. Enter it with no database connection in hand."""
        tally = self._tallies[tenant]
        most = self._most if tenant else _OPERATORS_FACTOR * self._most
        if time.monotonic() - tally.counted_at >= _RECOUNT_SECONDS:
            await self._recount(tally, tenant, most)
        if tally.unfinished + tally.starting >= most:
            whose = f"the tenant {tenant}" if tenant else "the operator"
            raise Overloaded(f"{whose} has {most:,} unfinished executions, which is the limit")
        tally.starting += 1
        try:
            yield
            tally.unfinished += 1
            tally.started += 1
        finally:
            tally.starting -= 1

    async def _recount(self, tally: _Tally, tenant: str | None, most: int) -> None:
        async with tally.counting:
            if time.monotonic() - tally.counted_at >= _RECOUNT_SECONDS:
                before = tally.started
                found = await self._database.value(_SQL["count_unfinished"], tenant or "", most)
                # What was committed during the count may be counted twice, but is never missed.
                tally.unfinished = found + tally.started - before
                tally.counted_at = time.monotonic()

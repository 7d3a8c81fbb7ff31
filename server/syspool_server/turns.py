"""Each namespace's share of a pool: how many of its executions may run at once.

A command that finds its share full is deferred. It then waits in Postgres, not in the pool's
queue, so it is in nobody's way, and is notified again when one of the others ends.
"""

from collections.abc import Iterable

from syspool_protocol import wire
from syspool_server.database import Connection, load_queries
from syspool_server.history import Command
from syspool_server.reaper import notify_pool
from syspool_server.services import Services

_SQL = load_queries("turns")


class Turns:
    """Gives pending commands their turns, within one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._running: dict[tuple[str, str], int] = {}  # in each share that has been locked
        self._notes: list[tuple[int, int | None, bool]] = []

    @staticmethod
    def in_order(commands: Iterable[Command]) -> list[Command]:
        """Shares are locked in this order, so that no two transactions wait for each other."""
        return sorted(commands, key=lambda each: (each.pool, each.namespace, each.execution_id))

    async def take(self, command: Command, concurrency: wire.Concurrency | None) -> bool:
        """Whether the command may start now. If it may not, `save` defers it."""
        is_tenant = command.tenant is not None
        most = concurrency.of(command.namespace, is_tenant=is_tenant) if concurrency else None
        has_room = most is None or await self._take_room((command.pool, command.namespace), most)
        if most is not None or command.most_at_once is not None:
            self._notes.append((command.event_id, most, not has_room))
        return has_room

    async def save(self) -> None:
        if self._notes:
            await self._connection.executemany(_SQL["note_share"], self._notes)

    async def _take_room(self, share: tuple[str, str], most: int) -> bool:
        if share not in self._running:
            await self._connection.execute(_SQL["lock_share"], *share)
            self._running[share] = await self._connection.fetchval(_SQL["count_running"], *share)
        if self._running[share] >= most:
            return False
        self._running[share] += 1
        return True


async def call_up(services: Services, pool: str, namespace: str) -> None:
    """Notify the pool of as many deferred commands as the share has room for."""
    rows = await services.database.fetch(_SQL["call_up"], pool, namespace)
    for row in sorted(rows, key=lambda row: row["execution_id"]):
        await notify_pool(services, pool, wire.Notification(**row))


async def call_up_all(services: Services) -> None:
    """For the room that no report told of: a lapsed claim, a cancellation, a server that died."""
    for pool, namespace in await services.database.fetch(_SQL["shares_with_deferred"]):
        await call_up(services, pool, namespace)

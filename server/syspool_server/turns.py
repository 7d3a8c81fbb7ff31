"""Each namespace's share of a pool: how many of its executions may run at once.

A command that finds its share full is deferred. It then waits in Postgres, not in the pool's
queue, so it is in nobody's way, and is notified again when one of the others ends.
"""

from syspool_protocol import wire
from syspool_server.database import Connection, load_queries
from syspool_server.history import Command
from syspool_server.reaper import notify_pool
from syspool_server.services import Services

_SQL = load_queries("turns")


async def take_turn(
    connection: Connection, command: Command, concurrency: wire.Concurrency | None
) -> bool:
    """Whether a pending command may start now. If it may not, it has been deferred."""
    most = concurrency and concurrency.of(command.namespace, is_tenant=command.tenant is not None)
    if most is None and command.most_at_once is None:
        return True
    has_room = True
    if most is not None:
        await connection.execute(_SQL["lock_share"], command.pool, command.namespace)
        running = await connection.fetchval(_SQL["count_running"], command.pool, command.namespace)
        has_room = running < most
    await connection.execute(_SQL["note_share"], command.event_id, most, not has_room)
    return has_room


async def call_up(services: Services, pool: str, namespace: str) -> None:
    """Notify the pool of as many deferred commands as the share has room for."""
    rows = await services.database.fetch(_SQL["call_up"], pool, namespace)
    for row in sorted(rows, key=lambda row: row["execution_id"]):
        await notify_pool(services, pool, wire.Notification(**row))


async def call_up_all(services: Services) -> None:
    """For the room that no report told of: a lapsed claim, a cancellation, a server that died."""
    for pool, namespace in await services.database.fetch(_SQL["shares_with_deferred"]):
        await call_up(services, pool, namespace)

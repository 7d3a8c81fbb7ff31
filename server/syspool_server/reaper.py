"""Sees to it that every command reaches a worker, and that every execution ends.

Postgres is the record of what is to be done; a notification is only a hint, and can be lost with
NATS's store, with a server that dies after its commit, or with the worker that took it.
"""

import asyncio
from contextlib import suppress
from datetime import timedelta

from syspool_protocol import wire
from syspool_protocol.logs import get_logger
from syspool_server.database import Connection, load_queries
from syspool_server.errors import BrokerUnavailable, DatabaseUnavailable
from syspool_server.history import Command, Ending, Happening, History
from syspool_server.notification_spans import span_for
from syspool_server.services import Services

log = get_logger(__name__)
_SQL = load_queries("commands")

MAX_ATTEMPTS = 3
_CLAIM_PATIENCE = timedelta(seconds=5)  # from a notification's delivery to its claim


async def notify_pool(
    services: Services, pool: str, notification: wire.Notification, *, is_first: bool = False
) -> None:
    """Send a notification now, or leave it owed. The command is safe either way."""
    try:
        with await span_for(services.database, pool, notification, is_first):
            await services.broker.notify(pool, notification)
    except BrokerUnavailable:
        with suppress(DatabaseUnavailable):
            await services.database.fetch(_SQL["owe_notification"], notification.event_id)


async def resend_notifications(services: Services) -> None:
    """Notify of waiting commands whose notification is owed or lost. A long queue is left alone."""
    for pool in services.settings.pools:
        if not await services.database.value(_SQL["any_waiting"], pool):
            continue
        dry = await services.broker.queue_is_dry(pool)
        rows = await services.database.fetch(_SQL["take_unnotified"], pool, dry, _CLAIM_PATIENCE)
        if rows:
            log.info("notifying_again", pool=pool, commands=len(rows))
        notifications = [wire.Notification(**row) for row in sorted(rows, key=lambda row: row[0])]
        await asyncio.gather(*(notify_pool(services, pool, each) for each in notifications))


async def reap_lapsed_claims(services: Services) -> None:
    """Offer the commands of silent workers again, or fail those that have had all their tries."""
    async with services.database.transaction() as connection:
        for row in await connection.fetch(_SQL["lock_lapsed"]):
            command = Command(**row)
            services.metrics.claims_lapsed.inc()
            log.warning(
                "claim_lapsed",
                execution_id=str(command.execution_id),
                worker_id=command.worker_id,
                attempt=command.attempt,
            )
            if command.attempt < MAX_ATTEMPTS:
                await connection.execute(_SQL["offer_again"], command.event_id)
            else:
                await _give_up(connection, services.shard_count, command)


async def _give_up(connection: Connection, shard_count: int, command: Command) -> None:
    error = (
        f"gave up after {command.attempt} attempts: each time, the worker died or fell silent "
        f"before it reported (the last was '{command.worker_id}')"
    )
    history = History.of(connection, shard_count, command)
    ids = await history.add(
        Happening(wire.COMMAND_FAILED, result={"status": "FAILED"}, error=error),
        Happening("playbook.failed", result={"status": "FAILED"}, error=error),
    )
    await history.end(Ending("FAILED", error=error), ids[-1])
    # If the last worker wakes up, its report must be refused rather than taken for a repeat.
    await connection.execute(_SQL["disown"], command.event_id)

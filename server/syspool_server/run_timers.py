"""Sees to it that every signal of a run gets a drive: when its time comes, and again if need be."""

import asyncio
from collections.abc import Iterable
from datetime import timedelta

from syspool_protocol import subjects
from syspool_server.database import load_queries
from syspool_server.reaper import notify_pool
from syspool_server.run_store import drive_notification
from syspool_server.services import Services

_SQL = load_queries("runs")

_LONGEST_WAIT_MS = 1000
# A drive takes milliseconds, and one too many does no harm. But while the pool has a queue, the
# first is most likely still in it.
_PATIENCE = timedelta(seconds=2)
_PATIENCE_WITH_A_QUEUE = timedelta(minutes=1)


async def ask_for_drives(services: Services, run_ids: Iterable[int]) -> None:
    notifications = map(drive_notification, dict.fromkeys(run_ids))
    await asyncio.gather(*(notify_pool(services, subjects.SYSTEM_POOL, n) for n in notifications))


async def ring_next_timer(services: Services) -> None:
    """Wait for the earliest timer, or until another is set, and notify of those that are due."""
    [(due_at, seconds)] = await services.database.fetch(_SQL["next_timer"])

    async def changed() -> bool | None:
        return await services.database.value(_SQL["next_timer"]) != due_at or None

    if due_at is None or seconds > 0:
        wait_ms = _LONGEST_WAIT_MS if due_at is None else min(_LONGEST_WAIT_MS, int(seconds * 1000))
        await services.wakeups.poll("timers", wait_ms, changed)
    else:
        rows = await services.database.fetch(_SQL["take_due_timers"])
        await ask_for_drives(services, (row["run_id"] for row in rows))


async def resend_drives(services: Services) -> None:
    """For a notification that was lost, a worker that died, or an orchestrator that failed."""
    if not await services.database.value(_SQL["any_unanswered"], _PATIENCE):
        return
    is_dry = await services.broker.queue_is_dry(subjects.SYSTEM_POOL)
    patience = _PATIENCE if is_dry else _PATIENCE_WITH_A_QUEUE
    rows = await services.database.fetch(_SQL["take_unanswered"], patience)
    await ask_for_drives(services, (row["run_id"] for row in rows))

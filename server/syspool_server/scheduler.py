"""Fires schedules. Every replica does, and with no tick to start it only reads.

An execution is created in the transaction that moves its schedule on. So a tick starts one run,
whichever replica gets there first and wherever a replica dies.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress
from datetime import datetime

from syspool_protocol import wire
from syspool_protocol.logs import get_logger
from syspool_server import access, entries
from syspool_server.callers import Caller
from syspool_server.database import Connection, load_queries
from syspool_server.errors import DatabaseUnavailable, Refusal
from syspool_server.schedules import Standing
from syspool_server.services import Services
from syspool_server.starting import Order, start_execution
from syspool_server.storable import storable_text

log = get_logger(__name__)
_SQL = load_queries("schedules")
_CONDITIONS = load_queries("conditions")

MOST_RUNNING_FOR_A_TENANT = 20
_POLL_SECONDS = 1.0


class Scheduler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._database = services.database
        # Midnight must not take all of the server's connections.
        self._connections = asyncio.Semaphore(2)

    async def run(self) -> None:
        """Each owner has a task of its own, as a tenant's `system/dispatch` may be slow."""
        tasks: dict[str | None, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                pause = _POLL_SECONDS
                with suppress(DatabaseUnavailable):  # the other chores log an outage
                    looked_at = await self._database.value(_SQL["now"])
                    tasks = {owner: task for owner, task in tasks.items() if not task.done()}
                    for owner, due in (await self._due_by_owner()).items():
                        if owner not in tasks:
                            tasks[owner] = group.create_task(self._tend_all(due))
                    seconds = await self._database.value(_SQL["seconds_to_next"], looked_at)
                    pause = pause if seconds is None else min(pause, seconds)
                await asyncio.sleep(max(pause, 0.01))

    async def _due_by_owner(self) -> dict[str | None, list[Standing]]:
        due = defaultdict(list)
        for row in await self._database.fetch(_SQL["due"], MOST_RUNNING_FOR_A_TENANT):
            due[row["tenant"]].append(Standing(**row))
        return due

    async def _tend_all(self, due: list[Standing]) -> None:
        """Go round until none is due, so that a schedule that is slightly late catches up."""
        with suppress(DatabaseUnavailable):
            while due:
                due = [moved for standing in due if (moved := await self._tend(standing))]

    async def _tend(self, seen: Standing) -> Standing | None:
        """Return the schedule as it now stands, if it has moved."""
        try:
            if seen.changed_at is not None:
                return await self._move(seen, seen.tick_after(seen.changed_at))
            return None if seen.must_wait else await self._take_tick(seen)
        except ValueError as error:  # it has no more ticks, until a new version comes
            log.warning("schedule_unreadable", path=seen.path, error=str(error))
            await self._move(seen, None, fault=str(error))
        except DatabaseUnavailable:
            raise
        except Refusal as refusal:  # the tick stays due
            if (fault := storable_text(str(refusal))) != seen.fault:
                log.warning("schedule_refused", path=seen.path, error=fault)
            await self._database.fetch(_SQL["note_fault"], seen.path, seen.catalog_id, fault)
        return None

    async def _take_tick(self, seen: Standing) -> Standing | None:
        assert seen.next_tick is not None
        async with self._connections, self._database.connection() as connection:
            if not await _may_start(connection, seen):
                return None
            entry = await entries.resolve(connection, wire.EntryRequest(catalog_id=seen.catalog_id))
        following = seen.tick_after(seen.now if seen.is_behind else seen.next_tick)
        if seen.skips_tick:
            moved = await self._move(seen, following)
        else:
            moved = await self._fire(seen, entry, seen.next_tick, following)
        if moved and seen.is_behind and seen.schedule.when is None:
            since = seen.next_tick.isoformat()
            log.warning("ticks_missed", path=seen.path, since=since, skipped=seen.skips_tick)
        return moved

    async def _move(
        self, seen: Standing, tick: datetime | None, fault: str | None = None
    ) -> Standing | None:
        async with self._connections, self._database.transaction() as connection:
            if await _lock(connection, seen) is None:
                return None
            await connection.execute(_SQL["move"], seen.path, tick, fault)
            return await _read(connection, seen.path)

    async def _fire(
        self, seen: Standing, entry: entries.Entry, tick: datetime, following: datetime | None
    ) -> Standing | None:
        services, caller = self._services, Caller(entry.tenant, "schedule")
        pool = await access.choose_pool(services, caller, entry)
        async with self._connections, self._database.transaction() as connection:
            standing = await _lock(connection, seen)
            if standing is None or not await _may_start(connection, standing):
                return None
            scheduled_at = tick.strftime("%Y-%m-%dT%H:%M:%SZ")
            payload = await connection.fetchval(_SQL["payload"], entry.catalog_id, scheduled_at)
            order = Order(entry, payload, caller, pool)
            started = await start_execution(connection, services, order)
            runs = [started.execution_id, *standing.running]
            await connection.execute(
                _SQL["note_run"], seen.path, tick, runs, standing.failures_in_a_row
            )
            await connection.execute(_SQL["move"], seen.path, following, None)
            moved = await _read(connection, seen.path)
        await started.notify(services)
        return moved


async def _lock(connection: Connection, seen: Standing) -> Standing | None:
    """None if another replica is at it, or has moved it, or a new version has come."""
    if not await connection.fetchval(_SQL["lock"], seen.path, seen.tenant):
        return None
    standing = await _read(connection, seen.path)
    return standing if _position(standing) == _position(seen) else None


def _position(standing: Standing) -> tuple[object, ...]:
    return standing.catalog_id, standing.changed_at, standing.next_tick


async def _read(connection: Connection, path: str) -> Standing:
    [row] = await connection.fetch(_SQL["get"], path)
    return Standing(**row)


async def _may_start(connection: Connection, standing: Standing) -> bool:
    if standing.tenant is not None:
        running = await connection.fetchval(_SQL["running_for_tenant"], standing.tenant)
        return bool(running < MOST_RUNNING_FOR_A_TENANT)
    when = standing.schedule.when
    return when is None or bool(await connection.fetchval(_CONDITIONS[when]))

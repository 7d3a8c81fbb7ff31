"""The server's periodic chores. Every replica does them, and with nothing to do they only read."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from syspool_protocol.logs import get_logger
from syspool_server import (
    bootstrap,
    config_notices,
    flow_repair,
    incidents,
    outbox,
    reaper,
    run_timers,
    turns,
)
from syspool_server.errors import BrokerUnavailable, DatabaseUnavailable
from syspool_server.projection import settle_shard_count
from syspool_server.services import Services
from syspool_server.sleeping_pools import SleepingPools

log = get_logger(__name__)

_PERIOD_SECONDS = 1
_FLOWS_PERIOD_SECONDS = 2
_TIMER_GRAIN_SECONDS = 0.002


async def tend_broker(services: Services) -> None:
    """Keep streams and consumers in place, and the pools notified."""

    async def chore() -> None:
        await settle_topology(services)
        await reaper.resend_notifications(services)
        await run_timers.resend_drives(services)
        await config_notices.announce(services)
        await bootstrap.summon_worker(services)
        await turns.call_up_all(services)

    await _repeat("broker", chore)


async def tend_database(services: Services) -> None:
    """Reap lapsed claims, track incidents and fold the tally, whether or not NATS is up."""
    reachable_since = time.monotonic()

    async def chore() -> None:
        nonlocal reachable_since
        try:
            await outbox.fold_tally(services.database)
            await incidents.track(services.database)
        except DatabaseUnavailable:
            reachable_since = time.monotonic()
            raise
        # While the server or Postgres was away, live workers could not renew their leases.
        if time.monotonic() - reachable_since > services.settings.command_lease_seconds / 2:
            await reaper.reap_lapsed_claims(services)

    await _repeat("database", chore)


async def tend_flows(services: Services) -> None:
    """Have the flows repaired if their records and the broker disagree."""
    await _repeat("flows", partial(flow_repair.start_if_needed, services), _FLOWS_PERIOD_SECONDS)


async def tend_sleeping_pools(services: Services) -> None:
    """Wake a pool at zero for the work that its autoscaler cannot see."""
    await _repeat("sleeping_pools", SleepingPools(services).wake_those_with_work)


async def tend_timers(services: Services) -> None:
    """Wake the runs that wait for a gate's next check or a task's next try."""
    await _repeat("timers", partial(run_timers.ring_next_timer, services), _TIMER_GRAIN_SECONDS)


async def settle_topology(services: Services) -> None:
    """Agree on the number of shards with the other replicas, then create what NATS lacks."""
    at_least = max(services.shard_count, services.settings.projector_shards)
    async with services.database.connection() as connection:
        services.shard_count = await settle_shard_count(connection, at_least)
    services.shard_count = await services.broker.ensure_topology(services.shard_count)


async def _repeat(
    name: str, chore: Callable[[], Awaitable[None]], period: float = _PERIOD_SECONDS
) -> None:
    """Outages are logged when they begin and end. Any other error stops the server."""
    failing = False
    while True:
        try:
            await chore()
        except (BrokerUnavailable, DatabaseUnavailable) as error:
            if not failing:
                log.warning("upkeep_failing", task=name, error=str(error))
            failing = True
        else:
            if failing:
                log.info("upkeep_recovered", task=name)
            failing = False
        await asyncio.sleep(max(period, _PERIOD_SECONDS) if failing else period)

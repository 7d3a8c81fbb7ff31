"""Work that neither of KEDA's triggers sees. The flows' side is in tests/integration/flows."""

import pytest

from syspool_protocol import subjects
from syspool_server import sleeping_pools, upkeep
from tests.support.waiting import async_wait_until


@pytest.fixture
async def look(start, monkeypatch):
    """The test makes the server's rounds itself, and a pool is asleep as soon as it is silent."""
    found = []

    async def hand_over(services):
        found.append(sleeping_pools.SleepingPools(services))

    monkeypatch.setattr(upkeep, "tend_sleeping_pools", hand_over)
    monkeypatch.setattr(sleeping_pools, "ASLEEP_AFTER_SECONDS", 0)
    await start(projector_shards=2)
    return found[0].wake_those_with_work


async def test_unprojected_events_wake_a_pool_that_has_no_worker(look, broker):
    jetstream = broker.jetstream()
    commands = await jetstream.pull_subscribe_bind("noetl_worker_pool_system", "NOETL_COMMANDS")

    async def wake_ups():
        await look()
        return (await jetstream.stream_info(subjects.COMMANDS_STREAM)).state.messages

    async def take_event(shard):
        name = subjects.projector_consumer_name(shard)
        [event] = await (await jetstream.pull_subscribe_bind(name, "NOETL_EVENTS")).fetch(1, 60)
        return event

    async def take_wake_up():
        await (await commands.fetch(1, 60))[0].ack_sync(60)

    async def is_pulling():
        return (await commands.consumer_info()).num_waiting

    assert await wake_ups() == 0
    await jetstream.publish("noetl.events.shop.default.1.1", b"{}")
    assert [await wake_ups(), await wake_ups()] == [1, 1]

    # The worker that came for it dies with the event in hand, in the second shard.
    await take_wake_up()
    await (await take_event(0)).ack_sync(60)
    in_hand = await take_event(1)
    assert await wake_ups() == 2

    await take_wake_up()
    await in_hand.ack_sync(60)
    assert await wake_ups() == 2

    # A pool that has a worker needs no waking.
    pull = "$JS.API.CONSUMER.MSG.NEXT.NOETL_COMMANDS.noetl_worker_pool_system"
    await broker.publish(pull, b"1", (await broker.subscribe(broker.new_inbox())).subject)
    await async_wait_until(is_pulling)
    await jetstream.publish("noetl.events.shop.default.2.0", b"{}")
    assert await wake_ups() == 2

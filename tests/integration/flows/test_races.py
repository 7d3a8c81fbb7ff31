"""Starts and stops that stall, die or come twice, at each of their effects in turn."""

import asyncio
import itertools

import pytest

from syspool_protocol.queues import Queue
from tests.support.flows import blueprint

pytestmark = pytest.mark.asyncio(loop_scope="module")

LITERAL, SHARED = "flow:tg:literal", "flow:tg:shared:a"
# The subscription is to the literal queue, where one that was left behind would show.
PLAN = {
    "flow": {
        "work:{id}": {
            "playbook": "races/work",
            "input": LITERAL,
            "output": "flow:tg:shared:{workspace}",
        }
    }
}


async def each_stall(rig, verb, flow_id, *, running=()):
    """From a clean slate each time, an order and its delivery, stalled one effect later."""
    await rig.register("races/work", "{kind: noop}")
    for at in itertools.count():
        await rig.clear()
        await rig.put("a", PLAN)
        for other in running:
            await rig.run("start", "a", other)
        order = await rig.order(verb, "a", flow_id)
        stalled = await order.deliver_until(at)
        if stalled is None:
            assert at >= 5, "the playbook's effects were not seen"
            return
        print("stalled at effect", at)
        yield order, stalled


async def assert_only_running(rig, *flow_ids):
    assert await rig.flows() == {f"a/{flow_id}": "running" for flow_id in flow_ids}
    assert set(await rig.queues()) | {LITERAL} == ({LITERAL, SHARED} if flow_ids else {LITERAL})
    assert await rig.subscriptions() == len(flow_ids)
    assert set(await rig.config("a")) == {
        f"{type_}/{flow_id}" for flow_id in flow_ids for type_ in ("flow", "processor:work")
    }


async def test_a_killed_start_is_finished_by_its_redelivery_though_its_blueprint_has_gone(rig):
    async for order, stalled in each_stall(rig, "start", "1"):
        await stalled.kill()
        if await rig.flows():
            await rig.server.post("blueprints/delete", workspace="a", name="plan")
        assert (await order.deliver()).ok
        await assert_only_running(rig, "1")


async def test_a_start_that_is_given_up_leaves_no_orphan_even_if_its_worker_wakes(rig):
    async for order, stalled in each_stall(rig, "start", "1"):
        await order.end()
        await rig.run("repair")
        await assert_only_running(rig)
        assert not (await stalled.resume()).ok
        await assert_only_running(rig)


async def test_what_a_stale_worker_makes_just_before_it_dies_is_swept(rig):
    await rig.put("a", blueprint("flow:tg:shared:{workspace}"))
    order = await rig.order("start", "a", "1")
    late = asyncio.Event()

    async def create_late_and_die(effect):
        if effect == "create":
            await order.end()
            await rig.run("repair")
        elif effect == "activate":
            late.set()
            await asyncio.Event().wait()

    delivery = asyncio.create_task(order.deliver(create_late_and_die))
    await late.wait()
    delivery.cancel()
    assert (await rig.queues(), await rig.flows()) == ([SHARED], {})
    await rig.run("repair")
    assert await rig.queues() == []


async def test_a_killed_stop_is_resumed_by_the_repair(rig):
    async for order, stalled in each_stall(rig, "stop", "1", running="1"):
        await stalled.kill()
        had_begun = await rig.flows() != {"a/1": "running"}
        await order.end()
        await rig.run("repair")
        await assert_only_running(rig, *([] if had_begun else ["1"]))


async def test_the_repair_leaves_a_start_that_is_only_slow(rig):
    async for _, stalled in each_stall(rig, "start", "1"):
        await rig.run("repair")
        assert (await stalled.resume()).ok
        await assert_only_running(rig, "1")


async def test_a_start_during_a_stop_keeps_their_shared_queue(rig):
    async for _, stop in each_stall(rig, "stop", "1", running="1"):
        await rig.run("start", "a", "2")
        await rig.backend.send(Queue(SHARED), b"for the new flow", {})
        assert (await stop.resume()).ok
        await assert_only_running(rig, "2")
        stream = await rig.backend.stream_of(Queue(SHARED))
        assert (await rig.broker.jetstream().stream_info(stream)).state.messages == 1
        await rig.run("stop", "a", "2")
        await assert_only_running(rig)


async def test_a_stop_during_a_start_leaves_their_shared_queue(rig):
    async for _, start in each_stall(rig, "start", "2", running="1"):
        await rig.run("stop", "a", "1")
        assert (await start.resume()).ok
        await assert_only_running(rig, "2")
        await rig.run("stop", "a", "2")
        await assert_only_running(rig)


async def test_of_two_stops_at_once_one_deletes_their_shared_queue(rig):
    async for _, stop in each_stall(rig, "stop", "1", running="12"):
        await rig.run("stop", "a", "2")
        assert (await stop.resume()).ok
        await assert_only_running(rig)


async def test_a_stale_stop_cannot_touch_the_next_flow_with_its_id(rig):
    async for order, stale in each_stall(rig, "stop", "1", running="1"):
        assert (await order.deliver()).ok
        await rig.run("start", "a", "1")
        assert (await stale.resume()).ok
        await assert_only_running(rig, "1")


async def test_a_stale_start_cannot_bring_back_a_flow_that_was_stopped(rig):
    async for order, stale in each_stall(rig, "start", "1"):
        assert (await order.deliver()).ok
        await rig.run("stop", "a", "1")
        assert not (await stale.resume()).ok
        await assert_only_running(rig)


async def test_a_stale_start_cannot_undo_the_next_flow_with_its_id(rig):
    async for order, stale in each_stall(rig, "start", "1"):
        assert (await order.deliver()).ok
        await rig.run("stop", "a", "1")
        await rig.run("start", "a", "1")
        assert not (await stale.resume()).ok
        await assert_only_running(rig, "1")


async def test_of_several_starts_of_one_id_one_succeeds(rig):
    await rig.register("races/work", "{kind: noop}")
    await rig.put("a", PLAN)
    endings = await asyncio.gather(*(rig.attempt("start", "a", "1") for _ in range(5)))
    assert sorted(ended.ok for ended in endings) == [False] * 4 + [True]
    await assert_only_running(rig, "1")

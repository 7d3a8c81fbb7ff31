"""Starts, stops and repairs of flows that share queues, in random orders of their effects."""

import asyncio
import random

import pytest

from tests.support.flow_rig import rig, shared_rig

__all__ = ["rig", "shared_rig"]

SHARED = "flow:tg:shared:{workspace}"
PLAN = {
    "class": {"all:{class}": {"playbook": "soak/work", "input": SHARED}},
    "flow": {"one:{id}": {"playbook": "soak/work", "input": SHARED, "output": SHARED + ":{id}"}},
}


@pytest.mark.asyncio(loop_scope="module")
@pytest.mark.parametrize("seed", range(60))
async def test_the_broker_ends_up_with_just_what_the_running_flows_need(rig, seed):
    chance = random.Random(seed)
    await rig.register("soak/work", "{kind: noop}")
    await rig.put("a", PLAN)
    await rig.run("start", "a", "1")

    async def dawdle(effect):
        await asyncio.sleep(chance.choice([0, 0, 0.005, 0.02, 0.1]))

    async def act():
        for _ in range(3):
            verb = chance.choice(["start", "start", "stop", "stop", "repair"])
            order = await rig.order(verb, "a", chance.choice("12"))
            copies = [
                asyncio.create_task(order.deliver(dawdle)) for _ in range(chance.choice([1, 2]))
            ]
            await asyncio.wait(copies, timeout=chance.choice([None, None, chance.uniform(0, 0.3)]))
            await order.end()
            # What is unfinished is killed, or goes on as a stale worker would.
            for copy in copies:
                if chance.random() < 0.5:
                    copy.cancel()
            deliveries.extend(copies)

    deliveries = []
    await asyncio.gather(act(), act(), act())
    await asyncio.wait(deliveries)

    def needed(flows):
        ids = [name.removeprefix("a/") for name, status in flows.items() if status == "running"]
        return sorted(["flow:tg:shared:a"] * bool(ids) + [f"flow:tg:shared:a:{i}" for i in ids])

    # Before any repair: nothing that a running flow needs has been deleted.
    assert set(needed(await rig.flows())) <= set(await rig.queues())
    await rig.run("repair")
    flows = await rig.flows()
    assert set(flows.values()) <= {"running"}
    assert await rig.queues() == needed(flows)
    assert await rig.subscriptions() == len(flows) + bool(flows)
    for name in flows:
        await rig.run("stop", *name.split("/"))
    assert await rig.queues() == []

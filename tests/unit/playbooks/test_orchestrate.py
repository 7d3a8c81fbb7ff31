"""What `system/orchestrate` decides, against the store of `dag run`, with no task really run."""

import json
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.compositions import NOOP, after, composition, task
from tests.support.dag_properties import check_run, graphs
from tests.support.dag_stores import InMemory, decide, drive_until_quiet

NOT_YET = {"report": {"holds": False, "why": "not yet", "code": None}}


async def started(*arguments, **top):
    store = InMemory()
    await store.start(composition(*arguments, **top))
    return store


def names(calls):
    return [call.name for call in calls]


async def now_of(store):
    return json.loads((await store.show()).payload_json)["now"]


@settings(max_examples=80, deadline=None)
@given(graphs(), st.integers())
async def test_random_runs_keep_order_and_limits_and_end(graph, seed):
    await check_run(graph, InMemory(), Random(seed))


async def test_independent_formulas_pass_one_that_waits_to_run_alone():
    formulas = {name: [task("t"), task("u")] for name in ("a", "lone", "b")}
    store = await started(formulas, {"lone": {"parallel": False}})
    calls = await drive_until_quiet(store)
    assert names(calls) == ["a::t", "a::u", "b::t", "b::u"]
    for call in calls:
        assert await drive_until_quiet(store) == []
        await store.end(call)
    assert names(await drive_until_quiet(store)) == ["lone::t", "lone::u"]


async def test_retries_wait_ever_longer_and_hold_no_slot():
    tasks = [task("flaky", retries=3, retry_delay_seconds=100), task("other")]
    store = await started({"f": tasks}, max_parallel_tasks=1)
    [call] = await drive_until_quiet(store)
    await store.end(call, error="no")
    [other] = await drive_until_quiet(store)
    await store.end(other)
    times = []
    for _ in range(3):
        assert await drive_until_quiet(store) == []
        await store.ring_timers()
        times.append(await now_of(store))
        [call] = await drive_until_quiet(store)
        await store.end(call, error="no")
    await drive_until_quiet(store)
    assert times == [100, 300, 600]
    statuses = {"f::flaky": "failed", "f::other": "completed"}
    assert await store.verdict() == (statuses, "f::flaky failed: no")


async def test_a_gate_is_checked_until_its_time_is_up():
    gate = {"tool": NOOP, "interval_seconds": 4, "timeout_seconds": 10}
    store = await started({"a": [task("t")], "b": [task("t")]}, {"b": after("a", health_gate=gate)})
    await store.end(*await drive_until_quiet(store))
    allowed = []
    while calls := await drive_until_quiet(store):
        allowed.append(calls[0].call.timeout)
        await store.end(*calls, NOT_YET)
        await drive_until_quiet(store)
        await store.ring_timers()
    assert allowed == [10, 6, 2, 1]
    assert await store.verdict() == (
        {"a::t": "completed", "b::health-gate": "failed", "b::t": "skipped"},
        "b::health-gate failed: timed out after 10 s; at the last check, not yet",
    )


async def test_fail_fast_lets_running_tasks_finish_and_ends_every_wait():
    formulas = {
        "a": [task("breaks")],
        "b": [task("slow"), task("next", "slow")],
        "c": [task("flaky", retries=1, retry_delay_seconds=1000)],
        "handler": [task("t")],
    }
    store = await started(formulas, {"handler": after("a", "always")}, fail_fast=True)
    breaks, slow, flaky = await drive_until_quiet(store)
    for call in (flaky, breaks):
        await store.end(call, error="no")
        assert await drive_until_quiet(store) == []
    assert await store.verdict() is None
    await store.end(slow)
    assert await drive_until_quiet(store) == []
    statuses, error = await store.verdict()
    assert list(statuses.values()) == ["failed", "completed", "skipped", "failed", "skipped"]
    assert error == "a::breaks failed: no (and 1 more)"


async def test_a_wide_start_is_spread_over_drives():
    store = await started({"f": [task(f"t{n}") for n in range(300)]}, max_parallel_tasks=280)
    sizes = []
    while (drive := await store.show()).signal_ids:
        await store.apply(drive, decide(drive))
        sizes.append(len(await store.dispatched()))
    assert (max(sizes), sum(sizes)) == (128, 280)


def chain(size):
    return {"f": [task(f"t{n}", *[f"t{n - 1}"][:n]) for n in range(size)]}, {}


def fan(size):
    return {
        "a": [task(f"t{n}") for n in range(size // 2)],
        "b": [task(f"t{n}") for n in range(size // 2)],
    }, {"b": after("a")}


def many_formulas(size):
    entries = {f"f{n}": after("f0", parallel=n % 50 > 0) for n in range(1, size)}
    return {f"f{n}": [task("t")] for n in range(size)}, entries


@pytest.mark.parametrize("shape", [chain, fan, many_formulas])
async def test_what_drives_read_grows_no_faster_than_the_run(shape):
    async def bytes_shown(size):
        store, shown, in_flight = await started(*shape(size)), 0, []
        while await store.verdict() is None:
            if not (drive := await store.show()).signal_ids:
                await store.end(in_flight.pop(0))
                continue
            shown += len(drive.payload_json)
            await store.apply(drive, decide(drive))
            in_flight += await store.dispatched()
        return shown

    assert await bytes_shown(400) < 5 * await bytes_shown(100)


async def test_a_failure_skips_a_long_chain():
    store = await started(*chain(1500))
    await store.end(*await drive_until_quiet(store), error="no")
    assert await drive_until_quiet(store) == []
    statuses, _ = await store.verdict()
    assert list(statuses.values()) == ["failed"] + ["skipped"] * 1499

"""Runs in Postgres. The test plays both pools, with the real orchestrator."""

import asyncio
import json
from dataclasses import replace
from random import Random

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from nats.js.errors import NotFoundError

from syspool_protocol import subjects
from tests.support.compositions import NOOP, after, composition, gives, task
from tests.support.control_plane import playbook
from tests.support.dag_properties import Trial, check_run, graphs, piece_of
from tests.support.dag_stores import InMemory, InPostgres, decide, drive_until_quiet
from tests.support.tenants import refusal_of
from tests.support.waiting import async_wait_until

CHAIN = composition({"f": [task("a"), task("b", "a"), task("c", "b")]})
RUN_TABLES = ("command", "run_signal", "run_call")


@pytest.fixture
def store(server):
    return InPostgres(server)


async def count(server, *tables):
    return [await server.sql.fetchval(f"select count(*) from noetl.{each}") for each in tables]


async def sent(broker, pool):
    info = await broker.jetstream().consumer_info(
        subjects.COMMANDS_STREAM, subjects.command_consumer_name(pool)
    )
    return info.num_pending


@settings(
    max_examples=10,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(graph=graphs(), seed=st.integers())
async def test_random_runs_keep_order_and_limits_and_retry_only_what_they_must(
    server, store, graph, seed
):
    first = await check_run(graph, store, Random(seed))
    assert await count(server, *RUN_TABLES) == [0, 0, 0]
    before, error = await store.verdict()
    if error is None:
        return
    await store.retry()
    second = Trial(graph, store, Random(seed), is_mended=True)
    statuses = await second.run()
    mended = {
        id_: replace(
            formula,
            gate=None if formula.gate is None else True,
            tasks={name: replace(each, failures=0) for name, each in formula.tasks.items()},
        )
        for id_, formula in graph.formulas.items()
    }
    assert statuses == replace(graph, formulas=mended).expected()
    again = {each.name for each in second.calls}
    for name, upstream in graph.upstream().items():
        if statuses[name] == "completed":
            assert (name in again) == (before[name] != "completed" or bool(upstream & again)), name
    done = {piece_of(c)[:3] for c in first.calls if c.call.part == "item" and c.call.number > 0}
    for each in second.calls:
        assert piece_of(each)[:3] not in done or graph.upstream()[each.name] & again


async def test_both_stores_give_a_call_the_same_payload(store):
    tasks = [
        task("one"),
        task("broken"),
        task("unread"),
        task("many", "one", loop={"in": "{{ one }}", "iterator": "n"}),
        task(
            "last",
            "many",
            "unread",
            {"task": "broken", "condition": "failed"},
            tool=gives("{{ [one, broken, many] }}"),
        ),
    ]
    odd = ["\0\ud800", 2**70, {"a": [[]]}]
    page = {"report": {"count": 3, "is_last": True, "max_in_flight": 1}, "items": odd, "kept": {}}

    async def payloads(store):
        await store.start(composition({"f": tasks}))
        seen = []
        while calls := await drive_until_quiet(store):
            for call in calls:
                seen.append(call.payload | {"run_id": None})
                result = page if call.call.part == "page" else odd
                await store.end(call, result, "no" if call.name == "f::broken" else None)
        return seen

    seen = await payloads(store)
    assert seen == await payloads(InMemory())
    assert [json.loads(each["given"]) for each in seen[4:7]] == odd
    assert [each["upstream"] for each in seen[4:7]] == [[]] * 3  # only the listing reads `one`
    assert [len(each["results"]) for each in seen[-1]["upstream"]] == [1, 0, 3]


async def test_a_join_runs_once_when_all_branches_end_at_once_and_twice(server, store):
    branches = [f"b{n}" for n in range(8)]
    for _ in range(2):
        await store.start(composition({"f": [*map(task, branches), task("join", *branches)]}))
        calls = await drive_until_quiet(store)
        reports = await asyncio.gather(*map(store.end, calls * 2), return_exceptions=True)
        assert sum("already_terminal" in str(each) for each in reports) == len(calls)
        drive = await store.show()
        applied = await asyncio.gather(*(store.apply(drive, decide(drive)) for _ in range(50)))
        assert sum(applied) == 1
        [join] = await drive_until_quiet(store)
        assert join.name == "f::join"


async def test_drives_go_to_the_system_pool_and_leave_no_rows(server, store, broker):
    await store.start(CHAIN)
    assert await count(server, "command", "execution") == [0, 1]
    while calls := await drive_until_quiet(store):
        assert await count(server, "command") == [1]
        await store.end(*calls)
    assert await sent(broker, "shared") == 3
    assert await sent(broker, "system") >= 4
    assert await count(server, "execution", "run_value", *RUN_TABLES) == [4, 0, 0, 0, 0]
    assert await count(server, "outbox where payload::text like '%orchestrate%'") == [0]


async def test_a_drive_that_was_lost_is_sent_again(server, store, broker):
    await store.start(CHAIN)
    await broker.jetstream().purge_stream(subjects.COMMANDS_STREAM)
    await server.sql.execute("update noetl.run_signal set notified_at = now() - interval '10s'")
    await async_wait_until(lambda: sent(broker, "system"), "another drive")


async def test_the_server_wakes_a_run_that_waits(server, store, broker):
    await store.start(composition({"f": [task("a", retries=1, retry_delay_seconds=0.3)]}))
    await store.end(*await drive_until_quiet(store), error="no")
    drive, before = await store.show(), await sent(broker, "system")
    await store.apply(drive, decide(drive))
    assert await count(server, "command", "run_call") == [0, 0]

    async def is_woken():
        return await sent(broker, "system") > before

    await async_wait_until(is_woken, "a drive")
    [again] = await async_wait_until(lambda: drive_until_quiet(store), "the second try")
    assert again.call.attempt == 2


def with_a_call_twice(result_json):
    decisions = json.loads(result_json)
    return json.dumps(decisions | {"calls": decisions["calls"] * 2})


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda _: {"error": "version 2: boom"}, "version 2: boom"),
        (lambda _: {"result_json": '{"status": "ok"}'}, "it answered no decisions: nodes"),
        (lambda good: {"result_json": with_a_call_twice(good)}, "has one in flight"),
        (lambda good: {"result_json": good.replace("f::b", "\\u0000")}, "cannot be stored"),
    ],
)
async def test_a_broken_orchestrator_stalls_a_run_and_loses_nothing(server, store, spoil, reason):
    await store.start(CHAIN)
    await store.end(*await drive_until_quiet(store))
    drive = await store.show()
    assert await store.hand_in(drive, **spoil(decide(drive))) == "stalled"
    execution = await store.execution()
    assert execution["status"] == "RUNNING" and reason in execution["error"]
    assert reason in (await server.get(f"executions/{store.run_id}/tasks"))["stalled"]
    assert [call.name for call in await drive_until_quiet(store)] == ["f::b"]
    assert (await store.execution())["error"] is None


async def test_cancelling_ends_the_calls_and_turns_away_a_drive_under_way(server, store):
    await store.start(composition({"f": [task("a"), task("b", "a"), task("slow")]}))
    first, slow = await drive_until_quiet(store)
    await store.end(first)
    drive = await store.show()
    route = f"executions/{store.run_id}/cancel"
    assert (await server.post(route))["cancelled_executions"] == [str(store.run_id), str(slow.id)]
    assert (await server.post(route))["cancelled_executions"] == []
    assert not await store.apply(drive, decide(drive))
    statuses = {"f::a": "completed", "f::b": "skipped", "f::slow": "skipped"}
    assert await store.verdict() == (statuses, "cancelled by operator")
    assert await count(server, *RUN_TABLES) == [0, 0, 0]
    await store.retry()
    assert {call.name for call in await drive_until_quiet(store)} == {"f::slow", "f::b"}


async def test_cancelling_one_call_fails_its_task(server, store):
    await store.start(CHAIN)
    [call] = await drive_until_quiet(store)
    await server.post(f"executions/{call.id}/cancel")
    await drive_until_quiet(store)
    assert (await store.verdict())[1] == "f::a failed: cancelled by operator"


async def test_only_a_run_that_failed_is_retried_and_only_once(server, store):
    await server.post("catalog/register", content=playbook())
    plain = (await server.post("execute", path="shop/hello"))["execution_id"]
    assert "is not a run" in refusal_of(await server.try_post(f"executions/{plain}/retry"), 404)
    assert "is not a run" in refusal_of(
        await server.http.get(f"/api/executions/{plain}/tasks"), 404
    )
    await store.start(CHAIN)
    route = f"executions/{store.run_id}/retry"
    assert "is RUNNING" in refusal_of(await server.try_post(route), 409)
    await store.end(*await drive_until_quiet(store), error="no")
    await drive_until_quiet(store)
    replies = await asyncio.gather(*(server.try_post(route) for _ in range(3)))
    assert sorted(reply.status_code for reply in replies) == [200, 409, 409]


async def test_a_run_keeps_its_version_even_if_that_is_removed(server, store):
    await store.start(CHAIN)
    await server.post("catalog/register", content=composition({"other": [task("x")]}))
    await server.post("catalog/remove", path="infra/test")
    while calls := await drive_until_quiet(store):
        await store.end(*calls)
    assert await store.verdict() == ({f"f::{name}": "completed" for name in "abc"}, None)


async def test_a_tenants_run_and_its_calls_are_that_tenants(server, tenants):
    acme, other = await tenants.create("acme"), await tenants.create("other")
    source = composition(
        {"a": [task("t")], "b": [task("t")]},
        {"b": after("a", health_gate={"tool": NOOP})},
        path="acme/site",
    )
    store = InPostgres(acme)
    await store.start(source)
    run_id = store.run_id
    assert (await acme.try_post(f"internal/runs/{run_id}/drive")).status_code == 403
    store._server = server
    [call] = await drive_until_quiet(store)
    assert (await acme.get(f"executions/{call.id}"))["tenant"] == "acme"
    [listed, *_] = (await acme.get(f"executions/{run_id}/tasks"))["tasks"]
    assert (listed["status"], listed["execution_id"]) == ("running", str(call.id))
    assert (await other.http.get(f"/api/executions/{run_id}/tasks")).status_code == 404
    for action in ("cancel", "retry"):
        assert (await other.try_post(f"executions/{run_id}/{action}")).status_code == 404
    await acme.post(f"executions/{run_id}/cancel")
    await store.retry()  # by the operator
    assert (await store.execution())["tenant"] == "acme"


async def test_an_operators_own_stream_may_take_the_events(start, broker):
    jetstream = broker.jetstream()
    await jetstream.add_stream(name="MINE", subjects=["provisioning.>"])
    server = await start()
    assert (await server.get("ready"))["broker"]
    with pytest.raises(NotFoundError):
        await jetstream.stream_info(subjects.DAG_EVENTS_STREAM)

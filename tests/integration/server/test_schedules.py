"""Schedules, with no worker. Time passes for a yearly one by moving its next tick back."""

import json
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from syspool_server import scheduler
from tests.support.control_plane import playbook
from tests.support.waiting import async_wait_until

PATH = "shop/restock"
# Far from today, so that no real tick falls in a test.
YEARLY = f"0 0 1 {(datetime.now(UTC).month + 5) % 12 + 1} *"


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(scheduler, "_POLL_SECONDS", 0.03)


async def register(server, path=PATH, greeting="hello", **schedule):
    content = playbook(path, greeting)
    if schedule:
        content = content.replace("name: hello", f"schedule: {json.dumps(schedule)}")
    await server.post("catalog/register", content=content)
    await settled(server, "changed_at is not null")


async def settled(server, unsettled="next_tick <= now()"):
    query = f"select not exists (select from noetl.schedule where {unsettled})"
    await async_wait_until(lambda: server.sql.fetchval(query), f"no schedule with {unsettled}")


async def make_due(server, path=PATH, seconds_ago=0):
    return await server.sql.fetchval(
        "update noetl.schedule set next_tick = now() - $2::interval where path = $1 "
        "returning next_tick",
        path,
        timedelta(seconds=seconds_ago),
    )


async def runs(server, path=PATH):
    return await server.sql.fetch(
        "select execution.*, version from noetl.execution join noetl.catalog using (catalog_id) "
        "where path = $1 order by execution_id",
        path,
    )


async def await_runs(server, count, path=PATH):
    async def enough():
        found = await runs(server, path)
        return found if len(found) >= count else None

    return await async_wait_until(enough, f"{count} runs of {path}")


async def let_the_scheduler_go_round(server):
    """A schedule that is due after the others shows that they have been looked at."""
    for _ in range(2):
        await register(server, "clock/marker", cron=YEARLY, max_running=100)
        await make_due(server, "clock/marker")
        await settled(server, "path = 'clock/marker' and next_tick <= now()")


async def end(server, run, name="command.completed"):
    await server.post("events", execution_id=run["execution_id"], step="playbook", name=name)


async def listed(server, path=PATH):
    states = (await server.get("schedules"))["schedules"]
    return next((state for state in states if state["path"] == path), None)


async def test_each_tick_starts_one_run_however_many_servers_look(start, broker):
    server, *_ = [await start() for _ in range(3)]
    await register(server, cron="* * * * * *", payload={"floor": 5})
    found = await await_runs(server, 3)
    payloads = [json.loads(run["payload"]) for run in found]
    ticks = [datetime.fromisoformat(payload["scheduled_at"]) for payload in payloads]
    assert {later - earlier for earlier, later in pairwise(ticks)} == {timedelta(seconds=1)}
    assert all(
        run["start_time"] > tick - timedelta(seconds=1)
        for run, tick in zip(found, ticks, strict=True)
    )
    assert (payloads[0]["floor"], found[0]["started_by"]) == (5, "schedule")
    # With no worker, the runs wait where a scaler sees them.
    pool = await broker.jetstream().consumer_info("NOETL_COMMANDS", "noetl_worker_pool_shared")
    assert pool.num_pending >= 2


async def test_a_server_cut_off_between_starting_a_run_and_moving_on_doubles_nothing(server):
    await register(server, cron=YEARLY)
    await server.sql.execute("""
        create sequence tries;
        create function die_once() returns trigger language plpgsql as $$ begin
            if nextval('tries') = 1 then perform pg_terminate_backend(pg_backend_pid()); end if;
            return new;
        end $$;
        create trigger die_once before update on noetl.schedule for each row
            when (new.next_tick > old.next_tick) execute function die_once()
    """)
    await make_due(server)
    await settled(server)
    assert await server.sql.fetchval("select last_value from tries") == 2
    assert len(await runs(server)) == 1


@pytest.mark.parametrize(("rule", "started"), [("once", 1), ("skip", 0)])
async def test_years_of_missed_ticks_start_one_run_or_none(server, rule, started):
    await register(server, cron=YEARLY, missed=rule)
    upcoming = (await listed(server))["next_tick"]
    await make_due(server, seconds_ago=5 * 365 * 86400)
    await settled(server)
    assert len(await runs(server)) == started
    assert (await listed(server))["next_tick"] == upcoming


async def test_a_tick_waits_for_a_run_to_end_and_writes_nothing_meanwhile(server):
    await register(server, cron=YEARLY, max_running=1)
    await make_due(server)
    [first] = await await_runs(server, 1)
    await make_due(server)
    row_version = f"select (xmin, xmax)::text from noetl.schedule where path = '{PATH}'"
    before = await server.sql.fetchval(row_version)
    await let_the_scheduler_go_round(server)
    assert await server.sql.fetchval(row_version) == before
    state = await listed(server)
    assert (state["running"], state["last_execution_id"]) == (1, str(first["execution_id"]))
    await end(server, first)
    await await_runs(server, 2)


async def test_the_schedule_follows_new_versions_roll_backs_and_removal(server):
    await register(server, cron=YEARLY, max_running=1)
    first_plan = (await listed(server))["next_tick"]
    await make_due(server)
    [first] = await await_runs(server, 1)

    # With the same times, a tick that is waiting is kept, and starts the new version.
    await make_due(server)
    await register(server, greeting="again", cron=YEARLY, max_running=1)
    await end(server, first)
    assert [run["version"] for run in await await_runs(server, 2)] == [1, 2]

    # Other times count from now.
    await make_due(server)
    await register(server, cron=YEARLY, timezone="Asia/Tokyo")
    in_tokyo = datetime.fromisoformat((await listed(server))["next_tick"])
    assert datetime.fromisoformat(first_plan) - in_tokyo == timedelta(hours=9)

    await register(server, cron=YEARLY, max_running=1)
    assert (await listed(server))["next_tick"] == first_plan
    await register(server)
    assert await listed(server) is None
    await register(server, cron=YEARLY)
    assert (await listed(server))["version"] == 6
    await server.post("catalog/remove", path=PATH)
    assert await listed(server) is None
    assert len(await runs(server)) == 2


async def test_a_tenants_schedules_run_as_that_tenant_and_share_one_bound(
    server, tenants, monkeypatch
):
    monkeypatch.setattr(scheduler, "MOST_RUNNING_FOR_A_TENANT", 2)
    _, zeta = await tenants.create("acme"), await tenants.create("zeta")
    for path in ("acme/a", "acme/b", "acme/c", "zeta/a"):
        await register(server, path, cron=YEARLY)
        await make_due(server, path)
    [other] = await await_runs(server, 1, "zeta/a")
    [second] = await await_runs(server, 1, "acme/b")
    await let_the_scheduler_go_round(server)
    assert (second["tenant"], other["tenant"]) == ("acme", "zeta")
    assert await runs(server, "acme/c") == []
    await end(server, second)
    await await_runs(server, 1, "acme/c")
    assert [state["path"] for state in (await zeta.get("schedules"))["schedules"]] == ["zeta/a"]


async def test_a_tenants_tick_wakes_the_system_pool_and_outwaits_it(server, tenants, broker):
    await tenants.create("shop")
    await tenants.stop_lane()
    await register(server, cron=YEARLY, missed="skip")
    await make_due(server)
    await settled(server, "fault is null")
    assert "no worker" in (await listed(server))["fault"]
    pool = await broker.jetstream().consumer_info("NOETL_COMMANDS", "noetl_worker_pool_system")
    assert pool.num_pending >= 1

    await tenants.start_lane()
    await server.sql.execute(
        "update noetl.schedule "
        "set fault_at = fault_at - interval '1 min', next_tick = next_tick - interval '1 min'"
    )
    await await_runs(server, 1)
    assert (await listed(server))["fault"] is None


@pytest.mark.parametrize("spec", ['"nonsense"', "[1]", '{"cron": "@daily", "timezone": "Mars"}'])
async def test_a_schedule_spoilt_by_hand_stops_only_itself(server, spec):
    await register(server, cron=YEARLY)
    await server.sql.execute(
        "update noetl.catalog set meta = jsonb_build_object('schedule', $1::jsonb)", spec
    )
    await let_the_scheduler_go_round(server)
    state = await listed(server)
    assert (state["next_tick"], bool(state["fault"])) == (None, True)


async def test_a_tick_waits_for_its_condition_and_backs_off_after_a_failure(server):
    path = "system/watch"
    await register(server, path, cron=YEARLY, when="incidents_due", max_running=1)
    await make_due(server, path)
    await let_the_scheduler_go_round(server)
    assert await runs(server, path) == []

    labels = {"pool": "system", "alerts": True}
    await server.post("worker/pool/register", name="one", labels=labels)
    await server.post("internal/incidents/resident", path="system/x", worker_id="one", failures=1)
    [first] = await await_runs(server, 1, path)
    await end(server, first, "command.failed")
    await make_due(server, path)
    first, second = await await_runs(server, 2, path)
    assert second["start_time"] - first["end_time"] > timedelta(seconds=1.5)

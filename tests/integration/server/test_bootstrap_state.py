"""The lease on a wake, what a wake records, and the status. Time is moved in SQL."""

import asyncio

from tests.support.control_plane import playbook
from tests.support.waiting import async_wait_until

ENTRY = {"name": "one", "playbook": "acme/one", "flag": "v1"}
OUTLINE = {"file": "b.yaml", "digest": "new", "initialisers": [ENTRY]}


async def call(server, action, **body):
    return await server.post(f"internal/bootstrap/{action}", **body)


async def begin(server, digest="new"):
    return await call(server, "begin", worker_id="w", outline=OUTLINE | {"digest": digest})


async def finish(server, wake_id, state="converged", sleep_seconds=300):
    await call(server, "finish", wake_id=wake_id, state=state, sleep_seconds=sleep_seconds)


async def let_pass(server, seconds):
    await server.sql.execute(
        "update noetl.bootstrap set next_wake_at = next_wake_at - $1 * interval '1 s',"
        " lease_expires_at = lease_expires_at - $1 * interval '1 s'",
        seconds,
    )


async def test_one_wake_at_a_time_and_one_cadence_for_all(server):
    status = await server.get("bootstrap/status")
    assert (status["state"], status["initialisers"]) == ("unconfigured", {})
    await call(server, "declare", **OUTLINE)
    status = await server.get("bootstrap/status")
    assert (status["state"], status["initialisers"]) == ("pending", {"one": None})

    turns = await asyncio.gather(*(begin(server) for _ in range(8)))
    [wake_id] = [turn["wake_id"] for turn in turns if turn["wake_id"]]
    status = await server.get("bootstrap/status")
    assert (status["state"], status["next_wake_at"]) == ("running", None)
    await finish(server, wake_id)

    row_version = "select xmin::text from noetl.bootstrap"
    before = await server.sql.fetchval(row_version)
    assert 200 < (await begin(server))["wait_seconds"] <= 300
    assert await server.sql.fetchval(row_version) == before
    await let_pass(server, 300)
    wake_id = (await begin(server))["wake_id"]

    await call(server, "declare", **OUTLINE)  # an edit during a wake is not slept over
    await finish(server, wake_id)
    assert (await begin(server))["wake_id"]


async def test_a_wake_that_was_taken_over_can_change_nothing(server):
    frozen = (await begin(server))["wake_id"]
    await let_pass(server, 11)
    heir = (await begin(server))["wake_id"]
    for action in ("renew", "record", "finish"):
        body = ENTRY | {"wake_id": frozen, "state": "converged", "sleep_seconds": 300}
        assert (await server.try_post(f"internal/bootstrap/{action}", **body)).status_code == 409
    assert (await server.get("bootstrap/status"))["initialisers"] == {"one": None}
    await call(server, "record", wake_id=heir, **ENTRY)
    stored = await server.post("config/get", workspace="__system__", type="init-state")
    assert [(entry["key"], entry["value"]) for entry in stored["entries"]] == [("one", "v1")]


async def test_a_worker_with_an_older_file_gives_way_while_the_newer_one_lives(server):
    await call(server, "declare", **OUTLINE)
    assert (await begin(server, "old"))["wake_id"] is None
    await let_pass(server, 21)
    assert (await begin(server, "old"))["wake_id"]


async def test_only_news_is_audited(server):
    wake_id = (await begin(server))["wake_id"]

    async def record(error=None, flag="v1"):
        run = ENTRY | {"flag": flag, "error": error}
        return (await call(server, "record", wake_id=wake_id, **run))["news"]

    assert [await record("a\0"), await record("a\0"), await record("b")] == [True, False, True]
    status = await server.get("bootstrap/status")
    assert (status["errors"]["one"]["error"], status["errors"]["one"]["attempts"]) == ("b", 3)
    assert [await record(), await record(), await record(flag="v2")] == [True, False, True]
    assert (await server.get("bootstrap/status"))["errors"] == {}
    events = await server.sql.fetch(
        "select payload->>'event_type', payload#>>'{context,old_flag}' from noetl.outbox"
        " order by outbox_id"
    )
    assert [tuple(event) for event in events] == [
        *[("initialiser.failed", None)] * 2,
        ("initialiser.completed", None),
        ("initialiser.completed", "v1"),
    ]


async def test_putting_a_flag_back_clears_the_failure_of_the_new_one(server):
    wake_id = (await begin(server))["wake_id"]
    await call(server, "record", wake_id=wake_id, **ENTRY | {"flag": "v2", "error": "no"})
    await finish(server, wake_id, "converging")
    assert list((await server.get("bootstrap/status"))["errors"]) == ["one"]
    await call(server, "declare", **OUTLINE)
    await begin(server)
    assert (await server.get("bootstrap/status"))["errors"] == {}


async def test_a_pool_at_zero_is_sent_a_command_for_unfinished_work_alone(server):
    await server.post("catalog/register", content=playbook("system/bootstrap/reconcile"))
    await finish(server, (await begin(server))["wake_id"])
    await let_pass(server, 1000)
    await a_round_of_upkeep(server)
    await finish(server, (await begin(server))["wake_id"], "converging", 15)
    commands = "select array_agg(pool) from noetl.command"
    assert await server.sql.fetchval(commands) is None

    await let_pass(server, 40)
    await async_wait_until(lambda: server.sql.fetchval(commands))
    await a_round_of_upkeep(server)
    assert await server.sql.fetchval(commands) == ["system"]


async def a_round_of_upkeep(server):
    """Each round sends the config notices that are owed, so a whole one lies between two."""
    for _ in range(2):
        await server.sql.execute("insert into noetl.config_notice values (0, 'w', '{}')")
        await async_wait_until(
            lambda: server.sql.fetchval("select count(*) = 0 from noetl.config_notice")
        )

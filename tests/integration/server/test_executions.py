"""An execution from `execute` to its end, with the test in the part of the worker."""

import asyncio
import json
from contextlib import suppress
from datetime import timedelta

import nats.errors
import pytest

from syspool_protocol import exact_json, subjects, wire
from syspool_server import reaper
from tests.support.control_plane import faulty_fields, playbook
from tests.support.waiting import async_wait_until

EXACT = '{"z":9007199254740993,"a":0.10000000000000000000001,"n":[1e999,1%s],"s":"\\u0000é😀"}' % (
    "0" * 30
)


class Run:
    """One execution, and the calls that a worker makes about it."""

    def __init__(self, server, execution_id, event_id):
        self.server, self.id, self.event_id = server, execution_id, event_id

    async def claim(self, claim_id, action="claim"):
        route = f"commands/{self.event_id}/{action}"
        return await self.server.try_post(route, worker_id="worker", claim_id=claim_id)

    async def report(self, claim_id, *events, **body):
        return await self.server.try_post(
            "events/batch",
            execution_id=self.id,
            worker_id="worker",
            claim_id=claim_id,
            events=events,
            **body,
        )

    async def outcome(self, **query):
        execution = await self.server.get(f"executions/{self.id}", **query)
        return execution["status"], execution["result"], execution["error"]

    async def queued(self):
        rows = await self.server.sql.fetch(
            "select payload from noetl.outbox where execution_id = $1 order by outbox_id",
            int(self.id),
        )
        return [json.loads(row[0]) for row in rows]

    async def lapse(self):
        """Let the lease run out, and wait for the reaper."""
        reaped = "select status not in ('CLAIMED', 'RUNNING') from noetl.command"
        await async_wait_until(lambda: self.server.sql.fetchval(reaped), "the claim to be reaped")


async def execute(server, path="shop/hello", payload="{}"):
    await server.post("catalog/register", content=playbook(path))
    body = f'{{"path": "{path}", "payload": {payload}}}'
    started = (await server.post_raw("execute", body.encode())).json()
    assert (started["status"], started["commands_generated"]) == ("started", 1)
    event_id = await server.sql.fetchval(
        "select event_id from noetl.command where execution_id = $1", int(started["execution_id"])
    )
    return Run(server, started["execution_id"], event_id)


def completed(result_json="1"):
    return {"step": "playbook", "name": "command.completed", "result_json": result_json}


def conflict(response):
    assert response.status_code == 409, response.text
    return response.json()["detail"]["code"]


async def notified(broker, count):
    async def reached():
        # The broker may be restarting, or not have the stream yet.
        with suppress(nats.errors.Error):
            stream = await broker.jetstream(timeout=1).stream_info(subjects.COMMANDS_STREAM)
            return stream.state.messages == count
        return False

    await async_wait_until(reached, f"{count} notifications")


@pytest.mark.parametrize(("path", "pool"), [("system/x", "system"), ("shop/system/x", "shared")])
async def test_the_path_decides_the_pool(server, broker, path, pool):
    run = await execute(server, path)
    queue = await broker.jetstream().pull_subscribe_bind(
        f"noetl_worker_pool_{pool}", "NOETL_COMMANDS"
    )
    [message] = await queue.fetch(timeout=30)
    notification = wire.decode(wire.Notification, message.data)
    assert message.subject == f"noetl.commands.{pool}.{run.id}"
    assert (notification.event_id, notification.server_url) == (run.event_id, server.url)


def wanted(event_id, claim_id):
    return {"event_id": event_id, "worker_id": "worker", "claim_id": claim_id}


def batch_of(execution_id, claim_id, event):
    reporter = {"execution_id": execution_id, "worker_id": "worker", "claim_id": claim_id}
    return {**reporter, "events": [event]}


async def test_each_of_several_claims_and_reports_gets_its_own_answer(server):
    free, taken = await execute(server), await execute(server)
    await taken.claim("another")

    commands = [wanted(taken.event_id, "a"), wanted(1, "a"), wanted(free.event_id, "a")]
    claims = (await server.post("commands/claim", commands=commands))["claims"]
    assert [claim and str(claim["execution_id"]) for claim in claims] == [None, None, free.id]

    batches = [batch_of(each, "a", completed("7")) for each in (taken.id, 1, free.id)]
    assert await server.post("events/batches", batches=batches) == {
        "accepted": [False, False, True]
    }
    assert await free.outcome() == ("COMPLETED", 7, None)
    assert await taken.outcome() == ("RUNNING", None, None)


async def test_a_bad_or_repeated_member_refuses_its_whole_batch(server):
    good, bad = await execute(server), await execute(server)
    twice = await server.try_post("commands/claim", commands=2 * [wanted(good.event_id, "a")])
    assert twice.status_code == 422
    await server.post("commands/claim", commands=[wanted(r.event_id, "a") for r in (good, bad)])

    batches = [batch_of(good.id, "a", completed()), batch_of(bad.id, "a", completed("{"))]
    assert (await server.try_post("events/batches", batches=batches)).status_code == 422
    assert await good.outcome() == ("RUNNING", None, None)


async def test_payload_and_result_pass_through_exactly_and_without_a_publisher(server):
    run = await execute(server, payload=EXACT)
    claim = wire.decode(wire.Claim, (await run.claim("a")).content)
    assert exact_json.dumps(claim.context.render_context.workload).decode() == EXACT
    assert await run.outcome() == ("RUNNING", None, None)

    step = {"step": "start", "name": "step.done", "payload": {"message": "a\0b"}}
    assert (await run.report("a", step, completed(EXACT))).status_code == 202
    response = await server.http.get(f"/api/executions/{run.id}")
    execution = wire.decode(wire.Execution, response.content)
    assert (execution.status, execution.error) == ("COMPLETED", None)
    assert exact_json.dumps(execution.result).decode() == EXACT

    status = await server.get(f"executions/{run.id}/status")
    assert (status["completed"], status["failed"]) == (True, False)
    assert status["completed_steps"] == ["start"]


async def test_an_execution_runs_the_version_that_was_latest_when_it_began(server):
    run = await execute(server)
    await server.post("catalog/register", content=playbook(greeting="newer"))
    assert (await run.claim("a")).json()["module"]["version"] == 1
    later = await server.post("execute", path="shop/hello")
    assert (await server.get(f"executions/{later['execution_id']}"))["version"] == 2


async def test_events_go_through_the_outbox_and_are_listed_once_projected(start):
    server = await start(projector_shards=3)
    run = await execute(server)
    await run.claim("a")
    logs = [{"step": "start", "name": "log", "payload": {"line": "x" * 200_000}}] * 8
    await run.report("a", *logs, completed('{"n": 1}'))
    subject = await server.sql.fetchval("select distinct subject from noetl.outbox")
    assert subject == f"noetl.events.default.default.{run.id}.{int(run.id) % 3}"
    assert (await server.get(f"executions/{run.id}/events"))["events"] == []

    await server.post("internal/events/project", events=await run.queued())
    first = await server.get(f"executions/{run.id}/events", page_size=10)
    last = await server.get(f"executions/{run.id}/events", page_size=10, page=2)
    assert [event["event_type"] for event in first["events"] + last["events"]] == [
        *("playbook.completed", "command.completed", *["log"] * 8),
        *("command.claimed", "command.issued", "playbook.initialized"),
    ]
    assert first["events"][0]["result"] == {"status": "COMPLETED", "context": {"n": 1}}
    assert first["events"][2]["context"] == {"omitted_bytes": 200_011}
    assert (first["pagination"]["total_events"], first["pagination"]["has_next"]) == (13, True)
    logged = await server.get(f"executions/{run.id}", event_type="log")
    assert len(logged["events"]) == 8


async def test_of_many_deliveries_one_wins_the_claim_and_may_repeat_it(server):
    run = await execute(server)
    responses = await asyncio.gather(*(run.claim(str(number)) for number in range(50)))
    [winner] = [number for number, response in enumerate(responses) if response.is_success]
    assert {conflict(r) for r in responses if not r.is_success} == {"active_claim"}
    assert (await run.claim(str(winner))).json() == responses[winner].json()
    await run.report(str(winner), completed())
    assert conflict(await run.claim(str(winner))) == "already_terminal"
    assert (await server.try_post("commands/1/claim", worker_id="a")).status_code == 404


async def test_a_repeated_report_stores_nothing_and_changes_nothing(server):
    run = await execute(server)
    await run.claim("a")
    for _ in range(2):
        assert (await run.report("a", {"step": "s", "name": "log"}, sequence=1)).is_success
    for result in ("1", "2"):
        assert (await run.report("a", completed(result))).is_success
    assert await run.outcome() == ("COMPLETED", 1, None)
    names = [event["event_type"] for event in await run.queued()]
    assert names[3:] == ["log", "command.completed", "playbook.completed"]


async def test_a_refused_report_leaves_neither_state_nor_events(server):
    run = await execute(server)
    await run.claim("a")
    before = await run.queued()
    for event, field in [
        (completed("{"), "result_json"),
        (completed("\0"), "result_json"),
        ({**completed(), "payload": {"error": {}}}, "payload.error"),
        ({**completed(), "payload": {"result": {"rows": 1}}}, "payload.result.rows"),
    ]:
        assert faulty_fields(await run.report("a", event)) == [f"body.events.0.{field}"]
    assert await run.queued() == before
    assert await run.outcome() == ("RUNNING", None, None)


async def test_a_client_that_knows_only_noetls_protocol_can_run_a_command(server):
    async def post(run, name, worker_id="theirs", **payload):
        return await server.try_post(
            "events", execution_id=run.id, step="s", name=name, worker_id=worker_id, payload=payload
        )

    async def claim(run):
        return await server.try_post(f"commands/{run.event_id}/claim", worker_id="theirs")

    run = await execute(server)
    assert (await claim(run)).is_success and (await claim(run)).is_success
    await post(run, "command.started")
    assert conflict(await claim(run)) == "active_claim"
    assert conflict(await post(run, "command.failed", "another", error="x")) == "stale_claim"
    result = {"status": "COMPLETED", "context": {"sent": 12}}
    for name in ("playbook.completed", "command.completed"):
        assert (await post(run, name, result=result)).json()["status"] == "ok"
    assert await run.outcome() == ("COMPLETED", {"sent": 12}, None)

    failing = await execute(server)
    await claim(failing)
    await post(failing, "command.failed", error="broker\0down", result={"status": "FAILED"})
    assert await failing.outcome() == ("FAILED", None, "broker\ufffddown")
    assert (await post(Run(server, "1", 1), "log")).status_code == 404


async def test_a_wait_ends_with_the_execution_or_with_its_time(start):
    server, other = await start(), await start()
    run = await execute(server)
    assert await run.outcome(wait_ms=20) == ("RUNNING", None, None)
    waiting = asyncio.create_task(Run(other, run.id, run.event_id).outcome(wait_ms=30_000))
    await run.claim("a")
    await run.report("a", completed())
    assert await asyncio.wait_for(waiting, 20) == ("COMPLETED", 1, None)


async def test_extending_moves_the_lease_for_its_holder_alone(server):
    run = await execute(server)
    await run.claim("a")
    expiry = "select lease_expires_at from noetl.command"
    before = await server.sql.fetchval(expiry)
    assert conflict(await run.claim("b", "extend")) == "stale_claim"
    assert await server.sql.fetchval(expiry) == before
    assert (await run.claim("a", "extend")).json() == {"status": "ok", "lease_seconds": 600}
    assert await server.sql.fetchval(expiry) > before


async def test_a_silent_workers_command_is_taken_over_and_it_overwrites_nothing(start, broker):
    reaping, patient = await start(command_lease_seconds=0.1), await start()
    run = await execute(reaping)
    await run.claim("frozen")
    await run.lapse()
    await notified(broker, 2)

    run.server = patient
    assert (await run.claim("alive")).json()["meta"]["attempt"] == 2
    assert conflict(await run.claim("frozen", "extend")) == "stale_claim"
    assert conflict(await run.report("frozen", completed("1"))) == "stale_claim"
    await run.report("alive", completed("2"))
    assert conflict(await run.report("frozen", completed("1"))) == "already_terminal"
    assert await run.outcome() == ("COMPLETED", 2, None)


async def test_a_late_report_counts_if_nobody_has_taken_over(start):
    run = await execute(await start(command_lease_seconds=0.1))
    await run.claim("slow")
    await run.lapse()
    await run.report("slow", completed())
    assert await run.outcome() == ("COMPLETED", 1, None)


async def test_a_command_that_keeps_killing_workers_ends_as_failed(start):
    run = await execute(await start(command_lease_seconds=0.1))
    for claim_id in "abc":
        assert (await run.claim(claim_id)).is_success
        await run.lapse()
    status, _, error = await run.outcome()
    assert status == "FAILED"
    assert "gave up after 3 attempts" in error
    assert conflict(await run.report("c", completed())) == "already_terminal"
    assert (await run.queued())[-1]["event_type"] == "playbook.failed"


async def test_a_command_given_while_nats_is_down_is_sent_when_it_is_up(start, nats_server, broker):
    nats_server.kill()
    server = await start()
    assert (await server.get("ready"))["broker"] is False
    await execute(server)
    nats_server.start()
    await notified(broker, 1)


async def test_a_lost_notification_is_sent_again_but_a_waiting_one_is_not(
    server, nats_server, broker, monkeypatch
):
    monkeypatch.setattr(reaper, "_CLAIM_PATIENCE", timedelta(0))
    await execute(server, "system/waiting")
    nats_server.restart(wipe=True)
    await notified(broker, 1)

    # The reaper looks at the system pool first, so when it reaches this one it has passed that.
    await execute(server, "shop/owed")
    await server.sql.execute(
        "update noetl.command set notified_at = '-infinity' where pool = 'shared'"
    )
    await notified(broker, 3)
    waiting = await broker.jetstream().consumer_info("NOETL_COMMANDS", "noetl_worker_pool_system")
    assert waiting.num_pending == 1


async def test_a_notification_lost_from_a_busy_queue_is_sent_again(server, broker):
    lost, later = await execute(server), await execute(server)
    await later.claim("a")
    await server.sql.execute(
        "update noetl.command set notified_at = now() - interval '1 min' where event_id = $1",
        lost.event_id,
    )
    await notified(broker, 3)
    last = await broker.jetstream().get_msg("NOETL_COMMANDS", 3)
    assert last.subject.endswith(lost.id)

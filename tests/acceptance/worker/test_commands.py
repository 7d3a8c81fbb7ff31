"""Real workers taking commands from a real server."""

import json
import signal

import pytest
from nats.js.api import AckPolicy

from tests.support.playbook_text import EXACT_JSON, one_step
from tests.support.pool import Pool, probe
from tests.support.recording_site import RecordingSite
from tests.support.waiting import wait_until

STREAM, CONSUMER = "NOETL_COMMANDS", "noetl_worker_pool_system"
SUBJECT = "noetl.commands.system.1"
ECHO = one_step("system/echo", "{kind: noop, result: '{{ workload.value }}'}")


@pytest.fixture
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture
def pool(cluster, site):
    """`system/call` fetches `/<value>` from the site."""
    cluster.env["SYSPOOL_ALLOW_HTTP"] = site.url
    pool = Pool(cluster, SYSPOOL_COMMAND_LEASE_SECONDS="3")
    url = site.url + "/{{ workload.value }}"
    pool.register(one_step("system/call", f"{{kind: http, url: '{url}', timeout: 900}}"))
    return pool


def start_worker(pool, **options):
    return pool.cluster.start_worker("--resident", "none", **options)


def replace_consumer(pool, **config):
    """The server is paused, or it might put its own consumer back in between."""

    async def replace(jetstream):
        await jetstream.delete_consumer(STREAM, CONSUMER)
        await jetstream.add_consumer(STREAM, durable_name=CONSUMER, **config)

    pool.server.send_signal(signal.SIGSTOP)
    pool.jetstream(replace)
    pool.server.send_signal(signal.SIGCONT)


def test_an_execution_runs_the_version_just_registered_and_keeps_its_values(pool):
    worker = start_worker(pool)
    pool.register(ECHO)
    body = f'{{"path": "system/echo", "payload": {{"value": {EXACT_JSON}}}}}'
    execution_id = pool.api.post("/api/execute", content=body).json()["execution_id"]
    assert pool.ending(execution_id)["status"] == "COMPLETED"
    assert EXACT_JSON in pool.api.get(f"/api/executions/{execution_id}").text

    pool.register(one_step("system/parent", "{kind: playbook, path: system/echo}"))
    for version in range(2, 6):
        pool.register(one_step("system/echo", f"{{kind: noop, result: {version}}}"))
        assert pool.execute("system/echo")["result"] == version
        assert pool.execute("system/parent")["result"] == version
    completed = 'execution_seconds_count{kind="command",outcome="completed"} 9.0'
    wait_until(lambda: completed in probe(worker, "/metrics").text)
    assert not [record for record in worker.records() if record["level"] != "info"]


def test_what_can_never_succeed_fails_once(pool):
    worker = start_worker(pool)
    pool.jetstream(lambda jetstream: jetstream.publish(SUBJECT, b"not JSON"))
    unknown = json.dumps({"execution_id": 1, "event_id": 1, "command_id": 1, "step": "x"})
    pool.jetstream(lambda jetstream: jetstream.publish(SUBJECT, unknown.encode()))
    unlisted = "{kind: http, url: /api/internal/x, auth: {type: bearer, credential: NATS_URL}}"
    failures = {
        "{kind: noop, result: '{{ 1 // workload.value }}'}": "line 7",
        "{kind: noop, result: '{{ \"x\" * 17000000 }}'}": "the result size limit of 16 MiB",
        "{kind: noop, result: '{{ [\"\"] * 4000000 }}'}": "the result cannot be stored",
        "{kind: playbook, path: system/missing}": "no playbook with path system/missing",
        unlisted: "NOETL_KEYCHAIN_ENV_VARS",
    }
    for tool, reason in failures.items():
        pool.register(one_step("system/doomed", tool))
        ended = pool.execute("system/doomed")
        assert ended["status"] == "FAILED"
        assert reason in ended["error"]
    assert pool.await_settled(STREAM, CONSUMER).delivered.consumer_seq == len(failures) + 2
    assert len(worker.records("notification_discarded")) == 1
    assert pool.cluster.token not in worker.log()
    assert pool.cluster.nats.url not in worker.log()


def test_long_work_runs_once_in_bounded_slots_and_survives_its_worker(pool, site):
    replace_consumer(pool, filter_subject="noetl.commands.system.>", ack_wait=2)
    gate = site.gate("/held")
    pool.register(one_step("system/spin", "{kind: python, code: 'while True: pass'}"))
    doomed = start_worker(pool, WORKER_MAX_CONCURRENT="1")
    ids = [pool.start("system/call", value="held?first")]
    wait_until(lambda: site.received)
    survivor = start_worker(pool, WORKER_MAX_CONCURRENT="2")
    pool.start("system/spin")
    ids += [pool.start("system/call", value=f"held?{n}") for n in range(2)]
    # Its lease has been renewed for longer than the ack wait, twice over.
    pool.await_count("command where lease_expires_at > claimed_at + interval '6.5 s'", 3)
    assert probe(survivor, "/readyz").status_code == 200
    info = pool.jetstream(lambda jetstream: jetstream.consumer_info(STREAM, CONSUMER))
    assert (info.delivered.consumer_seq, info.num_pending) == (3, 1)
    assert [request.target for request in site.received] == ["/held?first", "/held?0"]

    doomed.kill()
    gate.set()
    assert [pool.ending(each)["status"] for each in ids] == ["COMPLETED"] * 3
    targets = sorted(request.target for request in site.received)
    assert targets == ["/held?0", "/held?1", "/held?first", "/held?first"]


def test_fifty_notifications_have_one_effect_and_delay_nothing(pool, site):
    gate = site.gate("/held")
    start_worker(pool, WORKER_MAX_CONCURRENT="2")
    held = pool.start("system/call", value="held")

    async def repeat(jetstream):
        notification = await jetstream.get_msg(STREAM, 1)
        for _ in range(50):
            await jetstream.publish(notification.subject, notification.data)

    pool.jetstream(repeat)
    assert pool.execute("system/call", value="fresh")["status"] == "COMPLETED"
    gate.set()
    assert pool.ending(held)["status"] == "COMPLETED"
    pool.await_settled(STREAM, CONSUMER)
    assert [request.target for request in site.received] == ["/held", "/fresh"]


def test_work_resumes_after_each_kind_of_outage(pool, site):
    worker, broker = start_worker(pool), pool.cluster.nats
    for wipe in (False, True):
        broker.stop()
        wait_until(lambda: "broker" in probe(worker, "/readyz").json()["problems"])
        assert probe(worker, "/readyz").status_code == 503
        assert probe(worker, "/livez").status_code == 200
        submitted = pool.start("system/call")
        if wipe:
            broker.wipe()
        broker.start()
        assert pool.ending(submitted)["status"] == "COMPLETED"

    pool.jetstream(lambda jetstream: jetstream.delete_consumer(STREAM, CONSUMER))
    assert pool.execute("system/call")["status"] == "COMPLETED"

    gate = site.gate("/held")
    held = pool.start("system/call", value="held")
    wait_until(lambda: site.hits("/held"))
    pool.server.kill()
    gate.set()
    wait_until(lambda: "server" in probe(worker, "/readyz").json()["problems"])
    pool.server.start()
    assert pool.ending(held)["status"] == "COMPLETED"
    wait_until(lambda: probe(worker, "/readyz").status_code == 200)


def test_a_drifted_consumer_is_corrected_or_refused_by_field(pool):
    replace_consumer(pool, filter_subject="noetl.commands.other.>", max_deliver=1)
    worker = start_worker(pool)
    [corrected] = worker.records("consumer_corrected")
    assert (corrected["filter_subject"], corrected["max_deliver"]) == (
        "noetl.commands.system.>",
        -1,
    )
    assert pool.execute("system/call")["status"] == "COMPLETED"

    worker.stop()
    replace_consumer(pool, ack_policy=AckPolicy.ALL)
    refusing = start_worker(pool, ready=False)
    assert refusing.wait(60) == 1
    assert "ack_policy" in refusing.log()
    assert "Traceback" not in refusing.log()


def test_sigterm_finishes_what_runs_and_takes_no_more(pool, site):
    gate = site.gate("/held")
    worker = start_worker(pool)
    held = pool.start("system/call", value="held")
    wait_until(lambda: site.received)
    worker.send_signal(signal.SIGTERM)
    wait_until(lambda: probe(worker, "/readyz").json()["status"] == "draining")
    pool.start("system/call", value="late")
    gate.set()
    assert worker.wait(60) == 0
    assert pool.ending(held)["status"] == "COMPLETED"
    assert site.hits("/late") == []

    site.gate("/late")
    impatient = start_worker(pool, SYSPOOL_DRAIN_SECONDS="0.1")
    wait_until(lambda: site.hits("/late"))
    impatient.send_signal(signal.SIGTERM)
    assert impatient.wait(60) == 0
    assert impatient.records("drain_cut_short")

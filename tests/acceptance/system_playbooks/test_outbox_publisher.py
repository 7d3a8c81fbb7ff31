import json
import signal
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

import asyncpg
import pytest

from syspool_protocol.subjects import EVENTS_STREAM, events_stream
from tests.support.pool import SUBJECT, Pool, Row
from tests.support.servers import run_apart
from tests.support.waiting import wait_until

PUBLISHED = "outbox where status = 'PUBLISHED'"
PUBLISHER_ONLY = ("--resident", "system/outbox_publisher")


@pytest.fixture
def pool(cluster):
    return Pool(cluster, SYSPOOL_OUTBOX_LEASE_SECONDS="2")


def event_ids(pool):
    return [json.loads(message.data)["event_id"] for message in pool.stream()]


def configure_stream(pool, **changes):
    pool.jetstream(lambda jetstream: jetstream.update_stream(replace(events_stream(), **changes)))


def test_payloads_reach_the_stream_unchanged(pool):
    payloads = [
        '{"id": 9223372036854775807, "huge": 123456789012345678901234567890}',
        '{"price": 0.12345678901234567890123456789, "round": 1.10}',
        '{"text": "žluť 😀 \\u2028 \\"q\\" <b> \\\\ \\n {{ 1 + 1 }}", "ключ": [null, true, {}]}',
        '"a string, \\"quoted\\""',
        '"123"',
        "0.100000000000000000000001",
        "null",
    ]
    pool.insert(Row(n, 2**63 - 1, payload=payload) for n, payload in enumerate(payloads))
    deep = "[" * 5000 + "]" * 5000
    pool.insert([Row(100, 7, subject=None, payload=deep), Row(101, None, subject=None)])
    pool.cluster.start_worker(*PUBLISHER_ONLY)
    pool.await_count(PUBLISHED, len(payloads) + 2)

    def exactly(text):
        return json.loads(text, parse_float=lambda digits: Decimal(digits).as_tuple())

    messages = pool.stream()
    assert [exactly(m.data) for m in messages if m.subject == SUBJECT] == [*map(exactly, payloads)]
    defaults = {m.subject: m.data.decode() for m in messages if m.subject != SUBJECT}
    assert defaults.pop("noetl.events.default.default.7.0") == deep
    assert list(defaults) == ["noetl.events.default.default.none.0"]


def test_rows_that_can_never_go_are_parked_and_block_nothing(pool):
    def of_size(size):
        return json.dumps("x" * (size - 2))

    room = 2**20 - len("NATS/1.0\r\nNats-Msg-Id: 11:1:10\r\n\r\n")
    reasons = {20: "INVALID_SUBJECT", 30: "DENIED", 40: "MESSAGE_TOO_LARGE", 50: "NO_STREAM"}
    rows = [Row(n) for n in range(100)]
    rows[10] = Row(10, payload=of_size(room))
    rows[20] = Row(20, subject="noetl.events.a b")
    rows[30] = Row(30, subject="$JS.API.STREAM.DELETE.NOETL_EVENTS")
    rows[40] = Row(40, payload=of_size(room + 1))
    rows[50] = Row(50, subject="provisioning.nowhere")
    pool.insert(rows)
    pool.cluster.start_worker(*PUBLISHER_ONLY)

    def others_published():
        pool.cluster.execute("update noetl.outbox set available_at = now() where status = 'FAILED'")
        return pool.count(PUBLISHED) == 96

    wait_until(others_published)

    parked = pool.api.get("/api/internal/outbox/parked").json()["rows"]
    assert {row["event_id"]: row["last_error"].partition(":")[0] for row in parked} == reasons
    assert [row["attempts"] for row in parked] == [1, 1, 1, 5]
    assert pool.count(f"{PUBLISHED} and attempts = 1") == 96  # being held back costs no attempt
    assert pool.pending() == 0
    sent = [int(message.headers["Nats-Msg-Id"].split(":")[2]) for message in pool.stream()]
    assert sent == [n for n in range(100) if n not in reasons]

    pool.jetstream(lambda jetstream: jetstream.add_stream(name="P", subjects=["provisioning.*"]))
    pool.api.post("/api/internal/outbox/retry", json={"outbox_ids": [parked[-1]["outbox_id"]]})
    pool.await_count(PUBLISHED, 97)


def test_a_missing_event_stream_is_an_outage_that_parks_nothing(pool):
    configure_stream(pool, subjects=["elsewhere"])
    pool.insert(Row(n, n % 2) for n in range(6))
    pool.cluster.execute("update noetl.outbox set attempts = 1 where event_id = 0")
    pool.cluster.execute("update noetl.outbox set attempts = 99 where event_id = 1")
    pool.cluster.start_worker(*PUBLISHER_ONLY)
    pool.await_count("outbox where status = 'FAILED' and last_error like 'NO_STREAM%'", 2)
    assert pool.count("outbox where status in ('PUBLISHED', 'PARKED')") == 0

    configure_stream(pool)
    pool.cluster.execute("update noetl.outbox set available_at = now()")
    pool.await_count(PUBLISHED, 6)
    assert sorted(event_ids(pool), key=lambda n: n % 2) == [0, 2, 4, 1, 3, 5]


def test_each_execution_stays_in_order_through_workers_dying_and_an_outage(pool):
    cluster = pool.cluster
    doomed, _ = (cluster.start_worker(*PUBLISHER_ONLY) for _ in range(2))
    upsets = [lambda: None, doomed.kill, cluster.nats.restart, lambda: None]
    for round_number, upset in enumerate(upsets):
        numbers = range(1500 * round_number, 1500 * (round_number + 1))
        pool.insert(Row(n, n % 3 if n % 2 else 10 + n % 200) for n in numbers)
        upset()
    pool.await_count(PUBLISHED, 6000)

    chains = defaultdict(list)
    for event in (json.loads(message.data) for message in pool.stream()):
        chains[event["execution_id"]].append(event["event_id"])
    assert sorted(n for chain in chains.values() for n in chain) == list(range(6000))
    assert all(chain == sorted(chain) for chain in chains.values())


def test_a_row_that_commits_late_is_not_skipped(pool):
    pool.cluster.start_worker(*PUBLISHER_ONLY)

    async def commit_out_of_order():
        slow = await asyncpg.connect(pool.cluster.database_url)
        async with slow.transaction():
            await slow.execute(
                "insert into noetl.outbox (event_id, subject, payload) values (1, $1, $2)",
                SUBJECT,
                Row(1).event(),
            )
            pool.insert([Row(2)])
            pool.await_count(PUBLISHED, 1)
        await slow.close()

    run_apart(commit_out_of_order())
    pool.await_count(PUBLISHED, 2)
    assert event_ids(pool) == [2, 1]


def test_a_dead_workers_rows_come_back(pool):
    worker, broker = pool.cluster.start_worker(*PUBLISHER_ONLY), pool.cluster.nats
    broker.send_signal(signal.SIGSTOP)  # so that the worker dies between its claim and its mark
    pool.insert(Row(n) for n in range(10))
    pool.await_count("outbox where status = 'IN_FLIGHT'", 10)
    worker.kill()
    broker.send_signal(signal.SIGCONT)
    wait_until(lambda: pool.pending() == 10)

    worker.start()
    pool.await_count(f"{PUBLISHED} and attempts >= 2", 10)
    assert event_ids(pool) == list(range(10))


def test_a_row_sent_again_is_projected_once_inside_and_after_the_duplicate_window(pool):
    pool.cluster.start_worker()

    def send_again():
        pool.cluster.execute("update noetl.outbox set status = 'PENDING'")
        pool.await_count(PUBLISHED, 1)
        return len(pool.stream())

    pool.insert([Row(1)])
    pool.await_count(PUBLISHED, 1)
    assert send_again() == 1
    configure_stream(pool, duplicate_window=0.1)
    pool.cluster.nats.restart()  # which forgets the ids older than the new window
    wait_until(lambda: send_again() > 1)
    pool.await_settled(EVENTS_STREAM, "system-projector-0")
    assert pool.count("event") == 1


def test_sigterm_leaves_no_row_waiting_for_its_lease(cluster):
    pool = Pool(cluster, SYSPOOL_OUTBOX_LEASE_SECONDS="900")
    worker = cluster.start_worker(*PUBLISHER_ONLY)
    cluster.nats.send_signal(signal.SIGSTOP)
    # The two copies finish their passes, of five batches each, and start no other.
    pool.insert(Row(n, n) for n in range(2 * 5000 + 3000))
    wait_until(lambda: pool.count("outbox where status = 'IN_FLIGHT'"))
    worker.send_signal(signal.SIGTERM)
    wait_until(lambda: worker.records("draining"))
    cluster.nats.send_signal(signal.SIGCONT)
    assert worker.wait(60) == 0
    assert pool.count("outbox where status = 'IN_FLIGHT'") == 0
    assert pool.count("outbox where status = 'PENDING'") >= 3000

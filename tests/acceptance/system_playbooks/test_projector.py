import asyncio

from syspool_protocol.subjects import EVENTS_STREAM, projector_consumer_name
from tests.support.pool import SUBJECT, Pool, Row
from tests.support.waiting import wait_until

PROJECTOR_ONLY = ("--resident", "system/projector")


def publish(pool, messages):
    async def send(jetstream):
        await asyncio.gather(*(jetstream.publish(*message) for message in messages))

    pool.jetstream(send)


def event(number, subject=SUBJECT):
    return subject, Row(number).event().encode()


def test_bad_messages_are_set_aside_and_their_batch_lands(cluster):
    pool = Pool(cluster)
    exact = '{"id": 9223372036854775807, "price": 0.12345678901234567890123456789, "s": "😀"}'
    good = f'{{"event_id": 9223372036854775807, "execution_id": 1, "context": {exact}}}'.encode()
    bad = [
        b"not JSON",
        b"",
        b"\xff\xfe",
        b"[1]",
        b'{"execution_id": 1}',
        b'{"event_id": 5, "context": {"a": "\\u0000"}}',
        b'{"event_id": 6, "error": "\\ud800"}',
        b'{"event_id": 7, "duration": NaN}',
        b'{"event_id": 8, "context": ' + b'{"a":' * 100_000 + b"1" + b"}" * 100_001,
    ]
    publish(pool, [event(1), *((SUBJECT, body) for body in bad), (SUBJECT, good), event(1)])
    cluster.start_worker(*PROJECTOR_ONLY)
    pool.await_settled(EVENTS_STREAM, projector_consumer_name(0))

    assert pool.count("event") == 2
    assert pool.count(f"event where context = '{exact}'") == 1
    aside = pool.api.get("/api/internal/events/set-aside").json()["events"]
    assert [(each["stream_seq"], each["subject"]) for each in aside] == [
        (seq, SUBJECT) for seq in range(2, 2 + len(bad))
    ]


def test_nothing_is_acked_until_the_server_has_stored_it(cluster):
    pool = Pool(cluster)
    cluster.execute("alter table noetl.event rename to away")
    worker = cluster.start_worker(*PROJECTOR_ONLY)
    publish(pool, map(event, range(50)))
    wait_until(lambda: worker.records("resident_failed"))
    consumer = projector_consumer_name(0)
    info = pool.jetstream(lambda jetstream: jetstream.consumer_info(EVENTS_STREAM, consumer))
    assert info.num_pending + info.num_ack_pending == 50

    cluster.execute("alter table noetl.away rename to event")
    pool.await_settled(EVENTS_STREAM, consumer)
    assert pool.count("event") == 50


def test_no_shard_is_left_unread_as_workers_come_and_go_and_shards_are_added(cluster):
    pool = Pool(cluster, SYSPOOL_PROJECTOR_SHARDS="2")
    subjects = [f"noetl.events.t.o.1.{shard}" for shard in ("0", "1", "2", "01", "x", "1.y")]

    def send_and_await(start):
        publish(pool, [event(n, subjects[n % 6]) for n in range(start, start + 60)])
        pool.await_count("event", start + 60)

    first = cluster.start_worker(*PROJECTOR_ONLY)
    send_and_await(0)
    cluster.start_worker(*PROJECTOR_ONLY)
    first.stop()
    send_and_await(60)
    pool.server.stop()
    cluster.start_server(SYSPOOL_PROJECTOR_SHARDS="3")
    send_and_await(120)
    for shard in range(3):
        pool.await_settled(EVENTS_STREAM, projector_consumer_name(shard))


def test_started_by_hand_both_playbooks_drain_what_is_there(cluster):
    pool = Pool(cluster, SYSPOOL_PROJECTOR_SHARDS="3")
    cluster.start_worker("--resident", "none")
    pool.insert(Row(n, n % 7, subject=None) for n in range(2500))
    pool.insert([Row(-1, 1, subject="not a subject"), Row(-2, 1)])

    published = pool.execute("system/outbox_publisher")["result"]
    assert (published["failed"], published["busy"]) == (1, False)
    assert pool.count("outbox where status = 'PUBLISHED' and execution_id < 7") == 2501

    projected = pool.execute("system/projector")["result"]
    assert projected == {
        "projected": published["published"],
        "duplicates": 0,  # each event was taken by one shard
        "set_aside": 0,
        "busy": False,
    }
    assert pool.count("event where execution_id < 7") == 2501

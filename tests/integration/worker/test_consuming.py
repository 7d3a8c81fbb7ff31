import asyncio
import json
from urllib.parse import urlsplit

import pytest

from syspool_worker.deliveries import read_receipt
from tests.support.waiting import async_wait_until

SOURCE = {"stream": "S", "consumer": "C"}


@pytest.fixture
async def unacked(jetstream):
    """Puts three messages in a stream, and gives the count of those delivered but not settled."""
    await jetstream.add_stream(name="S", subjects=["noetl.s.>"])
    await jetstream.add_consumer("S", durable_name="C", ack_wait=60)
    for body in (b'{"n":1}', b"text", b"\xff"):
        await jetstream.publish("noetl.s.a", body, headers={"X-Tag": "t"})

    async def count():
        return (await jetstream.consumer_info("S", "C")).num_ack_pending

    return count


async def test_a_poll_returns_a_short_batch_with_its_metadata(unacked, new_execution):
    outcome = await new_execution().call("poll", **SOURCE, batch=100, timeout_ms=5000)
    assert outcome.bodies == (b'{"n":1}', b"text", "\ufffd".encode())
    assert outcome.result["count"] == 3
    first = outcome.result["messages"][0]
    assert (first["id"], first["headers"]) == ("1", {"x-tag": "t"})
    assert first["metadata"] == {
        "subject": "noetl.s.a",
        "stream_seq": 1,
        "consumer_seq": 1,
        "delivered": 1,
        "pending": 2,
    }


@pytest.mark.parametrize(
    ("mode", "after_poll", "after_success"),
    [("on_success", 3, 0), (True, 3, 0), ("auto", 0, 0), ("manual", 3, 3), ("none", 3, 3)],
)
async def test_ack_modes(unacked, new_execution, mode, after_poll, after_success):
    execution = new_execution()
    await execution.call("poll", **SOURCE, ack=mode)
    assert await unacked() == after_poll
    await execution.session.close(True, None)
    assert await unacked() == after_success


@pytest.mark.parametrize("mode", ["on_success", "manual"])
async def test_a_failed_execution_gives_its_messages_back(unacked, new_execution, mode):
    failing = new_execution()
    await failing.call("poll", **SOURCE, batch=1, ack=mode)
    await failing.session.close(False, None)
    await new_execution().call("poll", **SOURCE, batch=2)  # the failed one does not jump the queue
    again = await new_execution().call("poll", **SOURCE, timeout_ms=5000)
    [message] = again.result["messages"]
    assert (message["id"], message["metadata"]["delivered"]) == ("1", 2)


async def test_a_sub_playbooks_messages_wait_for_its_caller(unacked, new_execution):
    parent, child = new_execution(), new_execution()
    await child.call("poll", **SOURCE)
    await child.session.close(True, parent.session)
    assert await unacked() == 3
    await parent.session.close(True, None)
    assert await unacked() == 0


async def test_a_playbook_settles_messages_itself(unacked, new_execution):
    execution = new_execution()
    first, second, third = (await execution.call("poll", **SOURCE, ack="manual")).result["ack_ids"]
    acked = await execution.call("ack", ack_ids=[first, "$JS.API.STREAM.DELETE.S"])
    assert (acked.result["status"], acked.result["disposed"]) == ("partial", 1)
    await execution.call("term", ack_ids=[second])
    await execution.call("nack", ack_ids=[third])
    again = await execution.call("poll", **SOURCE, timeout_ms=5000)
    assert [message["id"] for message in again.result["messages"]] == ["3"]
    assert await unacked() == 1


async def test_a_tenant_can_neither_poll_nor_settle_the_platforms_stream(unacked, new_execution):
    ack_ids = (await new_execution().call("poll", **SOURCE, ack="manual")).result["ack_ids"]
    tenant = new_execution("acme/feed")
    assert (await tenant.call("poll", **SOURCE)).error.code == "DENIED"
    assert (await tenant.call("ack", ack_ids=ack_ids)).error.code == "DENIED"
    assert await unacked() == 3


async def test_held_messages_outlast_the_ack_wait(jetstream, unacked, new_execution):
    await jetstream.add_consumer("S", durable_name="C", ack_wait=1.5)
    await new_execution().call("poll", **SOURCE)
    rival = await new_execution().call("poll", **SOURCE, timeout_ms=3200)
    assert rival.result["count"] == 0


async def test_idle_polls_are_empty_and_leave_no_pull_behind(jetstream, unacked, new_execution):
    execution = new_execution()
    await execution.call("js_consume", **SOURCE)
    for timeout_ms in [0, 10] * 10:
        assert (await execution.call("poll", **SOURCE, timeout_ms=timeout_ms)).result["count"] == 0
    assert (await jetstream.consumer_info("S", "C")).num_waiting == 0
    await jetstream.publish("noetl.s.a", b"late")
    assert (await execution.call("poll", **SOURCE, timeout_ms=5000)).bodies == (b"late",)


async def test_a_batch_is_bounded_in_bytes(jetstream, unacked, new_execution):
    for _ in range(5):
        await jetstream.publish("noetl.s.a", b"x" * 1_000_000)
    execution = new_execution()
    counts = [(await execution.call("js_consume", **SOURCE)).result["count"] for _ in range(3)]
    assert counts == [3 + 2, 2, 1]

    async def all_acked():
        return await unacked() == 0

    await async_wait_until(all_acked)


async def test_a_subject_that_is_not_text_does_not_stop_the_reading(
    unacked, nats_url, new_execution
):
    execution = new_execution()
    await execution.call("js_consume", **SOURCE)
    url = urlsplit(nats_url)
    _, writer = await asyncio.open_connection(url.hostname, url.port)
    login = json.dumps({"user": url.username, "pass": url.password}).encode()
    writer.write(b"CONNECT %b\r\nPUB noetl.s.\xff 2\r\n{}\r\n" % login)
    [message] = (await execution.call("poll", **SOURCE, timeout_ms=5000)).result["messages"]
    writer.close()
    assert message["metadata"]["subject"] == "noetl.s.\ufffd"


async def test_a_missing_consumer_is_an_error_worth_a_retry(unacked, new_execution):
    error = (await new_execution().call("poll", stream="S", consumer="D")).error
    assert (error.code, error.retryable) == ("NO_CONSUMER", True)


def test_both_forms_of_ack_subject_are_read():
    expected = ("S", "C", 2, 30, 4, 5)
    assert read_receipt("$JS.ACK.S.C.2.30.4.1700000000000000000.5") == expected
    assert read_receipt("$JS.ACK._.ACCOUNT.S.C.2.30.4.1700000000000000000.5") == expected


async def test_reading_a_stream(unacked, new_execution):
    call = new_execution().call
    assert (await call("js_get_msg", stream="S", seq=2)).bodies == (b"text",)
    assert (await call("js_get_msg", stream="S", last=True)).result["seq"] == 3
    assert (await call("js_get_msg", stream="S", subject="noetl.s.b")).error.code == "NOT_FOUND"
    assert (await call("js_get_msg", stream="S")).error.code == "INVALID_REQUEST"
    info = (await call("js_stream_info", stream="S")).result
    assert (info["config"]["subjects"], info["state"]["messages"]) == (["noetl.s.>"], 3)
    assert (await call("js_stream_info", stream="T")).error.code == "NOT_FOUND"
    assert (await call("js_stream_info", stream="S.x")).error.code == "INVALID_REQUEST"


async def test_key_value_buckets(jetstream, new_execution):
    bucket = "tenant-acme--cache"
    await jetstream.create_key_value(bucket=bucket)
    call = new_execution("acme/feed").call
    assert (await call("kv_keys", bucket=bucket)).result["keys"] == []
    for key in ("a.1", "a.2", "b"):
        put = await call("kv_put", b"[1]", bucket=bucket, key=key)
    assert put.result == {"status": "success", "bucket": bucket, "key": "b", "revision": 3}
    assert (await call("kv_get", bucket=bucket, key="b")).bodies == (b"[1]",)
    assert (await call("kv_keys", bucket=bucket, pattern="a.*")).result["keys"] == ["a.1", "a.2"]
    for operation, key in (("kv_delete", "a.1"), ("kv_purge", "a.2")):
        await call(operation, bucket=bucket, key=key)
        missing = await call("kv_get", bucket=bucket, key=key)
        assert (missing.error, missing.result["status"]) == (None, "not_found")
    assert (await call("kv_get", bucket=bucket, key="a.>")).error.code == "INVALID_REQUEST"
    assert (await call("kv_get", bucket="tenant-acme--none", key="a")).error.code == "NOT_FOUND"
    other = await new_execution("other/feed").call("kv_get", bucket=bucket, key="b")
    assert "tenant-other--*" in other.error.message

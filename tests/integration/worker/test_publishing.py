import asyncio
import signal

import nats
import pytest
from nats.js.api import DiscardPolicy

from syspool_worker import publishing
from syspool_worker.broker import Broker
from tests.support.waiting import async_wait_until

MAX_PAYLOAD = 1024 * 1024

either_stream = pytest.mark.parametrize("atomic", [True, False], ids=["atomic", "waves"])


def codes(outcomes):
    return [outcome.error and outcome.error.code for outcome in outcomes]


async def add_stream(jetstream, **config):
    await jetstream.add_stream(name="S", subjects=["noetl.s.>"], **config)


async def stored(jetstream):
    count = (await jetstream.stream_info("S")).state.messages
    return await asyncio.gather(*(jetstream.get_msg("S", seq) for seq in range(1, count + 1)))


async def test_a_message_sent_twice_is_stored_once(jetstream, new_execution):
    await add_stream(jetstream)
    publish = new_execution().publish
    first = await publish("noetl.s.é", b"\xff", headers={"Nats-Msg-Id": "1", "X-A": "é"})
    second = await publish("noetl.s.é", b"\xff", headers={"Nats-Msg-Id": "1"})
    assert first.result == {"status": "success", "stream": "S", "seq": 1, "duplicate": False}
    assert second.result == {**first.result, "duplicate": True}
    assert [message.data for message in await stored(jetstream)] == [b"\xff"]


async def test_the_size_limit_counts_headers_and_spares_the_connection(jetstream, new_execution):
    await add_stream(jetstream)
    publish, headers = new_execution().publish, {"Nats-Msg-Id": "1"}
    room = MAX_PAYLOAD - len(b"NATS/1.0\r\nNats-Msg-Id: 1\r\n\r\n")
    outcomes = await asyncio.gather(
        publish("noetl.s.a", bytes(room + 1), headers=headers),
        publish("noetl.s.a", bytes(MAX_PAYLOAD + 1)),
        publish("noetl.s.a", bytes(room), headers=headers),
        publish("noetl.s.a", bytes(MAX_PAYLOAD)),
    )
    assert codes(outcomes) == ["MESSAGE_TOO_LARGE", "MESSAGE_TOO_LARGE", None, None]


async def test_each_failure_has_its_code_and_says_whether_to_retry(jetstream, new_execution):
    await add_stream(jetstream, max_msg_size=100, max_msgs=1, discard=DiscardPolicy.NEW)
    publish = new_execution().publish
    outcomes = await asyncio.gather(
        publish("noetl.s.a b"),
        publish("orders.new"),
        publish("noetl.s.a", headers={"X": "a\r\nb"}),
        publish("noetl.s.a", bytes(200)),
        publish("noetl.s.a", headers={"Nats-Expected-Stream": "T"}),
        publish("noetl.nowhere"),
        publish("noetl.s.a"),
        publish("noetl.s.full"),
    )
    assert [outcome.error and outcome.error[1::2] for outcome in outcomes] == [
        ("INVALID_SUBJECT", False),
        ("DENIED", False),
        ("INVALID_HEADER", False),
        ("MESSAGE_TOO_LARGE", False),
        ("REJECTED", False),
        ("NO_STREAM", True),
        None,
        ("STREAM_UNAVAILABLE", True),
    ]


async def test_a_listener_is_not_taken_for_a_stream(nats_url, new_execution, monkeypatch):
    async def answer(message):
        await message.respond(b'{"ok": true}')

    async with await nats.connect(nats_url) as client:
        await client.subscribe("noetl.silent")
        await client.subscribe("noetl.chatty", cb=answer)
        await client.flush()
        publish = new_execution().publish
        assert (await publish("noetl.chatty")).error.code == "NO_STREAM"
        monkeypatch.setattr(publishing, "TIMEOUT_SECONDS", 0.1)
        assert (await publish("noetl.silent")).error.code == "TIMEOUT"


@either_stream
async def test_long_chains_keep_their_order(jetstream, new_execution, atomic):
    await add_stream(jetstream, allow_atomic=atomic)
    publish = new_execution().publish
    outcomes = await asyncio.gather(
        *(publish(f"noetl.s.{n % 3}", b"%d" % n, ordering_key=n % 3) for n in range(1200))
    )
    messages = await stored(jetstream)
    for key in range(3):
        chain = [int(m.data) for m in messages if m.subject == f"noetl.s.{key}"]
        assert chain == list(range(key, 1200, 3))
    assert [int(messages[o.result["seq"] - 1].data) for o in outcomes] == list(range(1200))
    assert all(("Nats-Batch-Id" in (m.headers or {})) == atomic for m in messages)


@either_stream
@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (("noetl.s.a", bytes(2000)), "MESSAGE_TOO_LARGE"),
        (("noetl.nowhere", b""), "NO_STREAM"),
        (("noetl.s.*", b""), "INVALID_SUBJECT"),
    ],
    ids=["refused by the stream", "unrouted", "refused by the host"],
)
async def test_a_failure_holds_back_only_what_follows_it(
    jetstream, new_execution, atomic, bad, code
):
    await add_stream(jetstream, allow_atomic=atomic, max_msg_size=1000)
    publish = new_execution().publish
    chain = [
        publish(*(bad if n == 20 else ("noetl.s.a", b"%d" % n)), ordering_key="a")
        for n in range(40)
    ]
    others = [publish("noetl.s.b", ordering_key="b"), publish("noetl.s.b")]
    assert codes(await asyncio.gather(*chain)) == [None] * 20 + [code] + ["HELD_BACK"] * 19
    assert codes(await asyncio.gather(*others)) == [None, None]
    assert (await publish("noetl.s.a", ordering_key="a")).error.code == "HELD_BACK"
    messages = await stored(jetstream)
    assert [int(m.data) for m in messages if m.subject == "noetl.s.a"] == list(range(20))


async def test_a_chain_that_was_half_sent_before_is_completed(jetstream, new_execution):
    await add_stream(jetstream, allow_atomic=True)
    for length in (20, 40):
        publish = new_execution().publish
        outcomes = await asyncio.gather(
            *(
                publish("noetl.s.a", b"%d" % n, ordering_key="a", headers={"Nats-Msg-Id": n})
                for n in range(length)
            )
        )
    assert [outcome.result["duplicate"] for outcome in outcomes] == [True] * 20 + [False] * 20
    assert [int(message.data) for message in await stored(jetstream)] == list(range(40))


async def test_a_batch_whose_commit_goes_astray_fails_only_the_stray(
    jetstream, nats_url, new_execution, monkeypatch
):
    await add_stream(jetstream, allow_atomic=True)
    monkeypatch.setattr(publishing, "TIMEOUT_SECONDS", 1)
    async with await nats.connect(nats_url) as client:
        await client.subscribe("noetl.silent")
        await client.flush()
        publish = new_execution().publish
        outcomes = await asyncio.gather(
            *(
                publish(subject, ordering_key="a", headers={"Nats-Msg-Id": n})
                for n, subject in enumerate(["noetl.s.a"] * 20 + ["noetl.silent"])
            )
        )
    assert codes(outcomes) == [None] * 20 + ["TIMEOUT"]


async def test_what_failed_in_an_outage_is_not_sent_after_it(jetstream, nats_server, new_execution):
    await add_stream(jetstream)
    publish = new_execution().publish
    await publish("noetl.s.a", b"before")
    nats_server.send_signal(signal.SIGSTOP)
    in_flight = publish("noetl.s.a", b"in flight")
    await asyncio.sleep(0)
    nats_server.kill()
    outcomes = [await in_flight, await publish("noetl.s.a", b"during")]
    assert [outcome.error[1::2] for outcome in outcomes] == [("DISCONNECTED", True)] * 2

    async def published():
        return (await publish("noetl.s.a", b"after")).error is None

    await asyncio.to_thread(nats_server.start)
    await async_wait_until(published)
    assert [message.data for message in await stored(jetstream)] == [b"before", b"after"]


async def test_a_tenant_publishes_under_its_own_prefix_alone(jetstream, new_execution):
    await jetstream.add_stream(name="S", subjects=["tenant.>", "noetl.>"])
    publish = new_execution("acme/feed").publish
    subjects = ["tenant.acme.orders", "tenant.other.orders", "noetl.events.x"]
    assert codes(await asyncio.gather(*map(publish, subjects))) == [None, "DENIED", "DENIED"]


async def test_another_broker_is_reached_only_through_the_keychain(
    jetstream, nats_url, new_execution
):
    await add_stream(jetstream)
    publish = new_execution().publish
    assert (await publish("noetl.s.a", auth="OTHER_NATS")).error is None
    assert (await publish("noetl.s.a", auth="UNLISTED")).error.code == "DENIED"
    assert (await publish("noetl.s.a", url=nats_url)).error is None  # the host's own
    assert (await publish("noetl.s.a", url="nats://127.0.0.1:1")).error.code == "DENIED"
    tenant = new_execution("acme/feed")
    assert (await tenant.publish("tenant.acme.a", auth="OTHER_NATS")).error.code == "DENIED"


async def test_stray_messages_on_the_reply_inbox_do_no_harm(nats_url):
    broker = Broker(nats_url, "NATS_URL")
    link = await broker.link()
    with link.expect(1) as replies:
        inbox = replies.prefix.rsplit(".", 2)[0]
        for subject in (f"{inbox}.x.0", f"{inbox}.99.0", f"{replies.prefix}7"):
            await link.client.publish(subject, b"stray")
        await link.client.publish(f"{replies.prefix}0", b"wanted")
        await link.wait(replies.complete, 30)
    await broker.close()
    assert replies.bodies == [b"wanted"]

"""Messages from durable consumers: pulling them, keeping them alive, and settling them."""

import asyncio
import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import nats.errors
import orjson
from nats.aio.msg import Msg

from syspool_worker.broker import TIMEOUT_SECONDS, Broker, Link
from syspool_worker.errors import BrokerUnavailable, EffectFailed
from syspool_worker.grant import MIB

ACK = b"+ACK"
TERM = b"+TERM"
IN_PROGRESS = b"+WPI"

_PULL_BYTES = 2 * MIB
_KEEP_ALIVE_CHECK_SECONDS = 0.25
# $JS.ACK.[<domain>.<account>.]<stream>.<consumer>.<delivered>.<seq>.<consumer seq>.<time>.<pending>
_ACK_SUBJECT = re.compile(r"\$JS\.ACK(?:\.[^\s.*>]{1,255}+){2,4}?(?:\.[0-9]{1,20}+){5}")


def nak(delay_seconds: float) -> bytes:
    return b'-NAK {"delay":%d}' % int(delay_seconds * 1e9) if delay_seconds > 0 else b"-NAK"


def retry_delay(delivered: int, most: float) -> float:
    """Growing gaps, because a plain nak comes back at once and without limit."""
    return min(0.25 * 2.0 ** min(delivered, 16), most)


class Receipt(NamedTuple):
    """What the subject on which a message is acknowledged says about it."""

    stream: str
    consumer: str
    delivered: int
    stream_seq: int
    consumer_seq: int
    pending: int


def is_ack_subject(text: str) -> bool:
    return text.count(".") in (8, 10) and _ACK_SUBJECT.fullmatch(text) is not None


def read_receipt(ack_subject: str) -> Receipt:
    """Read a subject that came from the broker, or that passed `is_ack_subject`."""
    stream, consumer, delivered, stream_seq, consumer_seq, _, pending = ack_subject.split(".")[-7:]
    return Receipt(
        stream, consumer, int(delivered), int(stream_seq), int(consumer_seq), int(pending)
    )


async def pull(link: Link, stream: str, consumer: str, batch: int, wait: float) -> list[Msg]:
    """Wait up to `wait` seconds for a message, and return it with those right behind it.

    Each pull has an inbox of its own and lasts until the broker says that it is over. So an idle
    one is an empty list, and none is left open to swallow a later message.
    """
    messages: list[Msg] = []
    status: dict[str, str] = {}
    ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def on_message(message: Msg) -> None:
        if message.reply:
            messages.append(message)
        else:
            status.update(message.headers or {})
        # In a cluster, the word that a pull is over can overtake its messages, which wait to be
        # replicated. It says how many of those asked for are not coming.
        not_coming = int(status.get("Nats-Pending-Messages", batch)) if status else 0
        if len(messages) + not_coming >= batch and not ended.done():
            ended.set_result(None)

    request = {
        "batch": batch,
        "no_wait": True,
        "expires": int(wait * 1e9),
        "max_bytes": max(_PULL_BYTES, 2 * link.client.max_payload),
    }
    inbox = link.client.new_inbox()
    try:
        subscription = await link.client.subscribe(inbox, cb=on_message)
        try:
            subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
            await link.client.publish(subject, orjson.dumps(request), inbox)
            await link.wait(ended, wait + 2)
        except asyncio.CancelledError:
            for message in messages:
                await link.client.publish(message.reply, nak(0))
            raise
        finally:
            if link.is_up:
                await subscription.unsubscribe()
    except nats.errors.Error:
        raise BrokerUnavailable from None
    if not messages:
        _check_empty_pull(link, status, f"{consumer} of the stream {stream}")
    return messages


def _check_empty_pull(link: Link, status: dict[str, str], name: str) -> None:
    if not link.is_up:
        raise BrokerUnavailable
    code, description = status.get("Status"), status.get("Description", "")
    if code is None:
        message = f"the consumer {name} did not answer"
        raise EffectFailed("timeout", "TIMEOUT", message, retryable=True)
    if code == "503" or "Deleted" in description:
        raise EffectFailed("nats", "NO_CONSUMER", f"there is no consumer {name}", retryable=True)
    if code not in ("404", "408"):
        message = f"the consumer {name} refused a pull: {description}"
        raise EffectFailed("nats", "PULL_REFUSED", message, retryable=True)


async def settle(broker: Broker, verdicts: Iterable[tuple[str, bytes]]) -> None:
    """Send each verdict to its ack subject, and wait until the broker has them all."""
    link = await broker.link()
    try:
        pending = list(verdicts)
        if not pending:
            return
        for ack_subject, verdict in pending[:-1]:
            await link.client.publish(ack_subject, verdict)
        # A consumer takes its acks in order, so an answer to the last one covers the rest.
        with link.expect(1) as replies:
            await link.client.publish(*pending[-1], f"{replies.prefix}0")
            await link.wait(replies.complete, TIMEOUT_SECONDS)
    except nats.errors.Error:
        raise BrokerUnavailable from None
    if replies.missing:
        raise BrokerUnavailable("NATS did not confirm the acknowledgements")


class Held:
    """Unsettled messages from one broker, kept from redelivery for as long as they are here."""

    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self.receipts: dict[str, Receipt] = {}  # by ack subject
        self.ack_on_success: set[str] = set()
        self._keep_alive: asyncio.Task[None] | None = None

    def hold(self, receipts: dict[str, Receipt], ack_on_success: Iterable[str]) -> None:
        self.receipts.update(receipts)
        self.ack_on_success.update(ack_on_success)
        if self.receipts and (self._keep_alive is None or self._keep_alive.done()):
            self._keep_alive = asyncio.create_task(self._keep_all_alive())

    def release(self, ack_subjects: Iterable[str]) -> None:
        for ack_subject in ack_subjects:
            self.receipts.pop(ack_subject, None)
            self.ack_on_success.discard(ack_subject)

    def stop(self) -> None:
        if self._keep_alive is not None:
            self._keep_alive.cancel()

    async def _keep_all_alive(self) -> None:
        # Most batches are settled before the first round, and cost no look-up of the ack wait.
        ack_waits: dict[tuple[str, str], float] = {}
        next_round = 0.0
        loop = asyncio.get_running_loop()
        while self.receipts:
            await asyncio.sleep(_KEEP_ALIVE_CHECK_SECONDS)
            # While the broker is away, redelivery cannot be prevented.
            with contextlib.suppress(BrokerUnavailable, nats.errors.Error):
                client = (await self.broker.link()).client
                for names in {(r.stream, r.consumer) for r in self.receipts.values()}:
                    if names not in ack_waits:
                        info = await client.jetstream().consumer_info(*names)
                        ack_waits[names] = info.config.ack_wait or 30
                        next_round = 0
                if ack_waits and loop.time() >= next_round:
                    next_round = loop.time() + min(ack_waits.values()) / 4
                    for ack_subject in list(self.receipts):
                        await client.publish(ack_subject, IN_PROGRESS)

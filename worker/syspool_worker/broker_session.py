"""The `nats` and `subscription` capabilities, and what they remember during one execution."""

import contextlib
from typing import Any

from nats.aio.msg import Msg

from syspool_protocol import effects
from syspool_protocol.effects import Outcome
from syspool_worker import broker_guards as guards
from syspool_worker import broker_lookups
from syspool_worker.bodies import as_utf8
from syspool_worker.broker import Broker, Brokers
from syspool_worker.deliveries import (
    ACK,
    TERM,
    Held,
    Receipt,
    is_ack_subject,
    nak,
    pull,
    read_receipt,
    retry_delay,
    settle,
)
from syspool_worker.errors import BrokerUnavailable, EffectFailed
from syspool_worker.grant import Grant
from syspool_worker.publishing import Finish, Message, Publisher

MAX_BATCH = 1000
MAX_WAIT_MS = 5000
MAX_REDELIVERY_SECONDS = 5
_MAX_NACK_DELAY_MS = 365 * 24 * 3600 * 1000


class BrokerSession:
    def __init__(self, brokers: Brokers, grant: Grant, finish: Finish) -> None:
        self._brokers = brokers
        self._grant = grant
        self._finish = finish
        self._publishers: dict[Broker, Publisher] = {}
        self._held: dict[Broker, Held] = {}

    def publish(
        self, effect_id: int, started: float, request: effects.NatsPublish, body: bytes
    ) -> None:
        """Queue a message. Its outcome goes to `finish`."""
        try:
            broker = self._brokers.choose(request.auth, request.url, self._grant)
        except EffectFailed as failure:
            self._finish(effect_id, started, Outcome(error=failure.error))
            return
        message = Message(effect_id, started, request, body)
        try:
            guards.check_subject(request.subject, self._grant)
            message.size = len(body) + guards.header_bytes(request.headers)
        except EffectFailed as failure:
            message.refusal = failure.error
        if broker not in self._publishers:
            self._publishers[broker] = Publisher(broker, self._finish)
        self._publishers[broker].submit(message)

    async def perform(self, request: object, body: bytes) -> Outcome:
        """Any broker effect but a publish."""
        assert isinstance(request, _Awaited)
        broker = self._brokers.choose(request.auth, request.url, self._grant)
        match request:
            case effects.NatsConsume():
                return await self._consume(broker, request)
            case effects.SubscriptionPoll():
                return await self._poll(broker, request)
            case effects.SubscriptionSettle():
                return await self._settle(broker, request)
            case _:
                return await broker_lookups.perform(broker, request, body, self._grant)

    async def close(self, succeeded: bool, heir: "BrokerSession | None") -> None:
        """Settle what the execution still holds, or on success leave that to its `heir`."""
        for held in self._held.values():
            held.stop()
        for publisher in self._publishers.values():
            await publisher.close()
        for broker, held in self._held.items():
            if succeeded and heir is not None:
                heir._held_at(broker).hold(held.receipts, held.ack_on_success)
                continue
            if succeeded:
                verdicts = [
                    (ack_id, ACK) for ack_id in held.receipts if ack_id in held.ack_on_success
                ]
            else:
                verdicts = [
                    (ack_id, nak(retry_delay(receipt.delivered, MAX_REDELIVERY_SECONDS)))
                    for ack_id, receipt in held.receipts.items()
                ]
            if verdicts:
                # A lost verdict only means that the message comes again after its ack wait.
                with contextlib.suppress(BrokerUnavailable):
                    await settle(broker, verdicts)

    def _held_at(self, broker: Broker) -> Held:
        if broker not in self._held:
            self._held[broker] = Held(broker)
        return self._held[broker]

    async def _pull(
        self, broker: Broker, request: effects.NatsConsume | effects.SubscriptionPoll
    ) -> list[tuple[Msg, Receipt]]:
        guards.check_stream(request.stream, self._grant)
        guards.check_name("consumer", request.consumer)
        batch = min(max(request.batch, 1), MAX_BATCH)
        wait = min(max(request.timeout_ms, 0), MAX_WAIT_MS) / 1000
        messages = await pull(await broker.link(), request.stream, request.consumer, batch, wait)
        return [(message, read_receipt(message.reply)) for message in messages]

    async def _consume(self, broker: Broker, request: effects.NatsConsume) -> Outcome:
        pulled = await self._pull(broker, request)
        if request.ack:
            await settle(broker, [(message.reply, ACK) for message, _ in pulled])
        result = {
            "status": "success",
            "stream": request.stream,
            "consumer": request.consumer,
            "count": len(pulled),
            "acked": request.ack,
            "messages": [
                {**_metadata(message, receipt), "headers": message.headers or {}}
                for message, receipt in pulled
            ],
        }
        return _with_bodies(result, pulled)

    async def _poll(self, broker: Broker, request: effects.SubscriptionPoll) -> Outcome:
        mode = request.ack
        if isinstance(mode, bool):
            mode = "on_success" if mode else "manual"
        pulled = await self._pull(broker, request)
        receipts = {message.reply: receipt for message, receipt in pulled}
        if mode == "auto":
            await settle(broker, [(ack_id, ACK) for ack_id in receipts])
        elif mode != "none":
            self._held_at(broker).hold(receipts, receipts if mode == "on_success" else ())
        result = {
            "status": "success",
            "source": "nats",
            "operation": "poll",
            "count": len(pulled),
            "acked": mode == "auto",
            "ack_mode": mode,
            "ack_ids": list(receipts) if mode in ("manual", "defer") else [],
            "metrics": {"pending": pulled[-1][1].pending if pulled else 0},
            "messages": [
                {
                    "id": str(receipt.stream_seq),
                    "headers": {k.lower(): v for k, v in (message.headers or {}).items()},
                    "attributes": {},
                    "ack_id": message.reply,
                    "metadata": _metadata(message, receipt),
                }
                for message, receipt in pulled
            ],
        }
        return _with_bodies(result, pulled)

    async def _settle(self, broker: Broker, request: effects.SubscriptionSettle) -> Outcome:
        # An ack id is a subject, so it must be proved to be that of a granted stream's message.
        held = self._held_at(broker)
        valid, errors = [], []
        for ack_id in request.ack_ids:
            if ack_id in held.receipts:
                valid.append(ack_id)
            elif is_ack_subject(ack_id):
                guards.check_stream(read_receipt(ack_id).stream, self._grant)
                valid.append(ack_id)
            else:
                errors.append(f"{ack_id[:200]!r} is not an ack id")
        delay = min(request.nack_delay_ms, _MAX_NACK_DELAY_MS) / 1000
        verdict = {"ack": ACK, "term": TERM, "nack": nak(delay)}[request.operation]
        # Released first, since a keep-alive that followed a nack would undo its delay.
        held.release(valid)
        await settle(broker, [(ack_id, verdict) for ack_id in valid])
        return Outcome(
            {
                "status": "partial" if errors else "success",
                "source": "nats",
                "operation": request.operation,
                "requested": len(request.ack_ids),
                "disposed": len(valid),
                "errors": errors,
            }
        )


_Awaited = (
    effects.NatsConsume
    | effects.SubscriptionPoll
    | effects.SubscriptionSettle
    | broker_lookups.Lookup
)


def _metadata(message: Msg, receipt: Receipt) -> dict[str, Any]:
    return {
        "subject": message.subject,
        "stream_seq": receipt.stream_seq,
        "consumer_seq": receipt.consumer_seq,
        "delivered": receipt.delivered,
        "pending": receipt.pending,
    }


def _with_bodies(result: dict[str, Any], pulled: list[tuple[Msg, Receipt]]) -> Outcome:
    bodies = tuple(as_utf8(message.data) for message, _ in pulled)
    return Outcome(result, into=("messages", "data"), bodies=bodies)

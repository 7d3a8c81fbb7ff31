"""`js_publish`: many messages at once, each acknowledged, in order where they share a key.

Plain pipelining can lose an early message and store a later one. So messages go in waves: a wave
holds at most one message of each key, and the next leaves when it has been answered. That costs a
round trip for each message of the longest chain, so a long chain is first tried as one JetStream
atomic batch, which is stored whole or not at all. If the stream refuses the batch (it does not
allow them, or one message is a duplicate or is bad), waves find out what became of each message.

Nothing here makes a task, a future or a timer for one message.
"""

import asyncio
import contextlib
import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import nats.errors
import orjson

from syspool_protocol.effects import NatsPublish, Outcome, ToolError
from syspool_worker.broker import TIMEOUT_SECONDS, Broker, Link, Outgoing
from syspool_worker.broker_guards import too_large
from syspool_worker.errors import BrokerUnavailable, internal_error

Finish = Callable[[int, float, Outcome], None]

_BATCH_SIZE = 1000  # the most that a broker takes in one atomic batch
_ATOMIC_FROM_WAVES = 16  # committing a batch costs about as much as this many round trips
_BATCH_HEADER_BYTES = 128
_ID_IN_PROCESS = 10158
_SIZE_ERRORS = (10054, 10097)  # JetStream's codes for a message, and headers, over the limit

_HELD_BACK = ToolError(
    "nats", "HELD_BACK", "not sent, because an earlier message with its ordering_key failed", True
)
_TIMED_OUT = ToolError(
    "timeout", "TIMEOUT", f"no stream acknowledged the message within {TIMEOUT_SECONDS:g} s", True
)


@dataclass(slots=True)
class Message:
    effect_id: int
    started: float
    request: NatsPublish
    body: bytes
    size: int = 0  # with headers
    refusal: ToolError | None = None  # it keeps its place, so as to hold back only what follows
    outcome: Outcome | None = None


class Publisher:
    """One execution's messages to one broker."""

    def __init__(self, broker: Broker, finish: Finish) -> None:
        self._broker = broker
        self._finish = finish
        self._queue: list[Message] = []
        self._failed_keys: set[str] = set()
        self._task: asyncio.Task[None] | None = None

    def submit(self, message: Message) -> None:
        self._queue.append(message)
        if self._task is None:
            self._task = asyncio.create_task(self._drain())

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _drain(self) -> None:
        while self._queue:
            batch, self._queue = self._queue[:_BATCH_SIZE], self._queue[_BATCH_SIZE:]
            try:
                await self._publish(batch)
            except BrokerUnavailable as unavailable:
                self._fail_rest(batch, unavailable.error)
            except Exception as bug:
                self._fail_rest(batch, internal_error("nats", bug))
            for message in batch:
                assert message.outcome is not None
                self._finish(message.effect_id, message.started, message.outcome)
        self._task = None

    async def _publish(self, batch: list[Message]) -> None:
        if all(message.refusal for message in batch):
            self._fail_rest(batch, _HELD_BACK)
            return
        link = await self._broker.link()
        max_payload = link.client.max_payload
        for message in batch:
            if message.size > max_payload and message.refusal is None:
                message.refusal = too_large(message.size, max_payload)
        waves = _waves(batch)
        if len(waves) >= _ATOMIC_FROM_WAVES and _knows_atomic_batches(link):
            await self._try_atomic(link, self._sendable(batch))
        for wave in waves:
            await self._send_wave(link, [m for m in wave if self._may_send(m)])

    def _sendable(self, batch: list[Message]) -> list[Message]:
        """The messages that would be sent if the broker took them all."""
        blocked: set[str | None] = set(self._failed_keys)
        sendable = []
        for message in batch:
            key = message.request.ordering_key
            if message.refusal is None and key not in blocked:
                sendable.append(message)
            elif key is not None:
                blocked.add(key)
        return sendable

    def _may_send(self, message: Message) -> bool:
        """Settle a message that must not be sent."""
        if message.outcome is None:
            if message.refusal is not None:
                self._fail(message, message.refusal)
            elif message.request.ordering_key in self._failed_keys:
                self._fail(message, _HELD_BACK)
        return message.outcome is None

    def _fail(self, message: Message, error: ToolError) -> None:
        message.outcome = Outcome(error=error)
        if message.request.ordering_key is not None:
            self._failed_keys.add(message.request.ordering_key)

    def _fail_rest(self, messages: list[Message], error: ToolError) -> None:
        for message in messages:
            if self._may_send(message):
                self._fail(message, error)

    async def _send_wave(self, link: Link, wave: list[Message]) -> None:
        if not wave:
            return
        with link.expect(len(wave)) as replies:
            outgoing = [
                (each.request.subject, f"{replies.prefix}{index}", each.request.headers, each.body)
                for index, each in enumerate(wave)
            ]
            with contextlib.suppress(nats.errors.Error):  # the connection is gone
                await link.client.publish_checked(outgoing)
            await link.wait(replies.complete, TIMEOUT_SECONDS)
        for message, answer in zip(wave, replies.bodies, strict=True):
            outcome = (
                Outcome(error=_silence(link)) if answer is None else _read_ack(answer, message)
            )
            if outcome.error is None:
                message.outcome = outcome
            else:
                self._fail(message, outcome.error)

    async def _try_atomic(self, link: Link, batch: list[Message]) -> None:
        """Store all of the messages, or leave them all for the waves."""
        room = link.client.max_payload - _BATCH_HEADER_BYTES
        if len(batch) < _ATOMIC_FROM_WAVES or any(message.size > room for message in batch):
            return
        with link.expect(1) as replies:
            with contextlib.suppress(nats.errors.Error):
                await link.client.publish_checked(_as_atomic_batch(batch, f"{replies.prefix}0"))
            await link.wait(replies.complete, TIMEOUT_SECONDS)
        answer = replies.bodies[0]
        if answer is None:
            # It may have been stored, so only message ids make it safe for the waves to go on.
            if not all("Nats-Msg-Id" in (message.request.headers or ()) for message in batch):
                self._fail_rest(batch, _silence(link))
        elif last := _read_ack(answer, batch[-1]).result:
            for sequence, message in enumerate(batch, last["seq"] - len(batch) + 1):
                message.outcome = _stored(last["stream"], sequence, duplicate=False)


def _knows_atomic_batches(link: Link) -> bool:
    """An older broker would ignore the batch headers, and store the messages one by one."""
    version = link.client.connected_server_version
    return (version.major, version.minor) >= (2, 12)


def _as_atomic_batch(batch: list[Message], reply: str) -> list[Outgoing]:
    """Only the last message, which commits them all, is answered."""
    batch_id = secrets.token_hex(8)
    outgoing: list[Outgoing] = []
    for number, message in enumerate(batch, 1):
        headers = {
            **(message.request.headers or {}),
            "Nats-Batch-Id": batch_id,
            "Nats-Batch-Sequence": str(number),
        }
        is_last = number == len(batch)
        if is_last:
            headers["Nats-Batch-Commit"] = "1"
        outgoing.append((message.request.subject, reply if is_last else "", headers, message.body))
    return outgoing


def _waves(batch: list[Message]) -> list[list[Message]]:
    """Wave n holds the nth message of each key. Messages with no key go in the first."""
    waves: list[list[Message]] = [[]]
    seen: Counter[str] = Counter()
    for message in batch:
        position = 0
        if (key := message.request.ordering_key) is not None:
            position = seen[key]
            seen[key] = position + 1
        if position == len(waves):
            waves.append([])
        waves[position].append(message)
    return waves


def _stored(stream: str, sequence: int, *, duplicate: bool) -> Outcome:
    return Outcome({"status": "success", "stream": stream, "seq": sequence, "duplicate": duplicate})


def _silence(link: Link) -> ToolError:
    return _TIMED_OUT if link.is_up else BrokerUnavailable().error


def _read_ack(answer: bytes, message: Message) -> Outcome:
    try:
        ack = orjson.loads(answer)
        if "error" not in ack:
            return _stored(ack["stream"], int(ack["seq"]), duplicate="duplicate" in ack)
        return Outcome(error=_stream_error(ack["error"]))
    except (ValueError, LookupError, TypeError):
        # Either the broker's empty "no responders", or a subscriber that is not a stream. An
        # election looks the same as a missing stream.
        text = f"no stream takes the subject {message.request.subject}"
        return Outcome(error=ToolError("nats", "NO_STREAM", text, retryable=True))


def _stream_error(error: dict[str, object]) -> ToolError:
    description = error["description"]
    if error.get("err_code") in _SIZE_ERRORS:
        text = f"the message is too large for its stream: {description}"
        return ToolError("limit", "MESSAGE_TOO_LARGE", text)
    if error.get("err_code") == _ID_IN_PROCESS:
        text = f"the stream is still deciding on a message with this id: {description}"
        return ToolError("nats", "ID_IN_PROCESS", text, retryable=True)
    if error["code"] == 400:
        return ToolError("nats", "REJECTED", f"the stream rejected the message: {description}")
    text = f"the stream cannot store the message now: {description}"
    return ToolError("nats", "STREAM_UNAVAILABLE", text, retryable=True)

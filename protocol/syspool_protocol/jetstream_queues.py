"""Queues on NATS JetStream: a queue is a stream, and a subscription a durable pull consumer.

The server and the worker both use it, each on its own connection.
"""

import asyncio
import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, NamedTuple

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NoStreamResponseError, NotFoundError

from syspool_protocol import queues
from syspool_protocol.queue_backend import Present, QueueError, Target
from syspool_protocol.queues import Queue
from syspool_protocol.subjects import COMMANDS_STREAM

_TIMEOUT_SECONDS = 5
_MAX_AGE_SECONDS = {"file": 7 * 24 * 3600, "memory": 180}
_ACK_WAIT_SECONDS = 10
_HEADER_BYTES = 4096  # set aside, since the broker drops a client that sends too much
_MAX_HEADER_CHARACTERS = 300
_NAME_IN_USE, _SUBJECT_IN_USE = 10058, 10065


class Stored(NamedTuple):
    sequence: int
    headers: dict[str, str]
    body: bytes


def new_message_id() -> str:
    return secrets.token_hex(12)


def no_queue(queue: Queue) -> QueueError:
    message = f"the queue {queue.id} does not exist, and only its owner may create it"
    return QueueError("NO_QUEUE", message, retryable=True)


class JetStreamQueues:
    """A `QueueBackend`, and the sending and reading of messages."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._jetstream = client.jetstream(timeout=_TIMEOUT_SECONDS)

    async def create(self, target: Target, since: datetime | None = None) -> Present:
        present = await self.ensure(target, since)
        if not present.created and target.subscription is None:
            with _translated(target):
                await self._check_properties(target.queue)
        return present

    async def ensure(self, target: Target, since: datetime | None = None) -> Present:
        with _translated(target):
            if target.subscription is None:
                return await self._ensure_stream(target)
            if await self.exists(target):
                return Present(False, target.generation)
            config = _consumer_config(target.subscription, target.generation, since)
            await self._jetstream.add_consumer(await self.stream_of(target.queue), config)
            return Present(True, target.generation)

    async def exists(self, target: Target) -> bool:
        with _translated(target), suppress(NotFoundError):
            stream = await self._jetstream.find_stream_name_by_subject(target.queue.subject)
            if target.subscription is not None:
                name = queues.consumer_name(target.subscription, target.generation)
                await self._jetstream.consumer_info(stream, name)
            return True
        return False

    async def delete(self, target: Target, *, if_unused: bool = False) -> bool:
        jetstream = self._jetstream
        with _translated(target), suppress(NotFoundError):
            if target.subscription is None:
                stream = target.queue.stream(target.generation)
                if if_unused:
                    _check_unused(target, await jetstream.consumers_info(stream))
                return await jetstream.delete_stream(stream)
            stream = await jetstream.find_stream_name_by_subject(target.queue.subject)
            name = queues.consumer_name(target.subscription, target.generation)
            if if_unused:
                _check_unused(target, [await jetstream.consumer_info(stream, name)])
            return await jetstream.delete_consumer(stream, name)
        return False

    async def stream_of(self, queue: Queue) -> str:
        with _translated(Target(queue)):
            return await self._jetstream.find_stream_name_by_subject(queue.subject)

    async def streams(self) -> set[str]:
        """The names of all the streams that are queues."""
        names: list[str] = []
        with _translated("the list of queues"):
            while True:
                query = {"subject": queues.ALL_SUBJECTS, "offset": len(names)}
                page = await self._ask("STREAM.NAMES", query)
                names += page["streams"] or []
                if not page["streams"] or len(names) >= page["total"]:
                    return set(names)

    async def send(self, queue: Queue, body: bytes, headers: dict[str, str]) -> int:
        """Return the message's sequence number. Header values are cut to one short line."""
        most = self._client.max_payload - _HEADER_BYTES
        if len(body) > most:
            message = f"the message has {len(body)} bytes, and a queue takes {most}"
            raise QueueError("MESSAGE_TOO_LARGE", message)
        lines = {k: " ".join(v.split())[:_MAX_HEADER_CHARACTERS] for k, v in headers.items()}
        with _translated(Target(queue)):
            return (await self._jetstream.publish(queue.subject, body, headers=lines)).seq

    async def call(self, request: Queue, response: Queue, body: bytes, timeout: float) -> bytes:
        """Send a message, and wait for the first one with its id on another queue.

        The caller listens beside the stream, so it leaves nothing on the broker if it dies.
        """
        message_id = new_message_id()
        answer: asyncio.Future[Msg] = asyncio.get_running_loop().create_future()

        async def on_message(message: Msg) -> None:
            is_ours = (message.headers or {}).get(queues.ID_HEADER) == message_id
            if is_ours and not answer.done():
                answer.set_result(message)

        await self.stream_of(response)
        with _translated(Target(response)):
            listener = await self._client.subscribe(response.subject, cb=on_message)
        try:
            await self.send(request, body, {queues.ID_HEADER: message_id})
            await asyncio.wait([answer], timeout=timeout)
        finally:
            with suppress(nats.errors.Error):
                await listener.unsubscribe()
        if not answer.done():
            message = f"the message was sent, but nothing came on {response.id} in {timeout:g} s"
            raise QueueError("TIMEOUT", message, retryable=True)
        if error := (answer.result().headers or {}).get(queues.ERROR_HEADER):
            raise QueueError("SERVICE_FAILED", f"the service on {request.id} failed: {error}")
        return answer.result().data

    async def next_after(self, stream: str, queue: Queue, sequence: int) -> Stored | None:
        """Look at a message without taking it from anyone."""
        with _translated(Target(queue)), suppress(NotFoundError):
            found = await self._jetstream.get_msg(
                stream, sequence + 1, queue.subject, direct=True, next=True
            )
            return Stored(found.seq or 0, found.headers or {}, found.data or b"")
        return None

    async def _ensure_stream(self, target: Target) -> Present:
        """Look first, because the broker answers a repeated creation as it does the first."""
        if not await self.exists(target):
            try:
                await self._jetstream.add_stream(_stream_config(target, await self._replicas()))
                return Present(True, target.generation)
            except APIError as error:
                if error.err_code not in (_NAME_IN_USE, _SUBJECT_IN_USE):
                    raise
        return Present(False, queues.split_generation(await self.stream_of(target.queue))[1])

    async def _replicas(self) -> int:
        """As many as the platform's commands have, so that workers need no setting for it."""
        try:
            return (await self._jetstream.stream_info(COMMANDS_STREAM)).config.num_replicas or 1
        except NotFoundError:
            return 1

    async def _check_properties(self, queue: Queue) -> None:
        """Limits are not among them, since an operator may have tuned those."""
        config = (await self._jetstream.stream_info(await self.stream_of(queue))).config
        found = {
            "storage": api.StorageType(config.storage).value,
            "id": (config.metadata or {}).get(queues.ID_METADATA),
        }
        for name, wanted in {"storage": queue.storage, "id": queue.id}.items():
            if found[name] != wanted:
                raise QueueError(
                    "QUEUE_DIFFERS",
                    f"the queue {queue.id} exists as the stream {config.name}, "
                    f"whose {name} is {found[name]} and not {wanted}",
                )

    async def _ask(self, route: str, query: dict[str, Any]) -> Any:
        subject = f"{api.DEFAULT_PREFIX}.{route}"
        answer = await self._client.request(subject, json.dumps(query).encode(), _TIMEOUT_SECONDS)
        reply = json.loads(answer.data)
        if "error" in reply:
            raise APIError(description=reply["error"].get("description"))
        return reply


def _stream_config(target: Target, replicas: int) -> api.StreamConfig:
    queue = target.queue
    owner = {queues.TENANT_METADATA: queue.tenant} if queue.tenant else {}
    return api.StreamConfig(
        name=queue.stream(target.generation),
        subjects=[queue.subject],
        storage=api.StorageType(queue.storage),
        max_age=_MAX_AGE_SECONDS[queue.storage],
        duplicate_window=120,
        num_replicas=replicas,
        allow_direct=True,
        metadata={queues.ID_METADATA: queue.id, **owner},
    )


def _consumer_config(
    subscription: str, generation: int | None, since: datetime | None
) -> api.ConsumerConfig:
    name = queues.consumer_name(subscription, generation)
    return api.ConsumerConfig(
        name=name,
        durable_name=name,
        description=subscription,
        deliver_policy=api.DeliverPolicy.BY_START_TIME if since else api.DeliverPolicy.ALL,
        opt_start_time=since,
        ack_policy=api.AckPolicy.EXPLICIT,
        ack_wait=_ACK_WAIT_SECONDS,
        max_deliver=-1,  # the broker would drop a spent message in silence
    )


def _check_unused(target: Target, consumers: list[api.ConsumerInfo]) -> None:
    if any(each.num_waiting or each.num_ack_pending or each.push_bound for each in consumers):
        raise QueueError("IN_USE", f"{target} is still being read", retryable=True)


@contextmanager
def _translated(what: Target | str) -> Iterator[None]:
    try:
        yield
    except (nats.errors.Error, OSError) as error:
        if isinstance(error, NotFoundError | NoStreamResponseError) and isinstance(what, Target):
            raise no_queue(what.queue) from error
        if isinstance(error, APIError) and error.code != 503 and error.description:
            raise QueueError("REJECTED", f"NATS refused {what}: {error.description}") from error
        message = f"NATS did not answer for {what}: {str(error) or type(error).__name__}"
        raise QueueError("DISCONNECTED", message, retryable=True) from error

"""The server's side of NATS: it keeps the streams and consumers in place and sends notifications.

Nothing here is needed to accept work. What NATS misses, the reaper sends again.
"""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import nats.errors
from nats.aio.client import Client
from nats.js import JetStreamContext
from nats.js.api import ConsumerConfig, ConsumerInfo, StreamConfig
from nats.js.errors import BadRequestError, NotFoundError

from syspool_protocol import subjects, tracing, wire
from syspool_protocol.errors import BadConnectionSetting
from syspool_protocol.jetstream_queues import JetStreamQueues
from syspool_protocol.logs import get_logger
from syspool_protocol.nats_access import NatsAccess
from syspool_server.errors import BrokerUnavailable
from syspool_server.settings import ServerSettings

log = get_logger(__name__)

_TIMEOUT_SECONDS = 2
_RECONNECT_SECONDS = 1
# No command has this id, so the worker that it wakes is told 404, and acks it.
_WAKE_UP = wire.Notification(execution_id=0, event_id=0, command_id=0, step="wake_up")


class Broker:
    def __init__(self, settings: ServerSettings, server_url: str) -> None:
        self._settings = settings
        self._server_url = server_url
        self._access = NatsAccess(settings.nats_url, settings.nats_security)
        self._client = Client()
        self._in_place = False
        self._logged: set[str] = set()  # the errors of this outage; they can alternate
        self.tried = asyncio.Event()  # set once the first connection has succeeded or failed

    @property
    def ready(self) -> bool:
        return self._client.is_connected and self._in_place

    async def run(self) -> None:
        """Stay connected for ever. The client reconnects by itself, unless an error closes it."""
        while True:
            self._client = Client()
            try:
                await self._connect()
                while not self._client.is_closed:
                    await asyncio.sleep(_RECONNECT_SECONDS)
            except BadConnectionSetting as error:  # a file that was sound at the start
                await self._report(error)
                await asyncio.sleep(_RECONNECT_SECONDS)
            finally:
                with suppress(nats.errors.Error, OSError):
                    async with asyncio.timeout(_TIMEOUT_SECONDS):
                        if self._client.is_connected or self._client.is_reconnecting:
                            await self._client.close()

    async def _connect(self) -> None:
        await self._client.connect(
            **self._access.options(),
            name="syspool-server",
            max_reconnect_attempts=-1,
            reconnect_time_wait=_RECONNECT_SECONDS,
            ping_interval=5,
            error_cb=self._report,
        )
        self.tried.set()

    async def _report(self, error: Exception) -> None:
        self.tried.set()
        self._in_place = False
        # The client's next attempt is to use the files as they are now: they may have been renewed.
        with suppress(BadConnectionSetting):
            if context := self._access.options()["tls"]:
                self._client.options["tls"] = context
        if repr(error) not in self._logged:
            self._logged.add(repr(error))
            log.warning("broker_error", error=repr(error))

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        if not self._client.is_connected:
            raise BrokerUnavailable("not connected to NATS")
        try:
            yield
        except (nats.errors.Error, OSError) as error:
            raise BrokerUnavailable(f"NATS: {str(error) or type(error).__name__}") from error

    async def ensure_topology(self, shard_count: int) -> int:
        """Create what is missing and leave alone what exists, since an operator may have tuned it.

        Returns the number of shards, which is higher than asked for if more exist already.
        """
        try:
            with self._translate_errors():
                while await self._has_consumer(
                    subjects.EVENTS_STREAM, subjects.projector_consumer_name(shard_count)
                ):
                    shard_count += 1
                pools, replicas = self._settings.pools, self._settings.stream_replicas
                for stream, consumers in subjects.topology(pools, shard_count, replicas):
                    await self._ensure_stream(stream, is_read=bool(consumers))
                    for consumer in consumers:
                        await self._ensure_consumer(str(stream.name), consumer)
        except BrokerUnavailable:
            self._in_place = False
            raise
        self._in_place = True
        self._logged.clear()
        return shard_count

    async def _ensure_stream(self, config: StreamConfig, *, is_read: bool) -> None:
        """For events that are only published, an operator's own stream for the subjects will do."""
        try:
            found = (await self._jetstream.stream_info(str(config.name))).config
        except NotFoundError:
            try:
                await self._jetstream.add_stream(config)
            except BadRequestError as error:
                if is_read or error.err_code != subjects.SUBJECTS_OVERLAP:
                    raise
            else:
                log.info("stream_created", stream=config.name)
        else:
            if not self._in_place and (found.num_replicas or 1) < self._settings.stream_replicas:
                log.warning("too_few_replicas", stream=config.name, replicas=found.num_replicas)

    async def _ensure_consumer(self, stream: str, config: ConsumerConfig) -> None:
        if not await self._has_consumer(stream, str(config.name)):
            await self._jetstream.add_consumer(stream, config)
            log.info("consumer_created", stream=stream, consumer=config.name)

    async def _has_consumer(self, stream: str, name: str) -> bool:
        try:
            await self._jetstream.consumer_info(stream, name)
        except NotFoundError:
            return False
        return True

    @property
    def _jetstream(self) -> JetStreamContext:
        return self._client.jetstream(timeout=_TIMEOUT_SECONDS)

    async def queue_is_dry(self, pool: str) -> bool:
        """Whether every notification that the stream holds for a pool has been delivered."""
        with self._translate_errors():
            consumer = await self._jetstream.consumer_info(
                subjects.COMMANDS_STREAM, subjects.command_consumer_name(pool)
            )
        return not consumer.num_pending

    async def backlog(self, stream: str, name: str) -> tuple[int, float | None]:
        """How many messages a consumer has yet to acknowledge, and the age of the first."""
        with self._translate_errors():
            consumer = await self._jetstream.consumer_info(stream, name)
            count = (consumer.num_pending or 0) + (consumer.num_ack_pending or 0)
            if count:
                floor = consumer.ack_floor.stream_seq if consumer.ack_floor else 0
                subject = consumer.config.filter_subject or ">"
                with suppress(NotFoundError):  # it has just expired
                    first = await self._jetstream.get_msg(stream, floor + 1, subject, next=True)
                    if first.time is not None:
                        return count, max(time.time() - first.time.timestamp(), 0)
        return count, None

    async def notify(self, pool: str, notification: wire.Notification) -> None:
        """Sent without a message id: NATS would drop a deliberate repeat as a duplicate."""
        body = wire.encode(notification.model_copy(update={"server_url": self._server_url}))
        with self._translate_errors():
            subject = subjects.command_subject(pool, notification.execution_id)
            await self._jetstream.publish(subject, body, headers=tracing.carrier() or None)

    async def wake(self, pool: str) -> None:
        """Give the pool's consumer a lag, which is what an autoscaler watches."""
        await self.notify(pool, _WAKE_UP)

    async def consumer(self, stream: str, name: str) -> ConsumerInfo | None:
        with self._translate_errors(), suppress(NotFoundError):
            found: ConsumerInfo = await self._jetstream.consumer_info(stream, name)
            return found
        return None

    async def ask(self, subject: str, body: bytes, seconds: float) -> bytes | None:
        """The answer to a request, or None if nobody listens for it."""
        with self._translate_errors():
            try:
                headers = tracing.carrier() or None
                return (await self._client.request(subject, body, seconds, headers=headers)).data
            except nats.errors.NoRespondersError:
                return None
            except nats.errors.TimeoutError:
                raise BrokerUnavailable(f"no answer came within {seconds:g} s") from None

    def queues(self) -> JetStreamQueues:
        """The flows' queues, on the connection as it is now."""
        with self._translate_errors():
            return JetStreamQueues(self._client)

    async def broadcast(self, subject: str, messages: Sequence[bytes]) -> None:
        """Publish to whoever is listening. On return the broker has them."""
        with self._translate_errors():
            for message in messages:
                await self._client.publish(subject, message)
            await self._client.flush(_TIMEOUT_SECONDS)

    async def announce(self, module: wire.ModuleRef) -> None:
        """Tell the workers that keep a playbook resident of its new version.

        If there are any, wait a while for the first to load it. They also poll, so this may fail.
        """
        with suppress(BrokerUnavailable), self._translate_errors():
            subject = subjects.catalog_changed_subject(module.path)
            await self._client.request(subject, wire.encode(module), _TIMEOUT_SECONDS)

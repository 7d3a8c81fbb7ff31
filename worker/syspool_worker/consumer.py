"""The pool's durable consumer: notifications come in here, and each gets one verdict."""

import asyncio
import contextlib
from dataclasses import replace

import nats.errors
import nats.js.errors
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import AckPolicy
from pydantic import ValidationError

from syspool_protocol import subjects, wire
from syspool_protocol.dag_wire import DRIVE_STEP
from syspool_protocol.exact_json import MalformedJson
from syspool_protocol.logs import get_logger
from syspool_worker import spans
from syspool_worker.broker import RECONNECT_SECONDS, Broker, Link
from syspool_worker.commands import CommandRunner
from syspool_worker.deliveries import ACK, TERM, Held, Receipt, nak, pull, read_receipt, retry_delay
from syspool_worker.drives import DriveRunner
from syspool_worker.errors import (
    BadSetting,
    BrokerUnavailable,
    EffectFailed,
    ServerRefused,
    ServerUnavailable,
)
from syspool_worker.health import Health
from syspool_worker.settings import WorkerSettings

log = get_logger(__name__)

PULL_SECONDS = 2
MAX_REDELIVERY_SECONDS = 8
MAX_REFUSED_DELIVERIES = 8


class CommandConsumer:
    def __init__(
        self,
        settings: WorkerSettings,
        broker: Broker,
        runner: CommandRunner,
        drives: DriveRunner,
        health: Health,
        stopping: asyncio.Event,
    ) -> None:
        self._settings = settings
        self._broker = broker
        self._runner = runner
        self._drives = drives
        self._health = health
        self._stopping = stopping
        self._running = 0
        self._slot_freed = asyncio.Event()

    async def run(self) -> None:
        """Take commands until the stop, and then wait for those that are running."""
        async with asyncio.TaskGroup() as commands:
            intake = commands.create_task(self._take_commands(commands))
            await self._stopping.wait()
            intake.cancel()

    async def _take_commands(self, commands: asyncio.TaskGroup) -> None:
        settings = self._settings
        prepared: Link | None = None
        while True:
            # Only as many are pulled as can start, so none waits here while another worker idles.
            while (free := settings.max_concurrent - self._running) == 0:
                self._slot_freed.clear()
                await self._slot_freed.wait()
            try:
                link = await self._broker.link()
                await self._runner.prepare(link)
                wait = PULL_SECONDS
                if link is not prepared:
                    await self._prepare(link.client.jetstream())
                    prepared, wait = link, 0  # readiness waits for this pull
                messages = await pull(link, settings.stream, settings.consumer, free, wait)
                self._health.passing("consumer")
            except (EffectFailed, nats.errors.Error) as error:
                prepared = None
                self._health.failing("consumer", f"{settings.stream}/{settings.consumer}: {error}")
                await asyncio.sleep(RECONNECT_SECONDS)
                continue
            for message in messages:
                self._running += 1
                commands.create_task(self._handle(message, read_receipt(message.reply)))

    async def _prepare(self, jetstream: JetStreamContext) -> None:
        """Create the consumer, or bring the one that exists in line. Its ack wait is kept."""
        stream, name = self._settings.stream, self._settings.consumer
        wanted = replace(
            subjects.command_consumer(self._settings.pool),
            name=name,
            durable_name=name,
            filter_subject=self._settings.filter_subject,
        )
        try:
            found = (await jetstream.consumer_info(stream, name)).config
        except nats.js.errors.NotFoundError:
            # The stream is the server's to create; until it has, this fails and is tried again.
            await jetstream.add_consumer(stream, wanted)
            log.info("consumer_created", stream=stream, consumer=name)
            return
        if found.deliver_subject or found.ack_policy != AckPolicy.EXPLICIT:
            field = "a deliver_subject" if found.deliver_subject else "another ack_policy"
            raise BadSetting(
                f"the consumer {name} has {field}, which NATS cannot change; a worker needs a pull "
                "consumer with explicit acks, and creates one if that one is deleted"
            )
        fields = ("filter_subject", "filter_subjects", "max_deliver")
        drifted = {f: getattr(wanted, f) for f in fields if getattr(found, f) != getattr(wanted, f)}
        if drifted:
            await jetstream.add_consumer(stream, replace(found, **drifted))
            log.warning("consumer_corrected", consumer=name, **drifted)

    async def _handle(self, message: Msg, receipt: Receipt) -> None:
        held = Held(self._broker)
        held.hold({message.reply: receipt}, ())
        verdict = nak(0)  # if the drain runs out of time, another worker may have it at once
        try:
            with spans.of_message(message, "command"):
                verdict = await self._judge(message, receipt)
        finally:
            held.stop()
            self._running -= 1
            self._slot_freed.set()
            # If the verdict is lost the notification comes again, and its claim is refused.
            with contextlib.suppress(BrokerUnavailable, nats.errors.Error):
                await (await self._broker.link()).client.publish(message.reply, verdict)

    async def _judge(self, message: Msg, receipt: Receipt) -> bytes:
        try:
            notification = wire.decode(wire.Notification, message.data)
        except (MalformedJson, ValidationError) as error:
            log.warning("notification_discarded", stream_seq=receipt.stream_seq, reason=str(error))
            return TERM
        execution_id = str(notification.execution_id)
        try:
            if notification.step == DRIVE_STEP:
                await self._drives.run(notification.execution_id)
            else:
                await self._runner.run(notification)
            return ACK
        except ServerUnavailable as error:
            self._health.failing("server", str(error))
            return nak(retry_delay(receipt.delivered, MAX_REDELIVERY_SECONDS))
        except ServerRefused as error:
            log.warning("command_refused", execution_id=execution_id, reason=str(error))
        except Exception:  # one command must not take the others down with it
            log.exception("command_crashed", execution_id=execution_id)
        if receipt.delivered >= MAX_REFUSED_DELIVERIES:
            return TERM
        return nak(retry_delay(receipt.delivered, MAX_REDELIVERY_SECONDS))

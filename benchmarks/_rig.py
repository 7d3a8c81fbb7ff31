"""A real stack with fsync on, and the loads that the benchmarks put on it."""

import asyncio
import contextlib
import dataclasses
import itertools
import random
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import asyncpg
import nats
import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from syspool._service import Service
from syspool._stack import Stack, running_stack
from syspool_protocol import subjects

PUBLISHER = "system/outbox_publisher"
PROJECTOR = "system/projector"
BATCH = 1000
BASELINE_STREAM = "BASELINE"

_PAYLOAD_BYTES = 1024
_POLL_SECONDS = 0.02  # more often, and the polling would take a share of the cores
_GIVE_UP_SECONDS = 300

_event_ids = itertools.count(2**60)


class Event(NamedTuple):
    execution_id: int
    event_id: int
    subject: str
    payload: str


def make_events(count: int, executions: int, *, prefix: str = "noetl") -> list[Event]:
    """Events of 1 KB, dealt out over the executions in turn."""
    events = []
    for index, event_id in enumerate(itertools.islice(_event_ids, count)):
        execution_id = 2**59 + index % executions
        context = {"index": index, "tags": ["a", "b"], "text": ""}
        body = {"execution_id": execution_id, "event_id": event_id, "event_type": "bench"}
        room = _PAYLOAD_BYTES - len(orjson.dumps({**body, "context": context}))
        context["text"] = random.randbytes(room).hex()[:room]
        payload = orjson.dumps({**body, "context": context}).decode()
        subject = f"{prefix}.events.default.default.{execution_id}.0"
        events.append(Event(execution_id, event_id, subject, payload))
    return events


@contextlib.contextmanager
def stack_with_worker(*residents: str) -> Iterator[tuple[Stack, Service]]:
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder), workers=0) as stack,
    ):
        worker = stack.worker("system", 1, *(f"--resident={path}" for path in residents))
        try:
            worker.start()
            yield stack, worker
        finally:
            worker.stop()


class Rig:
    """Direct connections to a stack's database and broker."""

    def __init__(self, database: "asyncpg.Connection[asyncpg.Record]", broker: Client) -> None:
        self.database = database
        self.broker = broker
        self.jetstream = broker.jetstream(timeout=60)

    async def insert(self, schema: str, events: list[Event]) -> None:
        """One transaction, so that no publisher starts before the clock does."""
        await self.database.copy_records_to_table(
            "outbox", schema_name=schema, columns=Event._fields, records=events
        )

    async def add_baseline_stream(self) -> None:
        """Set up as the real one is, but where no playbook reads."""
        config = subjects.events_stream()
        config = dataclasses.replace(config, name=BASELINE_STREAM, subjects=["baseline.>"])
        await self.jetstream.add_stream(config)

    async def stored(self, stream: str) -> int:
        """How many messages the stream has ever taken."""
        return (await self.jetstream.stream_info(stream)).state.last_seq

    async def publish(self, messages: list[tuple[str, str, bytes]]) -> None:
        """Pipeline (subject, id, body) on one reply inbox, and wait for every acknowledgement."""
        inbox = self.broker.new_inbox()
        replies: list[bytes] = []
        all_in = asyncio.Event()

        async def on_reply(reply: Msg) -> None:
            replies.append(reply.data)
            if len(replies) == len(messages):
                all_in.set()

        subscription = await self.broker.subscribe(inbox, cb=on_reply)
        for subject, message_id, body in messages:
            await self.broker.publish(subject, body, inbox, {"Nats-Msg-Id": message_id})
        await asyncio.wait_for(all_in.wait(), _GIVE_UP_SECONDS)
        await subscription.unsubscribe()
        require(all(b'"seq"' in r and b'"error"' not in r for r in replies), "a publish failed")

    async def drain_outbox(self, events: list[Event]) -> float:
        """The seconds from committing the rows until the stack has published and marked all."""
        expected = await self.stored(subjects.EVENTS_STREAM) + len(events)

        async def in_stream() -> bool:
            return await self.stored(subjects.EVENTS_STREAM) >= expected

        await self.insert("noetl", events)
        started = time.perf_counter()
        await until(in_stream)  # cheaper to poll than the table
        await self.until_published()
        seconds = time.perf_counter() - started
        require(await self.stored(subjects.EVENTS_STREAM) == expected, "a row was stored twice")
        return seconds

    async def until_published(self) -> None:
        """Wait until no row of the stack's outbox is open."""

        async def marked() -> bool:
            return not await self.database.fetchval(
                "select count(*) from noetl.outbox"
                " where status in ('PENDING', 'FAILED', 'IN_FLIGHT')"
            )

        await until(marked)

    async def until_projected(self) -> None:
        """Wait until the stack's projector has acknowledged all that is in the stream."""
        consumer = subjects.projector_consumer_name(0)

        async def caught_up() -> bool:
            info = await self.jetstream.consumer_info(subjects.EVENTS_STREAM, consumer)
            return not info.num_pending and not info.num_ack_pending

        await until(caught_up)


@contextlib.asynccontextmanager
async def connected(stack: Stack) -> AsyncIterator[Rig]:
    database = await asyncpg.connect(stack.postgres.url(), ssl=False)
    try:
        async with await nats.connect(stack.nats.url) as broker:
            yield Rig(database, broker)
    finally:
        await database.close()


async def until(condition: Callable[[], Awaitable[bool]]) -> None:
    async with asyncio.timeout(_GIVE_UP_SECONDS):
        while not await condition():
            await asyncio.sleep(_POLL_SECONDS)


def require(condition: bool, fault: str) -> None:
    """A figure for work that was not done would be worthless."""
    if not condition:
        raise SystemExit(f"error: {fault}")

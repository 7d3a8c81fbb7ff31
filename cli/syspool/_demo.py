"""`syspool demo`: events flow through a real stack while its publisher is replaced.

The demo acts as an application and as an operator would: it inserts outbox rows, and registers a
playbook. The new version of the publisher puts one more header on each message, so the stream
itself shows which version published what.
"""

import asyncio
import contextlib
import json
import os
import re
import tempfile
import time
from pathlib import Path

import asyncpg
import nats
from nats.aio.msg import Msg
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from syspool._client import Client
from syspool._console import answer, answer_json, note
from syspool._demo_audit import Audit, Event, Message
from syspool._discovery import Endpoint
from syspool._errors import StackError
from syspool._stack import Stack, interrupt_on_termination, running_stack
from syspool_protocol import subjects

_PUBLISHER = "system/outbox_publisher"
_NEW_HEADER = "Demo-Version"
_EVENTS = 4000  # and more, if the new version has not taken over by then
_TAKEOVER = 500  # messages in a row from the new version
_EXECUTIONS = 20
_BATCH = 50
_TICK_SECONDS = 0.02
_PATIENCE_SECONDS = 60
_FIRST_ID = 2**60  # far past what a float can hold

_INSERT = """
    insert into noetl.outbox (execution_id, event_id, subject, payload)
    select execution_id, event_id, subject, jsonb_build_object(
        'execution_id', execution_id, 'event_id', event_id, 'event_type', 'order.placed'
    )
    from unnest($1::bigint[], $2::bigint[], $3::text[]) as event(execution_id, event_id, subject)
"""
_COUNT_PROJECTED = "select count(*) from noetl.event where event_type = 'order.placed'"
_LIST_PROJECTED = "select execution_id, event_id from noetl.event where event_type = 'order.placed'"


def demo(*, as_json: bool) -> bool:
    """Return whether every check held."""
    interrupt_on_termination()
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]  # asyncpg would take its defaults from them
    began = time.monotonic()
    note("Starting Postgres, NATS, the server and two workers")
    with (
        tempfile.TemporaryDirectory(prefix="syspool-demo-") as folder,
        running_stack(Path(folder)) as stack,
    ):
        try:
            audit = asyncio.run(_connect_and_flow(stack))
        except (asyncpg.PostgresError, asyncpg.InterfaceError, nats.errors.Error) as error:
            raise StackError(f"the demo lost its stack: {error}") from error
    seconds = time.monotonic() - began

    faults = audit.faults()
    if as_json:
        summary = {
            "status": "FAILED" if faults else "COMPLETED",
            "written": len(audit.written),
            "projected": len(audit.projected),
            "seconds": round(seconds, 2),
        }
        answer_json(json.dumps(summary).encode())
    elif not faults:
        _tell(audit, seconds)
    for fault in faults:
        note(f"error: {fault}")
    return not faults


def _tell(audit: Audit, seconds: float) -> None:
    total, by_new = len(audit.written), audit.published_by_new_version()
    answer(
        f"Wrote {total:,} events of {_EXECUTIONS} executions to noetl.outbox.\n"
        f"Registered a new version of {_PUBLISHER} while they flowed, with no restart:\n"
        f"  the old version published {total - by_new:,}, and the new one {by_new:,}.\n"
        f"Checked: each is in the stream once and in order, and in noetl.event once.\n"
        f"Stopped everything. The demo took {seconds:.1f} s."
    )


async def _connect_and_flow(stack: Stack) -> Audit:
    async with contextlib.AsyncExitStack() as resources:
        database = await asyncpg.connect(stack.postgres.url())
        resources.callback(database.terminate)
        broker = await nats.connect(stack.nats.url, allow_reconnect=False)
        resources.push_async_callback(broker.close)
        client = resources.enter_context(Client(Endpoint(stack.url, stack.token)))
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
        progress = resources.enter_context(Progress(*columns, console=Console(stderr=True)))

        flow = _Flow(database, client, progress)
        jetstream = broker.jetstream()
        await jetstream.subscribe("noetl.events.>", cb=flow.on_message, ordered_consumer=True)
        await flow.run()
        stream = await jetstream.stream_info(subjects.EVENTS_STREAM)
        return await flow.audit(stream.state.last_seq)


class _Flow:
    def __init__(
        self, database: "asyncpg.Connection[asyncpg.Record]", client: Client, progress: Progress
    ) -> None:
        self._database = database
        self._client = client
        self._progress = progress
        titles = ("written to noetl.outbox", "published to the stream", "projected to noetl.event")
        self._bars = [progress.add_task(title, total=_EVENTS) for title in titles]
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        self._written: list[Event] = []
        self._stream: list[Message] = []
        self._projected = 0
        self._last_sequence = 0
        self._new_in_a_row = 0
        self._taken_over = False

    async def on_message(self, message: Msg) -> None:
        body = json.loads(message.data)
        if body.get("event_type") == "order.placed":
            by_new_version = _NEW_HEADER in (message.headers or {})
            self._new_in_a_row = self._new_in_a_row + 1 if by_new_version else 0
            self._taken_over |= self._new_in_a_row >= _TAKEOVER
            event = Event(body["execution_id"], body["event_id"])
            self._stream.append(Message(event, by_new_version))
        self._last_sequence = message.metadata.sequence.stream

    async def run(self) -> None:
        while (len(self._written) < _EVENTS / 4 or not self._stream) and await self._tick():
            await self._write_batch()
        registering = asyncio.create_task(asyncio.to_thread(self._register_new_version))
        while (len(self._written) < _EVENTS or not self._taken_over) and await self._tick():
            if registering.done():
                registering.result()
            await self._write_batch()
        await registering
        while self._projected < len(self._written) and await self._tick():
            pass

    async def audit(self, last_sequence: int) -> Audit:
        while self._last_sequence < last_sequence and await self._tick():
            pass
        await self._tick()
        projected = [Event(*row) for row in await self._database.fetch(_LIST_PROJECTED)]
        return Audit(self._written, self._stream, projected, self._taken_over)

    async def _tick(self) -> bool:
        """Let a moment pass, show the progress, and return whether there is time left."""
        await asyncio.sleep(_TICK_SECONDS)
        self._projected = await self._database.fetchval(_COUNT_PROJECTED)
        counts = (len(self._written), len(self._stream), self._projected)
        for bar, count in zip(self._bars, counts, strict=True):
            self._progress.update(bar, completed=count, total=max(_EVENTS, len(self._written)))
        return time.monotonic() < self._deadline

    async def _write_batch(self) -> None:
        numbers = range(len(self._written), len(self._written) + _BATCH)
        events = [Event(_FIRST_ID + n % _EXECUTIONS, _FIRST_ID + n) for n in numbers]
        await self._database.execute(
            _INSERT,
            [event.execution_id for event in events],
            [event.event_id for event in events],
            [subjects.event_subject(None, event.execution_id, shard_count=1) for event in events],
        )
        self._written += events

    def _register_new_version(self) -> None:
        source = self._client.latest(_PUBLISHER).content or ""
        edited = re.sub(r"(?m)^( +)(?=Nats-Msg-Id:)", rf"\1{_NEW_HEADER}: new\n\1", source)
        entry = self._client.register(edited.encode(), _PUBLISHER)
        note(f"Registered version {entry.version} of {_PUBLISHER}")

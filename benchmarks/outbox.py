"""Rows a second from the outbox to the stream: the real stack against two direct loops.

The batched loop is what one would write with no server, no sandbox and no HTTP. It has a plain
table of its own with one partial index, and keeps neither leases nor order. The other loop does as
NoETL's publisher does: it awaits each row's acknowledgement, and commits each row's mark.
"""

import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import (
    BASELINE_STREAM,
    BATCH,
    PROJECTOR,
    PUBLISHER,
    Event,
    Rig,
    connected,
    make_events,
    require,
    stack_with_worker,
)
from syspool._stack import Stack

Loop = Callable[[Rig], Awaitable[None]]

_AGAINST_BATCHES = 0.6
_AGAINST_SINGLE_ROWS = 6
_SINGLE_ROWS_CLAIM = 100
_SINGLE_ROWS_SHARE = 10  # that loop gets a tenth of the rows, to take about as long

_BASELINE_TABLE = """
    create schema baseline;
    create table baseline.outbox (
        like noetl.outbox including defaults,
        primary key (outbox_id),
        unique (execution_id, event_id)
    );
    create index on baseline.outbox (outbox_id) where status in ('PENDING', 'FAILED');
"""
_CLAIM = """
    update baseline.outbox
    set status = 'IN_FLIGHT', locked_at = now(), attempts = attempts + 1
    where outbox_id = any(array(
        select outbox_id from baseline.outbox
        where status in ('PENDING', 'FAILED') and available_at <= now()
        order by outbox_id limit $1 for update skip locked
    ))
    returning outbox_id, subject, payload::text
"""
_MARK = """
    update baseline.outbox set status = 'PUBLISHED', published_at = now()
    where outbox_id = any($1::bigint[])
"""


def measure(options: Options) -> Iterator[Figure]:
    with stack_with_worker(PUBLISHER) as (stack, _):
        yield from uvloop.run(_publishing_alone(stack, options))
    with stack_with_worker(PUBLISHER, PROJECTOR) as (stack, _):
        yield uvloop.run(_while_projecting(stack, options))


async def _publishing_alone(stack: Stack, options: Options) -> list[Figure]:
    async with _with_baseline(stack) as rig:
        many = await _rates(rig, options, _batched_loop, executions=1000)
        one = await _rates(rig, options, _batched_loop, executions=1)
        singly = await _rates(rig, options, _single_row_loop, executions=1000)
    return [
        Figure("Outbox, 1,000 executions", "rows/s", *many, at_least=_AGAINST_BATCHES),
        Figure("Outbox, one execution", "rows/s", *one, at_least=_AGAINST_BATCHES),
        Figure("Outbox, against a row at a time", "rows/s", *singly, at_least=_AGAINST_SINGLE_ROWS),
    ]


async def _while_projecting(stack: Stack, options: Options) -> Figure:
    """As `syspool up` runs. The loop still only publishes, so this has no target."""
    async with _with_baseline(stack) as rig:
        rates = await _rates(rig, options, _batched_loop, executions=1000, projecting=True)
    return Figure("Outbox, 1,000 executions, while projecting", "rows/s", *rates)


@contextlib.asynccontextmanager
async def _with_baseline(stack: Stack) -> AsyncIterator[Rig]:
    async with connected(stack) as rig:
        await rig.database.execute(_BASELINE_TABLE)
        await rig.add_baseline_stream()
        # The loops get their best plan whatever the statistics say.
        await rig.database.execute("set enable_seqscan = off; set enable_bitmapscan = off")
        yield rig


async def _rates(
    rig: Rig, options: Options, loop: Loop, *, executions: int, projecting: bool = False
) -> tuple[list[float], list[float]]:
    """The stack's and the loop's, in turns."""
    share = _SINGLE_ROWS_SHARE if loop is _single_row_loop else 1
    ours, direct = [], []
    for _ in range(1 + options.repeats):
        events = make_events(max(options.rows // share, 1), executions, prefix="baseline")
        direct.append(len(events) / await _time_loop(rig, loop, events))
        events = make_events(options.rows, executions)
        ours.append(len(events) / await rig.drain_outbox(events))
        if projecting:
            await rig.until_projected()
    return ours[1:], direct[1:]  # the first round only warms both up


async def _time_loop(rig: Rig, loop: Loop, events: list[Event]) -> float:
    expected = await rig.stored(BASELINE_STREAM) + len(events)
    await rig.insert("baseline", events)
    started = time.perf_counter()
    await loop(rig)
    seconds = time.perf_counter() - started
    require(await rig.stored(BASELINE_STREAM) == expected, "the direct loop lost rows")
    return seconds


async def _batched_loop(rig: Rig) -> None:
    while rows := await rig.database.fetch(_CLAIM, BATCH):
        await rig.publish([(subject, str(id_), text.encode()) for id_, subject, text in rows])
        await rig.database.execute(_MARK, [row["outbox_id"] for row in rows])


async def _single_row_loop(rig: Rig) -> None:
    while rows := await rig.database.fetch(_CLAIM, _SINGLE_ROWS_CLAIM):
        for id_, subject, text in rows:
            await rig.jetstream.publish(subject, text.encode(), headers={"Nats-Msg-Id": str(id_)})
            await rig.database.execute(_MARK, [id_])

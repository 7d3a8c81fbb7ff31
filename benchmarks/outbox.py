"""Rows a second from the outbox to the stream: the real stack against a direct, batched loop.

The loop is what one would write with no server, no sandbox and no HTTP. It has a plain table of its
own with one partial index, and keeps neither leases nor order.
"""

import time
from collections.abc import Iterator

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

_TARGET_RATIO = 0.3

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
    shapes = {"1,000 executions": 1000, "one execution": 1}
    with stack_with_worker(PUBLISHER) as (stack, _):
        yield from uvloop.run(_compare(stack, options, shapes))
    # As `syspool up` runs. The loop still only publishes, so this ratio undersells the stack.
    shapes = {"1,000 executions, while projecting": 1000}
    with stack_with_worker(PUBLISHER, PROJECTOR) as (stack, _):
        yield from uvloop.run(_compare(stack, options, shapes, projecting=True))


async def _compare(
    stack: Stack, options: Options, shapes: dict[str, int], *, projecting: bool = False
) -> list[Figure]:
    figures = []
    async with connected(stack) as rig:
        await rig.database.execute(_BASELINE_TABLE)
        await rig.add_baseline_stream()
        # The loop gets its best plan whatever the statistics say.
        await rig.database.execute("set enable_seqscan = off; set enable_bitmapscan = off")
        for shape, executions in shapes.items():
            ours, direct = [], []
            for _ in range(1 + options.repeats):
                events = make_events(options.rows, executions, prefix="baseline")
                direct.append(options.rows / await _direct_loop(rig, events))
                events = make_events(options.rows, executions)
                ours.append(options.rows / await rig.drain_outbox(events))
                if projecting:
                    await rig.until_projected()
            name = f"Outbox, {shape}"
            # The first round only warms both up.
            figures.append(Figure(name, "rows/s", ours[1:], direct[1:], at_least=_TARGET_RATIO))
    return figures


async def _direct_loop(rig: Rig, events: list[Event]) -> float:
    expected = await rig.stored(BASELINE_STREAM) + len(events)
    await rig.insert("baseline", events)
    started = time.perf_counter()
    while rows := await rig.database.fetch(_CLAIM, BATCH):
        await rig.publish([(subject, str(id_), text.encode()) for id_, subject, text in rows])
        await rig.database.execute(_MARK, [row["outbox_id"] for row in rows])
    seconds = time.perf_counter() - started
    require(await rig.stored(BASELINE_STREAM) == expected, "the direct loop lost rows")
    return seconds

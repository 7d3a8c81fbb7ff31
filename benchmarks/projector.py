"""Events a second from the stream to the event log: the real stack against a direct loop.

The loop fetches 1,000, inserts them with one statement that checks nothing, and acknowledges them
all with one message.
"""

import signal
import time
from collections.abc import Iterator

import uvloop
from nats.js.api import AckPolicy, ConsumerConfig
from nats.js.client import JetStreamContext

from benchmarks import Figure, Options
from benchmarks._rig import (
    BASELINE_STREAM,
    BATCH,
    PROJECTOR,
    Rig,
    connected,
    make_events,
    require,
    stack_with_worker,
)
from syspool._service import Service
from syspool._stack import Stack

_BASELINE_TABLE = """
    create schema baseline;
    create table baseline.event (like noetl.event including all);
"""
_INSERT = """
    insert into baseline.event (execution_id, event_id, event_type, context)
    select * from jsonb_to_recordset($1::jsonb)
        as event(execution_id bigint, event_id bigint, event_type text, context jsonb)
    on conflict do nothing
"""


def measure(options: Options) -> Iterator[Figure]:
    with stack_with_worker(PROJECTOR) as (stack, worker):
        yield uvloop.run(_compare(stack, worker, options))


async def _compare(stack: Stack, worker: Service, options: Options) -> Figure:
    async with connected(stack) as rig:
        await rig.database.execute(_BASELINE_TABLE)
        await rig.add_baseline_stream()
        config = ConsumerConfig(ack_policy=AckPolicy.ALL, max_ack_pending=-1)
        consumer = await rig.jetstream.pull_subscribe("baseline.>", "loop", BASELINE_STREAM, config)
        ours, direct = [], []
        for _ in range(1 + options.repeats):
            direct.append(options.rows / await _direct_loop(rig, consumer, options.rows))
            ours.append(options.rows / await _through_stack(rig, worker, options.rows))
        for table in ("baseline.event", "noetl.event"):
            count = await rig.database.fetchval(f"select count(*) from {table}")
            require(count == len(ours) * options.rows, f"{table} lacks events")
    # The first round only warms both up.
    return Figure("Projector", "events/s", ours[1:], direct[1:], at_least=0.6)


async def _fill_stream(rig: Rig, count: int, prefix: str) -> None:
    events = make_events(count, executions=1000, prefix=prefix)
    messages = [(event.subject, str(event.event_id), event.payload.encode()) for event in events]
    for start in range(0, count, BATCH):
        await rig.publish(messages[start : start + BATCH])


async def _through_stack(rig: Rig, worker: Service, count: int) -> float:
    worker.send_signal(signal.SIGSTOP)  # so that it meets a full stream, as the loop does
    try:
        await _fill_stream(rig, count, "noetl")
    finally:
        worker.send_signal(signal.SIGCONT)
    started = time.perf_counter()
    await rig.until_projected()
    return time.perf_counter() - started


async def _direct_loop(rig: Rig, consumer: JetStreamContext.PullSubscription, count: int) -> float:
    await _fill_stream(rig, count, "baseline")
    started = time.perf_counter()
    while count:
        messages = await consumer.fetch(min(count, BATCH), timeout=60)
        events = b"[%s]" % b",".join(message.data for message in messages)
        await rig.database.execute(_INSERT, events.decode())
        await messages[-1].ack()
        count -= len(messages)
    return time.perf_counter() - started

"""From the start of one row's INSERT until a consumer has it from the stream, on a quiet pool."""

import asyncio
import random
import statistics
import time
from collections.abc import Iterator

import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import PROJECTOR, PUBLISHER, connected, make_events, require, stack_with_worker
from syspool._stack import Stack

_ROWS_PER_REPEAT = 40
# Random, and up to a whole long poll, so that rows arrive in every phase of the publisher's wait.
_PAUSE_SECONDS = (0.05, 0.55)
_INSERT = """
    insert into noetl.outbox (execution_id, event_id, subject, payload) values ($1, $2, $3, $4)
"""


def measure(options: Options) -> Iterator[Figure]:
    with stack_with_worker(PUBLISHER, PROJECTOR) as (stack, _):
        repeats = uvloop.run(_time_rows(stack, options.repeats))
    medians = [statistics.median(repeat) for repeat in repeats]
    yield Figure("Insert to stream, median", "ms", medians, at_most=10)
    times = [milliseconds for repeat in repeats for milliseconds in repeat]
    p99 = statistics.quantiles(times, n=100, method="inclusive")[-1]
    yield Figure(f"Insert to stream, p99 of {len(times)}", "ms", [p99], at_most=50)


async def _time_rows(stack: Stack, repeats: int) -> list[list[float]]:
    async with connected(stack) as rig:
        consumer = await rig.jetstream.subscribe("noetl.events.>", ordered_consumer=True)

        async def time_one_row() -> float:
            await asyncio.sleep(random.uniform(*_PAUSE_SECONDS))
            (event,) = make_events(1, executions=1)
            started = time.perf_counter()
            await rig.database.execute(_INSERT, *event)
            message = await consumer.next_msg(timeout=60)
            milliseconds = (time.perf_counter() - started) * 1000
            require(str(event.event_id).encode() in message.data, "another row arrived")
            return milliseconds

        await time_one_row()  # warms up
        return [[await time_one_row() for _ in range(_ROWS_PER_REPEAT)] for _ in range(repeats)]

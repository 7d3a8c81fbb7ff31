"""The resident memory of a system worker: idle, and at its peak while it publishes and projects."""

import asyncio
from collections.abc import Iterator

import psutil
import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import PROJECTOR, PUBLISHER, connected, make_events, stack_with_worker
from syspool._stack import Stack

_SAMPLE_SECONDS = 0.005


def measure(options: Options) -> Iterator[Figure]:
    with stack_with_worker(PUBLISHER, PROJECTOR) as (stack, worker):
        process = psutil.Process(worker.pid)
        yield Figure("Worker memory, at start", "MB", [_megabytes(process)])
        peaks = uvloop.run(_peaks(stack, process, options))
    yield Figure("Worker memory, peak under load", "MB", peaks, at_most=200)


async def _peaks(stack: Stack, process: psutil.Process, options: Options) -> list[float]:
    async with connected(stack) as rig:

        async def load() -> None:
            await rig.drain_outbox(make_events(options.rows, executions=1000))
            await rig.until_projected()

        peaks = []
        for _ in range(options.repeats):
            loading = asyncio.create_task(load())
            peak = 0.0
            while not loading.done():
                peak = max(peak, _megabytes(process))
                await asyncio.sleep(_SAMPLE_SECONDS)
            await loading
            peaks.append(peak)
    return peaks


def _megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6

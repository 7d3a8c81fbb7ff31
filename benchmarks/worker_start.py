"""From starting a system worker's process until its readiness probe passes.

A worker keeps no native code on disk, so this includes compiling the residents for the machine.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure, Options
from syspool._stack import Stack, running_stack


def measure(options: Options) -> Iterator[Figure]:
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder), workers=0) as stack,
    ):
        seconds = [_start(stack) for _ in range(1 + options.repeats)]
    yield Figure("Worker start to ready", "s", seconds[1:], at_most=1)


def _start(stack: Stack) -> float:
    worker = stack.worker("system", 1)
    started = time.perf_counter()
    try:
        worker.start()
        return time.perf_counter() - started
    finally:
        worker.stop()

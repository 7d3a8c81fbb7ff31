"""The most rows a second that any number of servers and workers could take from one outbox.

Claims take turns on one lock in Postgres. So this times only the claims, each with its commit.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import BATCH, Rig, connected, make_events, require
from syspool._stack import Stack, running_stack
from syspool_protocol.outbox_wire import MAX_CLAIM_BYTES

_CLAIM = "select claimed, rows_json from noetl.outbox_claim($1, '30 s', 'bench', $2, 0)"
_MARK = "update noetl.outbox set status = 'PUBLISHED' where status = 'IN_FLIGHT'"


def measure(options: Options) -> Iterator[Figure]:
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder), workers=0) as stack,
    ):
        rates = uvloop.run(_rates(stack, options))
    yield Figure("Outbox claims alone, back to back", "rows/s", rates)


async def _rates(stack: Stack, options: Options) -> list[float]:
    async with connected(stack) as rig:
        await _rate(rig, BATCH)  # warms up
        return [await _rate(rig, options.rows) for _ in range(options.repeats)]


async def _rate(rig: Rig, rows: int) -> float:
    await rig.insert("noetl", make_events(rows, executions=1000))
    seconds, left = 0.0, rows
    while left:
        started = time.perf_counter()
        claimed = await rig.database.fetchval(_CLAIM, BATCH, MAX_CLAIM_BYTES)
        seconds += time.perf_counter() - started
        require(claimed > 0, "a claim found nothing")
        left -= claimed
        await rig.database.execute(_MARK)
    return rows / seconds

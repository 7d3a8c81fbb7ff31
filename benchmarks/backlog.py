"""What a claim and `pending-count` cost with 1,000,000 rows in the outbox, against 10,000.

Two stacks with no workers hold one size each, and take turns. Nothing is vacuumed or analysed
beforehand, since nobody would do that for a backlog either.
"""

import contextlib
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import Rig, connected, require
from syspool._stack import Stack, running_stack

_TARGET_RATIO = 1.5
_CLAIM_ROWS = 100
_ROUNDS = 20  # in each repeat

_FILL = """
    insert into noetl.outbox (execution_id, event_id, status, payload)
    select n % $3, n, $4, jsonb_build_object('event_id', n)
    from generate_series($1::bigint, $2) as n
"""


class _Shape(NamedTuple):
    name: str
    status: str
    executions: int


_SHAPES = (
    _Shape("waiting", "PENDING", executions=1000),
    _Shape("waiting in one execution", "PENDING", executions=1),
    _Shape("published", "PUBLISHED", executions=1000),
    _Shape("published in one execution", "PUBLISHED", executions=1),
)


def measure(options: Options) -> Iterator[Figure]:
    sizes = (50 * options.rows, max(options.rows // 2, 1))
    with _stack() as large, _stack() as small:
        for shape in _SHAPES:
            yield from uvloop.run(_compare((large, small), sizes, shape, options.repeats))


@contextlib.contextmanager
def _stack() -> Iterator[Stack]:
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder), workers=0) as stack,
    ):
        yield stack


async def _compare(
    stacks: tuple[Stack, Stack], sizes: tuple[int, int], shape: _Shape, repeats: int
) -> list[Figure]:
    async with (
        _filled(stacks[0], shape, sizes[0]) as large,
        _filled(stacks[1], shape, sizes[1]) as small,
    ):
        for _ in range((1 + repeats) * _ROUNDS):
            await large.take_turn()
            await small.take_turn()
    return [
        Figure(
            f"{call} with {sizes[0]:,} rows {shape.name}, against {sizes[1]:,}",
            "ms",
            large.medians(call),
            small.medians(call),
            at_most=_TARGET_RATIO,
        )
        for call in large.milliseconds
    ]


class _Outbox:
    """An outbox that keeps its backlog: each turn adds as many rows as it publishes."""

    def __init__(self, rig: Rig, api: httpx.AsyncClient, shape: _Shape, size: int) -> None:
        self.milliseconds: dict[str, list[float]] = defaultdict(list)
        self._rig = rig
        self._api = api
        self._shape = shape
        self._backlog = size if shape.status == "PENDING" else 0
        self._rows = 0

    async def add(self, count: int, status: str) -> None:
        first, self._rows = self._rows + 1, self._rows + count
        await self._rig.database.execute(_FILL, first, self._rows, self._shape.executions, status)

    async def take_turn(self) -> None:
        await self.add(_CLAIM_ROWS, "PENDING")
        count = await self._timed("`pending-count`", "GET", "pending-count")
        require(count["pending"] == self._backlog + _CLAIM_ROWS, "pending-count was wrong")
        claim = await self._timed("Claim", "POST", "claim", {"limit": _CLAIM_ROWS})
        require(claim["claimed"] == _CLAIM_ROWS, "a claim came back short")
        if self._backlog and self._shape.executions == 1:
            # What a second publisher meets: the whole backlog waits behind the first one's lease.
            behind = await self._timed("Blocked claim", "POST", "claim", {"limit": _CLAIM_ROWS})
            require(not behind["claimed"], "a claim overtook a leased row")
        ids = [row["outbox_id"] for row in claim["rows"]]
        (await self._api.post("mark-published", json={"outbox_ids": ids})).raise_for_status()

    def medians(self, call: str) -> list[float]:
        """One for each repeat. The first rounds only warm up."""
        samples = self.milliseconds[call]
        starts = range(_ROUNDS, len(samples), _ROUNDS)
        return [statistics.median(samples[start : start + _ROUNDS]) for start in starts]

    async def _timed(self, call: str, method: str, route: str, body: object = None) -> Any:
        started = time.perf_counter()
        reply = await self._api.request(method, route, json=body)
        self.milliseconds[call].append(1000 * (time.perf_counter() - started))
        return reply.raise_for_status().json()


@contextlib.asynccontextmanager
async def _filled(stack: Stack, shape: _Shape, size: int) -> AsyncIterator[_Outbox]:
    api = httpx.AsyncClient(
        base_url=f"{stack.url}/api/internal/outbox/",
        headers={"Authorization": f"Bearer {stack.token}"},
        timeout=60,
        trust_env=False,
    )
    async with api, connected(stack) as rig:
        await rig.database.execute("truncate noetl.outbox")
        outbox = _Outbox(rig, api, shape, size)
        await outbox.add(size, shape.status)
        yield outbox

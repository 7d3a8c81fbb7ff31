"""Resident playbooks, which a worker keeps running, one short pass after another.

A pass is a fresh execution that leaves no command, event or row behind. Each pass takes the latest
version, so a change-over falls between two batches.
"""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from syspool_protocol import tracing
from syspool_protocol.abi import Capability, GuestEvent, Job
from syspool_protocol.logs import get_logger
from syspool_worker.broker import Broker
from syspool_worker.catalog import Head, Heads
from syspool_worker.execution import RunResult
from syspool_worker.failure_streaks import FailureStreak
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics

log = get_logger(__name__)

IDLE_PERIOD_SECONDS = 0.25
MAX_BACK_OFF_SECONDS = 4
MAX_COPIES = 16
# A pass of a replaced version gets this long to end, or a version that never ends would stay.
REPLACED_GRACE_SECONDS = 30

_NEEDS_BROKER = frozenset({Capability.NATS, Capability.SUBSCRIPTION})


class Lane(NamedTuple):
    """One sequence of passes."""

    shard: int | None
    copy: int


async def first_of(*events: asyncio.Event, timeout: float | None = None) -> None:
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()


class Resident:
    def __init__(
        self,
        path: str,
        host: Host,
        broker: Broker,
        heads: Heads,
        metrics: Metrics,
        stopping: asyncio.Event,
    ) -> None:
        self._path = path
        self._host = host
        self._broker = broker
        self._heads = heads
        self._metrics = metrics
        self._stopping = stopping
        self.streak = FailureStreak()
        self._running: Head | None = None
        self._passes: dict[asyncio.Timeout, Head] = {}
        self._last_error: str | None = None

    async def run(self) -> None:
        """Keep the lanes that the latest version asks for. On a stop, let their passes finish."""
        lanes: dict[Lane, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while not self._stopping.is_set():
                for lane in self._wanted_lanes():
                    if lane not in lanes or lanes[lane].done():
                        lanes[lane] = group.create_task(self._run_lane(lane))
                self._limit_replaced_passes()
                await first_of(self._heads.changed, self._stopping)

    def _wanted_lanes(self) -> Sequence[Lane]:
        head = self._heads.latest.get(self._path)
        if head is None:
            return ()
        residency = head.module.manifest.resident
        shards = range(self._heads.shard_count) if residency.sharded else [None]
        copies = range(min(max(residency.copies, 1), MAX_COPIES))
        return [Lane(shard, copy) for shard in shards for copy in copies]

    def _limit_replaced_passes(self) -> None:
        for limit, head in self._passes.items():
            if head is not self._heads.latest.get(self._path) and limit.when() is None:
                limit.reschedule(asyncio.get_running_loop().time() + REPLACED_GRACE_SECONDS)

    async def _run_lane(self, lane: Lane) -> None:
        failures = 0
        while not self._stopping.is_set() and lane in self._wanted_lanes():
            head, changed = self._heads.latest[self._path], self._heads.changed
            started = time.monotonic()
            pause = IDLE_PERIOD_SECONDS
            if self._may_start(head):
                with tracing.span(f"pass {self._path}", parent={}, tentative=True) as span:
                    ended = await self._run_pass(head, lane)
                    is_busy = ended.ok and _is_busy(ended.result)
                    if ended.ok and not is_busy:
                        span.discard()
                elapsed = time.monotonic() - started
                self._metrics.ended("resident", ended.ok, elapsed)
                self._note(head, ended.error)
                self.streak.note(head.ref.version, ended.error)
                failures = 0 if ended.ok else failures + 1
                if failures:
                    pause = min(pause * 2 ** min(failures - 1, 8), MAX_BACK_OFF_SECONDS)
                else:
                    pause = 0 if is_busy else pause - elapsed
            if pause > 0:
                await first_of(changed, self._stopping, timeout=pause)
        if self._path not in self._heads.latest:  # it was removed, so no success will come
            self.streak.end()

    def _may_start(self, head: Head) -> bool:
        # A replaced version stops at once, and leaves the cores to the compilation of the next.
        if self._heads.loading == self._path:
            return False
        # With the broker away, a pass could only claim rows and count attempts against them.
        return self._broker.is_up or not head.module.imports & _NEEDS_BROKER

    async def _run_pass(self, head: Head, lane: Lane) -> RunResult:
        if head is not self._running:
            self._running = head
            self._metrics.resident_version.labels(self._path).set(head.ref.version)
            log.info("resident_version", path=self._path, version=head.ref.version)
        count = self._heads.shard_count
        shards = tuple(range(count)) if lane.shard is None else (lane.shard,)
        job = Job(resident=True, shards=shards, shard_count=count)
        grant = self._host.policy.grant_for(self._path)  # the policy can change between passes
        limit = asyncio.timeout(None)
        try:
            async with limit:
                self._passes[limit] = head
                return await self._host.execute(
                    head.module, job=job, grant=grant, on_event=self._log_output
                )
        except TimeoutError:
            return RunResult(error=f"stopped {REPLACED_GRACE_SECONDS} s after it was replaced")
        finally:
            del self._passes[limit]

    def _log_output(self, event: GuestEvent) -> None:
        if event.name == "log":
            log.info("resident_output", path=self._path, step=event.step, message=event.message)

    def _note(self, head: Head, error: str | None) -> None:
        """Log a failure once, however many passes repeat it."""
        if error != self._last_error:
            self._last_error = error
            if error is None:
                log.info("resident_recovered", path=self._path, version=head.ref.version)
            else:
                log.warning(
                    "resident_failed", path=self._path, version=head.ref.version, error=error
                )


def _is_busy(result: bytes) -> bool:
    try:
        value = orjson.loads(result)
    except orjson.JSONDecodeError:
        return False
    return isinstance(value, dict) and bool(value.get("busy"))

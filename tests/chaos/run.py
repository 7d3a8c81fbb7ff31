"""Rounds of faults under load. After each round, all must recover by itself within a minute."""

import contextlib
import itertools
import random
import re
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path

import httpx

from syspool._service import Service
from tests.chaos import checker
from tests.chaos.deployment import Deployment
from tests.chaos.evidence import Evidence, gather
from tests.chaos.faults import LINK_FAULTS, Fault, rewrite
from tests.chaos.load import Load
from tests.support.pool import probe
from tests.support.servers import run_apart

RECOVERY_SECONDS = 60

_WITNESS = Path(__file__).with_name("witness.sql")
_UNFINISHED = """
    select (select count(*) from noetl.outbox
            where status in ('PENDING', 'FAILED', 'IN_FLIGHT') and created_at < $1) as rows,
           (select count(*) from noetl.execution
            where status = 'RUNNING' and start_time < $1) as executions,
           (select count(*) from noetl.flow where status <> 'running' and started_at < $1) as flows
"""


class NotRecovered(AssertionError):
    pass


class Run:
    def __init__(self, deployment: Deployment, seed: int, say: Callable[[str], None]) -> None:
        self.deployment = deployment
        self.load = Load(deployment, seed)
        self.struck: Counter[str] = Counter()
        self.recoveries: list[float] = []
        self._chance = random.Random(seed)
        self._say = say

    def rounds(self, faults: Sequence[Fault], count: int, size: int, overlap: float) -> None:
        """Deal `count` faults as from shuffled decks, so that each kind comes as often."""
        decks = (self._chance.sample(faults, len(faults)) for _ in itertools.count())
        dealt = itertools.chain.from_iterable(decks)
        while self.struck.total() < count:
            for fault in itertools.islice(dealt, min(size, count - self.struck.total())):
                self.strike(fault, overlapped=self._chance.random() < overlap)
            self.recover()

    def strike(self, fault: Fault, *, overlapped: bool = False) -> None:
        with fault(self.deployment, self._chance) as detail:
            self.struck[fault.__name__] += 1
            self._say(f"{self.struck.total():4} {fault.__name__} {detail}")
            if overlapped:
                self.strike(self._chance.choice(LINK_FAULTS))
            time.sleep(self._chance.uniform(0.1, 1))
        time.sleep(self._chance.uniform(0, 0.5))

    def recover(self) -> None:
        """Wait for all that was accepted by now, and only then start what was left dead."""
        now = self.deployment.database.fetchval("select now()")
        started = time.monotonic()
        self._await(lambda: self._unfinished_work(now), started)
        # By now the events of those executions are in the stream, or soon will be.
        marks = self._stream_ends()
        self._await(lambda: self._unread(marks), started)
        passes = {worker: _passes(worker) for worker in self.deployment.pools["system"]}
        self._await(lambda: self._ailing(passes), started)
        self.recoveries.append(time.monotonic() - started)
        self._say(f"     recovered in {self.recoveries[-1]:.1f} s")
        dead = [process for process in self.deployment.processes if not process.running]
        for process in dead:
            process.spawn()
        for process in dead:
            process.wait_ready()

    def verdict(self) -> tuple[Evidence, dict[str, list[str]]]:
        """Stop the load and let all come to rest. Returns the evidence, and what it breaks."""
        self.load.stop()
        deployment, started = self.deployment, time.monotonic()
        urls = [broker.url for broker in deployment.brokers]

        def busy() -> list[str]:
            return self._unfinished_work(datetime.max) or self._unread(self._stream_ends())

        while True:
            self._await(busy, time.monotonic())
            found = run_apart(gather(deployment.postgres.url(), urls))
            breaches = checker.check(self.load.ledger, found)
            # A stale worker may have made a queue just now, which the next repair will delete.
            may_pass = busy() or checker.no_queue_is_orphaned_or_lost.__name__ in breaches
            if not (breaches and may_pass) or time.monotonic() - started > RECOVERY_SECONDS:
                return found, breaches

    def _await(self, problems: Callable[[], list[str]], started: float) -> None:
        while left := problems():
            self._check_exits()
            if time.monotonic() - started > RECOVERY_SECONDS:
                raise NotRecovered(f"after {RECOVERY_SECONDS} s: {'; '.join(left)}")
            time.sleep(0.25)
        self._check_exits()

    def _check_exits(self) -> None:
        for process in self.deployment.processes:
            if not process.running and process.wait() != -signal.SIGKILL:
                raise NotRecovered(process.describe_exit())

    def _unfinished_work(self, accepted_before: datetime) -> list[str]:
        [counts] = self.deployment.database.fetch(_UNFINISHED, accepted_before)
        return [f"{count} {kind} are unfinished" for kind, count in counts.items() if count]

    def _stream_ends(self) -> dict[str, int]:
        """The last sequence number of the event stream, and of the standing flow's input."""
        return {
            stream["config"]["name"]: stream["state"]["last_seq"]
            for stream in self.deployment.jetstream("STREAM.LIST", {})["streams"]
            if re.search("^NOETL_EVENTS$|standing", stream["config"]["name"])
        }

    def _unread(self, stream_ends: dict[str, int]) -> list[str]:
        return [
            f"{consumer['name']} has not acknowledged message {end}"
            for stream, end in stream_ends.items()
            for consumer in self.deployment.jetstream(f"CONSUMER.LIST.{stream}")["consumers"]
            if consumer["ack_floor"]["stream_seq"] < end
        ]

    def _ailing(self, passes_before: dict[Service, float]) -> list[str]:
        """A worker that hangs would otherwise go unnoticed, since its peer does the work."""
        services = [self.deployment.server, *self.deployment.workers]
        return [
            f"{service.name} is not back at work"
            for service in services
            if service.running
            and (not service.is_ready() or _passes(service) == passes_before.get(service))
        ]


@contextlib.contextmanager
def under_load(deployment: Deployment, seed: int, say: Callable[[str], None]) -> Iterator[Run]:
    """Start the deployment and its load, and end both on leaving."""
    run = Run(deployment, seed, say)
    with contextlib.closing(deployment):
        deployment.start()
        deployment.database.execute(
            _WITNESS.read_text().format(outbox_lease=deployment.longest_lease)
        )
        rewrite(deployment, "system/outbox_publisher", _with_small_batches)
        run.load.prepare()
        run.load.start()
        try:
            yield run
        finally:
            run.load.stop()


def _with_small_batches(publisher: str) -> str:
    """So that this load fills them, and faults meet a publisher that has claimed ahead."""
    assert "  batch: 1000" in publisher
    return publisher.replace("  batch: 1000", "  batch: 40")


def _passes(service: Service) -> float:
    """How many passes of its residents have succeeded."""
    if not service.running or service.url is None:
        return 0
    try:
        metrics = probe(service, "/metrics").text
    except httpx.HTTPError:
        return 0
    return sum(
        map(float, re.findall(r'_count\{kind="resident",outcome="completed"\} (.*)', metrics))
    )

"""Put a real deployment through faults, and check that it has kept its guarantees.

The seed fixes the faults, their targets and their lengths, though not what each finds in flight.
"""

import argparse
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from syspool._stack import interrupt_on_termination
from tests.chaos import checker, faults, sabotage
from tests.chaos.deployment import Deployment
from tests.chaos.evidence import Evidence
from tests.chaos.run import NotRecovered, Run, under_load

_SHOWN_BREACHES = 5


class Scenario(NamedTuple):
    faults: Sequence[faults.Fault]
    count: int
    round_size: int = 6
    overlap: float = 0.2  # the share of faults during which a link fails too
    nats_nodes: int = 1
    lease_seconds: float | None = 4
    sabotage: Callable[[Deployment], None] | None = None
    must_break: Callable | None = None  # the guarantee that the sabotage takes away


SCENARIOS = {
    "mixed": Scenario(faults.FAULTS, 200),
    "cluster": Scenario(3 * faults.LEADER_FAULTS + faults.FAULTS, 36, round_size=3, nats_nodes=3),
    "takeover": Scenario([faults.kill_worker], 6, round_size=1, overlap=0, lease_seconds=None),
    "early-ack": Scenario(
        [faults.kill_server, faults.kill_postgres],
        6,
        sabotage=sabotage.ack_early,
        must_break=checker.every_row_is_logged_once,
    ),
    "no-leases": Scenario(
        [faults.kill_worker],
        2,
        sabotage=sabotage.drop_leases,
        must_break=checker.no_stale_worker_overwrites,
    ),
    "no-fence": Scenario(
        [faults.freeze_worker],
        6,
        overlap=0,
        sabotage=sabotage.drop_fence,
        must_break=checker.no_stale_worker_overwrites,
    ),
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m tests.chaos", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"of {', '.join(SCENARIOS)}; by default all")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--faults", type=int, help="in each scenario, in place of its own number")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"no scenario {', '.join(sorted(unknown))}")

    interrupt_on_termination()
    all_passed = True
    for name in arguments.scenarios or SCENARIOS:
        scenario = SCENARIOS[name]._replace(count=arguments.faults or SCENARIOS[name].count)
        folder = Path(tempfile.mkdtemp(prefix="syspool-chaos-"))
        _say(f"{name}, with --seed {arguments.seed}, in {folder}")
        if _passes(scenario, arguments.seed, folder):
            _say(f"{name}: passed\n")
            shutil.rmtree(folder)
        else:
            _say(f"{name}: FAILED. Its logs and data are kept in {folder}\n")
            all_passed = False
    return 0 if all_passed else 1


def _passes(scenario: Scenario, seed: int, folder: Path) -> bool:
    deployment = Deployment(
        folder, nats_nodes=scenario.nats_nodes, lease_seconds=scenario.lease_seconds
    )
    with under_load(deployment, seed, _say) as run:
        if scenario.sabotage is not None:
            scenario.sabotage(deployment)
        try:
            run.rounds(scenario.faults, scenario.count, scenario.round_size, scenario.overlap)
            found, breaches = run.verdict()
        except NotRecovered as error:
            _say(f"not recovered: {error}")
            return False
    _summarise(run, found)
    for guarantee, places in breaches.items():
        _say(f"broken {len(places)} times: {guarantee}")
        for place in places[:_SHOWN_BREACHES]:
            _say(f"    {place}")
    if scenario.must_break is not None:
        return scenario.must_break.__name__ in breaches
    return not breaches


def _summarise(run: Run, found: Evidence) -> None:
    """Besides the totals, show that the faults did meet work in flight."""
    statuses = Counter(row["status"] for row in found.executions)
    failures = Counter(row["path"] for row in found.executions if row["status"] == "FAILED")
    retaken = sum((row["attempt"] or 0) > 1 for row in found.executions)
    retried = sum(row["attempts"] > 1 for row in found.outbox)
    copies = sum(len(stream) - len(set(stream)) for stream in found.streams.values())
    median, slowest = statistics.median(run.recoveries), max(run.recoveries)
    _say(f"faults: {run.struck.total()} {dict(run.struck)}")
    _say(f"rows: {len(found.outbox)}, {retried} claimed again, {copies} twice in a stream")
    _say(f"executions: {dict(statuses)}, {retaken} taken over; failed: {dict(failures)}")
    _say(f"messages: {len(run.load.ledger.messages)}, {len(found.set_aside)} set aside")
    _say(f"recovery: median {median:.1f} s, slowest {slowest:.1f} s")


def _say(line: str) -> None:
    print(time.strftime("%H:%M:%S"), line, flush=True)


if __name__ == "__main__":
    sys.exit(main())

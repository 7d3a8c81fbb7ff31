"""Unit-test a playbook with no server: it runs in the real sandbox, on scripted effects and a fake
clock.

    script = Script().http("GET", "https://shop.example/stock", Response(503), Response(200, [1]))
    run = run_playbook("restock.yaml", {"floor": 5}, script=script)
    assert run.result == {"placed": 1}
"""

import heapq
import json
import os
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from syspool._files import beside
from syspool._script import Effect, Failure, Response, Script, UnscriptedEffect
from syspool_compiler import CompiledPlaybook, compile_playbook
from syspool_protocol.abi import Capability, Job, split_site
from syspool_protocol.effects import Outcome
from syspool_worker import Grant, Instance, Module, Turn

__all__ = ["Effect", "Failure", "Response", "Run", "Script", "UnscriptedEffect", "run_playbook"]

_NANOSECONDS = 1_000_000_000
_MOST_EFFECTS = 1_000_000


@dataclass
class Run:
    """How a playbook ended, and what it did on the way."""

    status: Literal["COMPLETED", "FAILED"] = "FAILED"
    result: Any = None
    error: str | None = None
    steps: list[str] = field(default_factory=list)  # those that ran, in the order of their ends
    logs: list[str] = field(default_factory=list)  # what python steps printed
    effects: list[Effect] = field(default_factory=list)  # in the order of their requests
    elapsed: float = 0  # seconds on the fake clock


def run_playbook(
    playbook: str | os.PathLike[str] | CompiledPlaybook,
    payload: Mapping[str, Any] | None = None,
    *,
    script: Script | None = None,
    now: datetime = datetime(2030, 1, 1, tzinfo=UTC),
    seed: int = 0,
    job: Mapping[str, Any] | None = None,
) -> Run:
    """Run a playbook, given as a file's path or compiled, to its end.

    The clock starts at `now` and moves only when the playbook waits. `seed` fixes its random
    numbers, and `job` gives fields of the templates' `job`. An effect that the script has no reply
    for raises UnscriptedEffect. No grant is checked: every capability is there to be scripted.
    """
    if not isinstance(playbook, CompiledPlaybook):
        playbook = compile_playbook(
            Path(playbook).read_bytes(), os.fspath(playbook), beside(Path(playbook))
        )
    driver = _Driver(script or Script())
    start = round(now.replace(tzinfo=now.tzinfo or UTC).timestamp() * 1_000_000) * 1000
    with Instance(
        _load(playbook.wasm),
        Grant(capabilities=frozenset(Capability)),
        clock=lambda: start + round(driver.run.elapsed * _NANOSECONDS),
        random=random.Random(seed).randbytes,
    ) as instance:
        turn = instance.run(json.dumps(dict(payload or {})).encode(), Job(**(job or {})))
        while driver.take(turn):
            turn = instance.resume(driver.next_outcomes())
    return driver.run


@lru_cache(maxsize=32)
def _load(wasm: bytes) -> Module:
    return Module(wasm)


class _Driver:
    """Hands a playbook its outcomes in the order in which the fake clock reaches them."""

    def __init__(self, script: Script) -> None:
        self.run = Run()
        self._script = script
        self._due: list[tuple[float, int, bytes]] = []

    def take(self, turn: Turn) -> bool:
        """Note what the playbook did, and return whether it goes on."""
        run, answer = self.run, turn.answer
        run.steps += [e.step for e in answer.events if e.name in ("step.done", "step.failed")]
        run.logs += [e.message or "" for e in answer.events if e.name == "log"]
        if answer.status != "suspended":
            run.status = "COMPLETED" if answer.status == "completed" else "FAILED"
            run.result, run.error = json.loads(turn.result), answer.error
            return False
        for request in turn.requests:
            effect = Effect(
                str(request.capability),
                json.loads(split_site(request.head)[0]),
                request.body,
                run.elapsed,
            )
            if request.capability is Capability.TIMER:
                outcome, seconds = Outcome(), effect.request["seconds"]
            else:
                run.effects.append(effect)
                outcome, seconds = self._script._answer(effect)
            frame = outcome.frame(request.id, round(seconds * 1000))
            heapq.heappush(self._due, (run.elapsed + seconds, request.id, frame))
            if request.id > _MOST_EFFECTS:
                raise AssertionError(f"the playbook has not ended after {_MOST_EFFECTS:,} effects")
        return True

    def next_outcomes(self) -> list[bytes]:
        self.run.elapsed = self._due[0][0]
        frames = []
        while self._due and self._due[0][0] == self.run.elapsed:
            frames.append(heapq.heappop(self._due)[2])
        return frames

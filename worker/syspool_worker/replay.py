"""Runs a module on a journal instead of the world. Nothing here can do I/O.

The module that made the journal is fed its turns as they were. An edited one may ask in another
order, so each of its requests is matched with an equal one of the original's, and given that
one's outcome.
"""

import math
import random
import time
from collections import defaultdict, deque
from dataclasses import dataclass, field

from syspool_protocol.abi import Capability, outcome_id, readdressed
from syspool_protocol.journal import Asked, Journal
from syspool_worker.budget import Budget
from syspool_worker.execution import RunResult
from syspool_worker.grant import Grant, Limits
from syspool_worker.recorder import describe
from syspool_worker.sandbox import Instance, Module, Request, Turn

_CPU_LIMIT = "the CPU limit"
_CPU_ALLOWANCE = 10  # times the original's limit: this machine may be slower than the worker


@dataclass(frozen=True)
class Effect:
    asked: Asked
    request: Request


@dataclass(frozen=True)
class Recording:
    """An execution that has ended, as the server has it."""

    payload: bytes
    journal: Journal
    ended: RunResult
    give_up_at: float = math.inf  # on the monotonic clock; a later turn raises TimeoutError

    @property
    def ran_out_of_cpu(self) -> bool:
        return _CPU_LIMIT in (self.ended.error or "")

    def check_time(self) -> None:
        if time.monotonic() > self.give_up_at:
            raise TimeoutError


@dataclass
class Replayed:
    """How far a module got."""

    ended: RunResult | None = None  # None if it was left waiting
    steps: list[str] = field(default_factory=list)  # those that ran, in the order of their ends
    effects: list[Effect] = field(default_factory=list)  # those that the journal has too
    unrecorded: Effect | None = None  # the first that it does not have; the replay stops there


def replay(module: Module, recording: Recording, return_step: str | None = None) -> Replayed:
    """`return_step` asks for that step's result in place of the playbook's."""
    recording.check_time()
    replayed = Replayed()
    answers = _Answers(recording.journal)
    job = recording.journal.job
    if return_step is not None:
        job = job.model_copy(update={"return_step": return_step})
    budget = Budget(Limits.model_validate(recording.journal.limits))
    with _instance(module, recording) as instance:
        turn = instance.run(recording.payload, job)
        while _note(turn, replayed, budget):
            recording.check_time()
            for request in turn.requests:
                effect = Effect(describe(request, module.manifest), request)
                if not answers.expect(effect.asked):
                    replayed.unrecorded = effect
                    return replayed
                replayed.effects.append(effect)
            if not (outcomes := answers.next_turn()):
                break
            turn = instance.resume(outcomes)
    return replayed


def _note(turn: Turn, replayed: Replayed, budget: Budget) -> bool:
    """Return whether the guest goes on."""
    answer = turn.answer
    replayed.steps += [e.step for e in answer.events if e.name in ("step.done", "step.failed")]
    budget.count_turn(turn, memory_bytes=0)
    if budget.broken:
        replayed.ended = RunResult(error=budget.broken)
        return False
    if answer.status != "suspended":
        error = (answer.error or "the playbook failed") if answer.status == "failed" else None
        replayed.ended = RunResult(turn.result, error, answer.step, answer.line)
    return answer.status == "suspended"


class _Answers:
    """Hands out the journal's outcomes in their recorded order and groups."""

    def __init__(self, journal: Journal) -> None:
        self._unclaimed: dict[str, deque[int]] = defaultdict(deque)
        self._outcomes: dict[int, deque[tuple[int, int, bytes]]] = defaultdict(deque)
        self._due: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        for number, turn in enumerate(journal.turns):
            for asked in turn.asked:
                self._unclaimed[asked.digest].append(asked.id)
            for place, frame in enumerate(turn.outcomes):
                self._outcomes[outcome_id(frame)].append((number, place, frame))

    def expect(self, asked: Asked) -> bool:
        """Return whether the journal has such a request. It may have no outcome for it."""
        if not self._unclaimed[asked.digest]:
            return False
        if recorded := self._outcomes[self._unclaimed[asked.digest].popleft()]:
            number, place, frame = recorded.popleft()
            self._due[number].append((place, readdressed(frame, asked.id)))
        return True

    def next_turn(self) -> list[bytes]:
        if not self._due:
            return []
        return [frame for _, frame in sorted(self._due.pop(min(self._due)))]


def _instance(module: Module, recording: Recording) -> Instance:
    journal = recording.journal
    times, draws = deque(journal.clock or [0]), deque(journal.random)
    further = random.Random(0)

    # An edited playbook may ask more often than the journal can answer.
    def clock() -> int:
        return times.popleft() if len(times) > 1 else times[0]

    def draw(size: int) -> bytes:
        return draws.popleft() if draws and len(draws[0]) == size else further.randbytes(size)

    limits = Limits.model_validate(journal.limits)
    relaxed = {
        name: seconds * _CPU_ALLOWANCE
        for name in ("cpu_seconds_between_effects", "cpu_seconds_in_all")
        if (seconds := getattr(limits, name)) is not None and not recording.ran_out_of_cpu
    }
    grant = Grant(capabilities=frozenset(Capability), limits=limits.model_copy(update=relaxed))
    return Instance(module, grant, clock=clock, random=draw)

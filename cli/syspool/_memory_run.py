"""The store of one run under `dag run`. It keeps the contract of `dag_wire`, as Postgres does."""

import bisect
import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

from syspool_protocol import dag_wire
from syspool_protocol.dag_wire import Answer, BadDecisions, Call, Decisions, Drive, RunTask

Record = dict[str, Any]


class _Signal(NamedTuple):
    due_at: float
    signal_id: int
    signal: object


class MemoryRun:
    def __init__(self, plan_json: bytes, payload: bytes) -> None:
        self.version = 0
        self._payload = payload
        self._nodes: dict[int, Record] = {node["id"]: node for node in orjson.loads(plan_json)}
        self._reads = {id_: node.pop("reads", {}) for id_, node in self._nodes.items()}
        self._queues: dict[str, list[int]] = defaultdict(list)  # sorted
        self._peek: dict[str, int] = {}
        self._signal_ids = itertools.count(1)
        self._timers: list[_Signal] = []  # a heap
        self._due: dict[int, object] = {0: orjson.Fragment(dag_wire.FIRST_SIGNAL)}
        self._stamps: dict[int, int] = {}  # of the calls in flight, by node
        self._values: dict[tuple[int, str, int], str] = {}

    @property
    def next_timer(self) -> float | None:
        return self._timers[0].due_at if self._timers else None

    def show(self, now: float) -> Drive:
        while self._timers and self._timers[0].due_at <= now:
            _, signal_id, signal = heapq.heappop(self._timers)
            self._due[signal_id] = signal
        signal_ids = tuple(itertools.islice(self._due, dag_wire.MOST_SIGNALS))
        signals = orjson.loads(orjson.dumps([self._due[each] for each in signal_ids]))
        shown = {0}
        for signal in signals:
            shown.update((signal["to"], *self._nodes[signal["to"]]["near"]))
        for queue, count in self._peek.items():
            shown.update(self._queues[queue][:count])
        payload = {"now": now, "signals": signals, "nodes": [self._nodes[each] for each in shown]}
        return Drive(
            version=self.version, signal_ids=signal_ids, payload_json=orjson.dumps(payload).decode()
        )

    def apply(self, drive: Drive, decisions: Decisions, now: float) -> bool:
        """Return whether the drive was shown the current version. If not, nothing changes."""
        if drive.version != self.version:
            return False
        if any(call.node in self._stamps for call in decisions.calls):
            raise BadDecisions("it asked for a call for a node that has one in flight")
        self.version += 1
        self._peek = decisions.peek
        for signal_id in drive.signal_ids:
            del self._due[signal_id]
        for node in decisions.nodes:
            self._remove(node.id)
            self._nodes[node.id] = node.model_dump(exclude_unset=True)
            if node.queue is not None:
                bisect.insort(self._queues[node.queue], node.id)
        for id_ in decisions.forget:
            self._remove(id_)
        for later in decisions.signals:
            timer = _Signal(now + later.after, next(self._signal_ids), later.signal.model_dump())
            heapq.heappush(self._timers, timer)
        if decisions.hurry:
            self._timers = sorted(timer._replace(due_at=now) for timer in self._timers)
        self._stamps.update((call.node, self.version) for call in decisions.calls)
        return True

    def _remove(self, id_: int) -> None:
        if queue := self._nodes.pop(id_, {}).get("queue"):
            del self._queues[queue][bisect.bisect_left(self._queues[queue], id_)]

    def payload_of(self, call: Call) -> bytes:
        return orjson.dumps(
            {
                dag_wire.CALL_KEY: call.model_dump(),
                "run_id": "0",
                "workload": orjson.Fragment(self._payload),
                "given": self._values.get((call.task, *call.given)),
                "upstream": [
                    self._upstream(id_) for id_ in sorted(self._reads[call.task][call.part])
                ],
            }
        )

    def _upstream(self, id_: int) -> Record:
        node = self._nodes[id_]
        part = "item" if node["loop"] else "task"
        values = (self._values.get((id_, part, number)) for number in range(node.get("total", 1)))
        results = [value for value in values if value is not None]
        return {"id": id_, "status": node["status"], "error": node["error"], "results": results}

    def end_call(self, call: Call, result_json: str, error: str | None) -> None:
        answer = Answer.read(call.part, result_json)
        if error is None:
            self._values[call.task, call.part, call.number] = answer.value
            for number, item in enumerate(answer.items, call.first):
                self._values[call.task, "listed", number] = item
        self._due[next(self._signal_ids)] = {
            "to": call.node,
            "what": "call_ended",
            "error": error and error[: dag_wire.ERROR_CHARACTERS],
            "stamp": self._stamps.pop(call.node),
            "report": orjson.Fragment(answer.report),
        }

    def tasks(self) -> Iterator[RunTask]:
        """The tasks and gates, in the order of the file."""
        for _, node in sorted(self._nodes.items()):
            if node["kind"] in ("task", "health-gate"):
                yield task_of(node)


def task_of(node: Record) -> RunTask:
    return RunTask(
        name=node["name"],
        type=node["kind"],
        status=node.get("status", "pending"),
        attempts=node.get("attempt", 0),
        items=node.get("total"),
        error=node.get("error"),
    )

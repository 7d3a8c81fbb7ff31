"""Random graphs with random failures, and what must hold of their runs in any store."""

from collections import Counter
from dataclasses import dataclass, field
from random import Random

from hypothesis import strategies as st

from tests.support.compositions import NOOP, composition, task
from tests.support.dag_stores import Dispatched, Store, decide

CONDITIONS = st.sampled_from(["completed"] * 3 + ["failed", "always"])
GATE = "health-gate"


@dataclass
class Task:
    after: dict[str, str]  # short name to condition
    retries: int
    failures: int  # of its first tries; in a fan-out, of its first item's
    items: int | None
    is_cursor: bool


@dataclass
class Formula:
    after: dict[str, str]
    parallel: bool
    gate: bool | None  # whether it passes in the end
    tasks: dict[str, Task]


@dataclass
class Graph:
    formulas: dict[str, Formula]  # each after those it depends on, as are its tasks
    limit: int
    fail_fast: bool
    file_order: list[str]

    def source(self) -> str:
        tasks, entries = {}, {}
        for id_ in self.file_order:
            formula = self.formulas[id_]
            tasks[id_] = [_written(name, each) for name, each in reversed(formula.tasks.items())]
            after = [{"formula_id": on, "condition": when} for on, when in formula.after.items()]
            entries[id_] = {"depends_on": after, "parallel": formula.parallel}
            if formula.gate is not None:
                entries[id_]["health_gate"] = {"tool": NOOP, "timeout_seconds": 3600}
        return composition(tasks, entries, max_parallel_tasks=self.limit, fail_fast=self.fail_fast)

    def expected(self) -> dict[str, str]:
        """The statuses without `fail_fast`, worked out with no help from the orchestrator."""
        statuses, of_formulas = {}, {}
        for id_, formula in self.formulas.items():
            starts = _all_hold(formula.after, of_formulas)
            own = {}
            if formula.gate is not None:
                own[GATE] = _status(starts, formula.gate)
            for name, each in formula.tasks.items():
                runs = starts and formula.gate is not False and _all_hold(each.after, own)
                own[name] = _status(runs, each.failures <= each.retries or each.items == 0)
            of_formulas[id_] = _status(starts, "failed" not in own.values())
            statuses |= {f"{id_}::{name}": status for name, status in own.items()}
        return statuses

    def upstream(self) -> dict[str, set[str]]:
        above: dict[str, set[str]] = {}
        through: dict[str, set[str]] = {}  # a formula's tasks, and all before them
        for id_, formula in self.formulas.items():
            before = set().union(*(through[on] for on in formula.after))
            if formula.gate is not None:
                above[f"{id_}::{GATE}"] = set(before)
                before.add(f"{id_}::{GATE}")
            for name, each in formula.tasks.items():
                direct = {f"{id_}::{on}" for on in each.after}
                above[f"{id_}::{name}"] = before.union(direct, *(above[on] for on in direct))
            through[id_] = before | {f"{id_}::{name}" for name in formula.tasks}
        return above


def _written(name: str, each: Task) -> dict:
    after = [{"task": on, "condition": when} for on, when in each.after.items()]
    fields = {"retries": each.retries, "retry_delay_seconds": 60 * (len(after) % 2)}
    if each.items is not None:
        source = {"cursor": NOOP} if each.is_cursor else {"in": []}
        fields["loop"] = {**source, "iterator": "n", "spec": {"mode": "parallel"}}
    return task(name, *after, **fields)


def _all_hold(edges: dict[str, str], statuses: dict[str, str]) -> bool:
    return all(when in ("always", statuses[on]) for on, when in edges.items())


def _status(runs: bool, succeeds: bool) -> str:
    return "skipped" if not runs else "completed" if succeeds else "failed"


@st.composite
def graphs(draw) -> Graph:
    def edges(earlier):
        chosen = draw(st.lists(st.sampled_from(list(earlier)), max_size=3)) if earlier else []
        return {name: draw(CONDITIONS) for name in chosen}

    formulas: dict[str, Formula] = {}
    for number in range(draw(st.integers(1, 5))):
        tasks: dict[str, Task] = {}
        for index in range(draw(st.integers(1, 5))):
            tasks[f"t{index}"] = Task(
                edges(tasks),
                retries=draw(st.integers(0, 1)),
                failures=draw(st.sampled_from([0, 0, 0, 0, 1, 2])),
                items=draw(st.sampled_from([None, None, None, 0, 1, 5])),
                is_cursor=draw(st.booleans()),
            )
        if draw(st.integers(0, 11)) == 11:  # wider than a drive can see
            tasks |= {f"w{n}": Task({"t0": "always"}, 0, 0, None, False) for n in range(40)}
        after = edges(formulas)
        gate = draw(st.sampled_from([None, None, True, False])) if after else None
        formulas[f"f{number}"] = Formula(after, draw(st.integers(0, 3)) < 3, gate, tasks)
    limit, fail_fast = draw(st.sampled_from([1, 2, 3, 50])), draw(st.integers(0, 3)) == 3
    return Graph(formulas, limit, fail_fast, draw(st.permutations(list(formulas))))


@dataclass
class Trial:
    """Plays both pools in a random order, with drives that race, and checks each dispatch."""

    graph: Graph
    store: Store
    chance: Random
    is_mended: bool = False  # nothing fails any more
    calls: list[Dispatched] = field(default_factory=list)
    in_flight: list[Dispatched] = field(default_factory=list)

    async def run(self) -> dict[str, str]:
        for _ in range(5000):
            if verdict := await self.store.verdict():
                statuses, error = verdict
                assert self.in_flight == []
                assert (error is not None) == ("failed" in statuses.values())
                await self._check_events(statuses)
                return statuses
            await self._step()
        raise AssertionError("the run does not end")

    async def _step(self) -> None:
        first = await self.store.show()
        for _ in range(self.chance.randint(0 if first.signal_ids else 1, 3)):
            if self.in_flight:
                call = self.in_flight.pop(self.chance.randrange(len(self.in_flight)))
                await self.store.end(call, *self._outcome(call))
        if not first.signal_ids:
            await self.store.ring_timers()
            return
        racers = [first, first, await self.store.show()][: self.chance.choice([1, 1, 2, 3])]
        self.chance.shuffle(racers)
        applied = [await self.store.apply(drive, decide(drive)) for drive in racers]
        assert applied == [True] + [False] * (len(racers) - 1)
        for call in await self.store.dispatched():
            self._check_dispatch(call)
            self.calls.append(call)
            self.in_flight.append(call)

    def _outcome(self, dispatched: Dispatched) -> tuple[object, str | None]:
        call = dispatched.call
        formula_id, name = dispatched.name.split("::")
        formula = self.graph.formulas[formula_id]
        if call.part == "check":
            holds = call.attempt > 1 and (formula.gate or self.is_mended)
            code = "DENIED" if call.attempt > 2 else None  # no test can wait for the time-out
            return {"report": {"holds": holds, "why": "no", "code": code}}, None
        each = formula.tasks[name]
        if call.part == "page":
            items = list(range(each.items))[call.first :][: 2 if each.is_cursor else None]
            is_last = not (each.is_cursor and items)
            report = {"count": len(items), "is_last": is_last, "max_in_flight": 3}
            return {"report": report, "items": items, "kept": {}}, None
        if call.part == "item":
            assert dispatched.payload["given"] == str(call.number)
        fails = call.number == 0 and call.attempt <= each.failures and not self.is_mended
        return None, "it broke" if fails else None

    def _check_dispatch(self, new: Dispatched) -> None:
        assert len(self.in_flight) < self.graph.limit, "over the parallel limit"
        upstream = self.graph.upstream()
        assert not upstream[new.name] & {each.name for each in self.in_flight}, "too early"
        assert not any(new.name in upstream[each.name] for each in self.calls), "too late"
        assert piece_of(new) not in map(piece_of, self.calls), "dispatched twice"
        running = {each.name.split("::")[0] for each in (*self.in_flight, new)}
        assert len(running) == 1 or all(self.graph.formulas[id_].parallel for id_ in running)

    async def _check_events(self, statuses: dict[str, str]) -> None:
        events = await self.store.events()
        assert max(Counter(events).values(), default=1) == 1
        for id_, formula in self.graph.formulas.items():
            own = [name for name, about in events if about == id_]
            ended = {status for name, status in statuses.items() if name.startswith(f"{id_}::")}
            gate = {"completed": "passed", "failed": "failed"}.get(statuses.get(f"{id_}::{GATE}"))
            expected = ["healthgate.checking", f"healthgate.{gate}"] if gate else []
            expected += [] if formula.gate is not None and gate != "passed" else ["formula.started"]
            expected += ["formula.failed" if "failed" in ended else "formula.completed"]
            if not (self.graph.fail_fast and "failed" in statuses.values()):
                assert own == ([] if ended == {"skipped"} else expected)
            elif own:
                assert own[-1] in ("formula.completed", "formula.failed")


def piece_of(each: Dispatched) -> tuple[str, str, int, int]:
    return each.name, each.call.part, each.call.number, each.call.attempt


async def check_run(graph: Graph, store: Store, chance: Random) -> Trial:
    await store.start(graph.source())
    trial = Trial(graph, store, chance)
    statuses, expected = await trial.run(), graph.expected()
    called = {each.name for each in trial.calls}
    assert {name for name in statuses if statuses[name] != "skipped"} <= called
    assert called <= {name for name in expected if expected[name] != "skipped"}
    if graph.fail_fast and "failed" in expected.values():
        assert "failed" in statuses.values()
    else:
        assert statuses == expected
    for name in (name for name in statuses if statuses[name] == "completed"):
        formula_id, short = name.split("::")
        each = graph.formulas[formula_id].tasks.get(short)
        items = {c.call.number for c in trial.calls if c.name == name and c.call.part == "item"}
        assert items == set(range(each.items or 0) if each else ())
    return trial

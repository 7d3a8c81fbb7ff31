"""Draws a composition's plan: for a terminal, for Graphviz, for Mermaid and as JSON."""

import json
from collections import defaultdict
from collections.abc import Iterator
from graphlib import TopologicalSorter
from typing import NamedTuple

from syspool_protocol.dag_plan import (
    SEPARATOR,
    Edge,
    FormulaNode,
    GateNode,
    PlanNode,
    RelayNode,
    RunNode,
    TaskNode,
)

Work = TaskNode | GateNode

_MOST_CROSSING = 64  # lines for one edge between formulas; more are drawn through points


class Line(NamedTuple):
    """From one task or gate to another. A formula at either end stands for a point."""

    source: Work | FormulaNode
    target: Work | FormulaNode
    condition: str


class Graph:
    """A plan without its relays, and with each edge also known at its target."""

    def __init__(self, path: str, nodes: list[PlanNode]) -> None:
        assert isinstance(nodes[0], RunNode)
        self.path, self.run, self._nodes = path, nodes[0], nodes
        self.formulas = [node for node in nodes if isinstance(node, FormulaNode)]
        self.work: dict[int, list[Work]] = defaultdict(list)  # by formula
        self._sources: dict[int, list[tuple[Work | FormulaNode, str]]] = defaultdict(list)
        for node in nodes:
            if isinstance(node, Work):
                self.work[node.parent].append(node)
            if isinstance(node, Work | FormulaNode):
                for edge in self._without_relays(node.next):
                    self._sources[edge.to].append((node, edge.condition))

    def _without_relays(self, edges: list[Edge]) -> Iterator[Edge]:
        for edge in edges:
            node = self._nodes[edge.to]
            yield from self._without_relays(node.next) if isinstance(node, RelayNode) else [edge]

    def sources(self, node: Work | FormulaNode) -> list[tuple[Work | FormulaNode, str]]:
        return self._sources[node.id]

    def stages(self, nodes: list[Work] | list[FormulaNode]) -> dict[int, int]:
        """For each node, the length of the longest chain that ends in it."""
        sources = {node.id: [source.id for source, _ in self.sources(node)] for node in nodes}
        stages: dict[int, int] = {}
        for id_ in TopologicalSorter(sources).static_order():
            stages[id_] = 1 + max((stages[source] for source in sources[id_]), default=0)
        return stages

    def lines(self) -> Iterator[Line]:
        """Between formulas, each last task leads to the gate, or else to each first task."""
        last = {id_: [w for w in work if not w.next] for id_, work in self.work.items()}
        ends_in_point = set()
        for formula in self.formulas:
            work = self.work[formula.id]
            yield from (Line(source, w, when) for w in work for source, when in self.sources(w))
            first = [each for each in work if not self.sources(each)]
            crossing = sum(len(last[source.id]) for source, _ in self.sources(formula)) * len(first)
            for source, when in self.sources(formula):
                if crossing <= _MOST_CROSSING:
                    yield from (Line(a, b, when) for a in last[source.id] for b in first)
                    continue
                if source.id not in ends_in_point:
                    ends_in_point.add(source.id)
                    yield from (Line(each, source, "completed") for each in last[source.id])
                yield Line(source, formula, when)
            if crossing > _MOST_CROSSING:
                yield from (Line(formula, each, "completed") for each in first)


def as_text(graph: Graph) -> Iterator[str]:
    tasks = _counted(sum(map(len, graph.work.values())), "task")
    settings = f"at most {graph.run.max_parallel_tasks} at once"
    settings += ", fail fast" if graph.run.fail_fast else ""
    yield f"{graph.path}: {tasks} in {_counted(len(graph.formulas), 'formula')}, {settings}"
    stage, formula_stages = 0, graph.stages(graph.formulas)
    for formula in sorted(graph.formulas, key=lambda formula: formula_stages[formula.id]):
        if stage != (stage := formula_stages[formula.id]):
            yield f"\nStage {stage}"
        alone = "" if formula.parallel else "  [runs alone]"
        yield f"  {formula.name}{_after(graph, formula)}{alone}"
        stages = graph.stages(graph.work[formula.id])
        work = sorted(graph.work[formula.id], key=lambda each: stages[each.id])
        for each in work:
            branch = "└─" if each is work[-1] else "├─"
            yield f"  {branch} {each.name}{_after(graph, each)}{_traits(each)}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _after(graph: Graph, node: Work | FormulaNode) -> str:
    sources = [
        source.name.rpartition(SEPARATOR)[2] + ("" if when == "completed" else f" ({when})")
        for source, when in graph.sources(node)
    ]
    return f"  ← {', '.join(sources)}" if sources else ""


def _traits(work: Work) -> str:
    if isinstance(work, GateNode):
        return f"  [checked every {work.interval:g} s, for up to {work.timeout:g} s]"
    traits = [f"fans out over a {work.loop}"] if work.loop else []
    traits += [f"up to {work.retries + 1} tries"] if work.retries else []
    traits += [f"time-out {work.timeout:g} s"] if work.timeout else []
    return f"  [{', '.join(traits)}]" if traits else ""


def _ends(line: Line) -> tuple[str, str]:
    """The points' names cannot be tasks', since a name holds the separator only once."""
    source, target = line.source.name, line.target.name
    is_crossing = isinstance(line.source, FormulaNode) and isinstance(line.target, FormulaNode)
    if isinstance(line.source, FormulaNode):
        source += f"{SEPARATOR * 2}{'end' if is_crossing else 'start'}"
    if isinstance(line.target, FormulaNode):
        target += f"{SEPARATOR * 2}{'start' if is_crossing else 'end'}"
    return source, target


def _points(graph: Graph) -> list[str]:
    names = (name for line in graph.lines() for name in _ends(line))
    return list(dict.fromkeys(name for name in names if SEPARATOR * 2 in name))


def as_dot(graph: Graph) -> Iterator[str]:
    yield f"digraph {_dot(graph.path)} {{\n  rankdir=LR;\n  node [shape=box];"
    for formula in graph.formulas:
        yield f"  subgraph cluster_{formula.id} {{\n    label={_dot(formula.name)};"
        for work in graph.work[formula.id]:
            shape = " [shape=diamond]" if isinstance(work, GateNode) else ""
            yield f"    {_dot(work.name)}{shape};"
        yield "  }"
    yield from (f"  {_dot(point)} [shape=point];" for point in _points(graph))
    for line in graph.lines():
        style = (
            f' [label="{line.condition}", style=dashed]' if line.condition != "completed" else ""
        )
        yield f"  {' -> '.join(map(_dot, _ends(line)))}{style};"
    yield "}"


def _dot(text: str) -> str:
    """Graphviz reads backslash escapes and HTML entities in what it shows."""
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;"))


def as_mermaid(graph: Graph) -> Iterator[str]:
    yield "flowchart LR"
    ids = {}
    for formula in graph.formulas:
        yield f"  subgraph n{formula.id}[{_mermaid(formula.name)}]"
        for work in graph.work[formula.id]:
            ids[work.name], label = f"n{work.id}", _mermaid(work.name)
            yield f"    n{work.id}" + (
                f"{{{label}}}" if isinstance(work, GateNode) else f"[{label}]"
            )
        yield "  end"
    for number, point in enumerate(_points(graph)):
        ids[point] = f"p{number}"
        yield f'  p{number}((" "))'
    for line in graph.lines():
        arrow = " --> " if line.condition == "completed" else f" -.->|{line.condition}| "
        yield "  " + arrow.join(ids[name] for name in _ends(line))


def _mermaid(text: str) -> str:
    """All that could be markup is written as an entity."""
    plain = (c if c.isalnum() or c in " -_.:/" else f"#{ord(c)};" for c in text)
    return f'"{"".join(plain)}"'


def as_json(graph: Graph) -> Iterator[str]:
    def sources(node: Work | FormulaNode, key: str) -> list[dict[str, str]]:
        return [{key: source.name, "condition": when} for source, when in graph.sources(node)]

    settings = {"loop", "retries", "retry_delay", "timeout", "interval"}
    document = {
        "path": graph.path,
        "max_parallel_tasks": graph.run.max_parallel_tasks,
        "fail_fast": graph.run.fail_fast,
        "formulas": [
            {"id": f.name, "parallel": f.parallel, "depends_on": sources(f, "formula_id")}
            for f in graph.formulas
        ],
        "tasks": [
            {"name": work.name, "formula_id": formula.name, "type": work.kind}
            | work.model_dump(include=settings)
            for formula in graph.formulas
            for work in graph.work[formula.id]
        ],
        "points": _points(graph),
        "edges": [
            dict(zip(("from", "to", "condition"), (*_ends(line), line.condition), strict=True))
            for line in graph.lines()
        ],
    }
    yield json.dumps(document, indent=2, ensure_ascii=False)

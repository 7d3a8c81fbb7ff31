"""What a document consists of: its graph, and the tool calls that have effects.

The catalog keeps this beside each module, so that a version can be drawn and judged against a
policy without compiling it again, which would need the files that came with it.
"""

from collections.abc import Iterable, Iterator
from typing import Literal, Self

from pydantic import BaseModel

from syspool_compiler.composition.model import Composition, Formula, Gate, full_name
from syspool_compiler.diagnostics import Position, Report
from syspool_compiler.nodes import Node, Scalar
from syspool_compiler.tool_calls import ToolCall
from syspool_compiler.workflow.model import Call, Loop, Playbook, Step
from syspool_protocol.dag_plan import Condition
from syspool_protocol.graph_wire import Graph, GraphEdge, GraphNode

_CONDITION_CHARACTERS = 200
_ARGUMENT_CHARACTERS = 2000  # a request's body can be long, and no verdict depends on it


class Structure(BaseModel, frozen=True):
    format: Literal[1] = 1
    graph: Graph = Graph()
    calls: tuple[ToolCall, ...] = ()  # a call's `file` is empty unless it is not the document's

    @classmethod
    def of(cls, graph: Graph, calls: Iterable[ToolCall], file: str) -> Self:
        return cls(graph=graph, calls=tuple(_as_stored(call, file) for call in calls))


def _as_stored(call: ToolCall, file: str) -> ToolCall:
    arguments = {
        name: argument._replace(text=argument.text[:_ARGUMENT_CHARACTERS])
        for name, argument in call.arguments.items()
    }
    return call._replace(file="" if call.file == file else call.file, arguments=arguments)


def graph_of_playbook(playbook: Playbook) -> Graph:
    steps = sorted(playbook.steps.values(), key=lambda step: step.name != playbook.entry)
    nodes = (
        GraphNode(
            name=step.name,
            kind="step",
            tools=_tools(step),
            loops=isinstance(step.work, Loop),
            line=step.at.line,
        )
        for step in steps
    )
    edges = (
        GraphEdge(source=step.name, target=target.step, condition=_condition_text(arc.when))
        for step in steps
        for arc in step.arcs
        for target in arc.targets
        if target.step in playbook.steps
    )
    return Graph(nodes=tuple(nodes), edges=tuple(edges))


def graph_of_composition(composition: Composition) -> Graph:
    formulas, own = composition.formulas.values(), composition.reports[0]
    return Graph(
        nodes=tuple(node for formula in formulas for node in _formula_nodes(formula, own)),
        edges=tuple(edge for formula in formulas for edge in _formula_edges(formula)),
    )


def _formula_nodes(formula: Formula, own: Report) -> Iterator[GraphNode]:
    def line(at: Position, report: Report) -> int | None:
        return at.line if report is own else None

    yield GraphNode(name=formula.id, kind="formula", line=line(formula.at, formula.report))
    for work in formula.work:
        yield GraphNode(
            name=work.name,
            kind="health-gate" if isinstance(work, Gate) else "task",
            formula=formula.id,
            tools=_tools(work.step),
            loops=isinstance(work.step.work, Loop),
            line=line(work.step.at, work.report),
        )


def _formula_edges(formula: Formula) -> Iterator[GraphEdge]:
    for dependency in formula.depends_on:
        yield _dependency_edge(dependency.on, formula.id, dependency.condition)
    for task in formula.tasks.values():
        for dependency in task.depends_on:
            source = full_name(formula.id, dependency.on)
            yield _dependency_edge(source, task.name, dependency.condition)
        if formula.gate and not task.depends_on:
            yield GraphEdge(source=formula.gate.name, target=task.name)


def _dependency_edge(source: str, target: str, condition: Condition) -> GraphEdge:
    shown = None if condition == "completed" else condition
    return GraphEdge(source=source, target=target, condition=shown)


def _tools(step: Step) -> tuple[str, ...]:
    kinds = (task.work.kind for task in step.tasks() if isinstance(task.work, Call))
    return tuple(dict.fromkeys(kinds))


def _condition_text(when: Node | None) -> str | None:
    return str(when.value)[:_CONDITION_CHARACTERS] if isinstance(when, Scalar) else None

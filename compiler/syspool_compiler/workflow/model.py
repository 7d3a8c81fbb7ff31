"""A playbook after checking: both of NoETL's syntaxes reduced to one shape.

Values that may hold templates stay YAML nodes, so that they keep their positions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from syspool_compiler.diagnostics import Position
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_compiler.python.step import Import
from syspool_compiler.workflow.read_identity import Identity
from syspool_protocol.manifest import Residency

ScopeName = Literal["ctx", "iter", "step", "vars"]
Action = Literal["continue", "retry", "fail", "break", "jump"]


@dataclass
class Assignment:
    at: Position
    scope: ScopeName
    path: tuple[str, ...]
    value: Node


@dataclass
class Rule:
    at: Position
    when: Node | None  # None for `else`
    action: Action = "continue"
    assignments: list[Assignment] = field(default_factory=list)
    attempts: Node | None = None
    backoff: Node | None = None
    delay: Node | None = None
    jump_to: Scalar | None = None
    message: Node | None = None


@dataclass
class Call:
    """One use of a tool. A `workbook` call has been replaced by the entry that it names."""

    at: Position
    kind: str  # `noop`, `python`, or a capability
    parameters: dict[str, Node] = field(default_factory=dict)
    inputs: list[Node] = field(default_factory=list)  # later ones win
    callers_inputs: list[Node] = field(default_factory=list)  # of a workbook entry; outermost first
    imports: list[Import] = field(default_factory=list)


@dataclass
class Loop:
    """Runs a pipeline for each of `items`, or for each item that `cursor` keeps returning."""

    at: Position
    names: tuple[str, ...]
    pipeline: Pipeline
    items: Node | None = None  # with a cursor: picks the items out of its `output`
    cursor: Task | None = None
    max_in_flight: Node | int = 1


@dataclass
class Task:
    name: str
    work: Call | Loop  # a loop, if the tool has an `iterator`
    rules: list[Rule] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)


@dataclass
class Pipeline:
    tasks: list[Task]
    is_list: bool = False  # written as a list, so its tasks can be read by name
    input: Node | None = None  # the step's

    def all_tasks(self) -> Iterator[Task]:
        for task in self.tasks:
            yield task
            if isinstance(task.work, Loop):
                yield from task.work.pipeline.all_tasks()


@dataclass
class Target:
    step: str
    at: Position
    arguments: Node | None = None


@dataclass
class Arc:
    targets: list[Target]
    when: Node | None = None
    assignments: list[Assignment] = field(default_factory=list)


@dataclass
class Admission:
    when: Node | None
    allow: bool


@dataclass
class Step:
    name: str
    at: Position
    work: Pipeline | Loop
    admission: list[Admission] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)
    arcs: list[Arc] = field(default_factory=list)
    is_inclusive: bool = False
    timeout_seconds: float | None = None

    def targets(self) -> Iterator[Target]:
        return (target for arc in self.arcs for target in arc.targets)

    def tasks(self) -> Iterator[Task]:
        if isinstance(self.work, Pipeline):
            yield from self.work.all_tasks()
            return
        if self.work.cursor:
            yield self.work.cursor
        yield from self.work.pipeline.all_tasks()

    def all_assignments(self) -> Iterator[Assignment]:
        yield from self.assignments
        for arc in self.arcs:
            yield from arc.assignments
        for task in self.tasks():
            yield from task.assignments
            for rule in task.rules:
                yield from rule.assignments


@dataclass
class Playbook:
    identity: Identity
    workload: Mapping | None
    steps: dict[str, Step]
    entry: str
    resident: Residency
    declared_capabilities: frozenset[str] | None  # None if they are to be inferred

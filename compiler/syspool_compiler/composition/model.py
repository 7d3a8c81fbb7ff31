"""A composition after checking."""

from dataclasses import dataclass, field

from syspool_compiler.diagnostics import Diagnostic, Position, Report
from syspool_compiler.nodes import Mapping, Node
from syspool_compiler.workflow.model import Step
from syspool_compiler.workflow.read_identity import Identity
from syspool_protocol.dag_plan import SEPARATOR, Condition, Part


@dataclass
class Dependency:
    on: str
    at: Position
    condition: Condition = "completed"


@dataclass(eq=False)
class Work:
    """What tasks and gates have in common. `step` has the full name, and the tool."""

    step: Step
    report: Report  # of the file that it stands in
    timeout: float | None
    # The full names of the tasks whose results each piece uses, which lowering finds.
    reads: dict[Part, dict[str, None]] = field(default_factory=dict, kw_only=True)

    @property
    def name(self) -> str:
        return self.step.name


@dataclass(eq=False)
class Task(Work):
    depends_on: list[Dependency]  # on tasks of its formula, by their short names
    retries: int
    retry_delay: float
    keeps_parts: bool = False  # another task reads the calls of its pipeline by name


@dataclass(eq=False)
class Gate(Work):
    expect: Node | None
    interval: float


@dataclass(eq=False)
class Formula:
    id: str
    at: Position
    report: Report
    tasks: dict[str, Task]  # by their short names
    # The rest is what its entry under `composition` says.
    depends_on: list[Dependency] = field(default_factory=list)
    parallel: bool = True
    gate: Gate | None = None

    @property
    def work(self) -> list[Work]:
        return [*([self.gate] if self.gate else []), *self.tasks.values()]


@dataclass
class Composition:
    identity: Identity
    workload: Mapping | None
    formulas: dict[str, Formula]  # those that take part, in the order of their entries
    max_parallel_tasks: int
    fail_fast: bool
    declared_capabilities: frozenset[str] | None
    reports: list[Report]  # its own file's, then that of `formulas_from`
    unnamed_reads: int = 0  # of results that a template may need, since it names no task

    @property
    def work(self) -> list[Work]:
        return [each for formula in self.formulas.values() for each in formula.work]

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(each for report in self.reports for each in report.diagnostics)


def full_name(formula_id: str, task_name: str) -> str:
    return f"{formula_id}{SEPARATOR}{task_name}"

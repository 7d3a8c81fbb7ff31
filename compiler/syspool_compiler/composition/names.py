"""The names that a task has beyond a step's: upstream results, and facts about itself.

Each result that a task reads is noted, so that its execution is given those and no others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.composition.ancestry import Ancestry
from syspool_compiler.composition.model import Composition, Formula, Task, Work, full_name
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.python.library_code import helper
from syspool_compiler.template.expressions import Reference, descend
from syspool_compiler.workflow.names import Names
from syspool_protocol.dag_plan import SEPARATOR


@dataclass(frozen=True)
class Upstream(Collection[str]):
    """What one task or gate may read. As a collection, the short names in its own formula."""

    work: Work
    formula: Formula
    composition: Composition
    among_tasks: Ancestry
    among_formulas: Ancestry
    reads: dict[str, None] = field(default_factory=dict)

    def __contains__(self, name: object) -> bool:
        return (
            isinstance(self.work, Task)
            and isinstance(name, str)
            and name in self.formula.tasks
            and self.among_tasks.is_upstream(name, self.work.name.partition(SEPARATOR)[2])
        )

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.formula.tasks if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def read(self, name: str, reference: Reference) -> str:
        """Note that the result is needed, and return the task's full name."""
        report = self.work.report
        formula_id, _, short = name.rpartition(SEPARATOR)
        formula = self.composition.formulas.get(formula_id or self.formula.id)
        if formula is None or short not in formula.tasks:
            known = (each.name for each in self.composition.work)
            hint = None if report.is_crowded else did_you_mean(name, known)
            report.error(reference.at, f"the composition has no task `{name}`", hint)
            return name
        name = full_name(formula.id, short)
        if formula is self.formula:
            is_upstream, whose = short in self, "the task's"
        else:
            is_upstream = self.among_formulas.is_upstream(formula.id, self.formula.id)
            whose = "the formula's"
        if not is_upstream:
            message = f"`{self.work.name}` reads `{name}`, which is not upstream of it"
            report.error(reference.at, message, f"add what it needs to {whose} `depends_on`")
        self.reads[name] = None
        return name

    def read_nearest(self) -> None:
        """What a task depends on directly. For a first task, the last ones of other formulas."""
        if isinstance(self.work, Task) and self.work.depends_on:
            tasks = [self.formula.tasks[each.on] for each in self.work.depends_on]
        else:
            formulas = (self.composition.formulas[each.on] for each in self.formula.depends_on)
            tasks = [task for formula in formulas for task in formula.last_tasks()]
        self.reads.update(dict.fromkeys(task.name for task in tasks))


@dataclass(frozen=True)
class TaskNames(Names):
    upstream: Upstream = field(kw_only=True)
    by_full_name: ir.Operand = field(kw_only=True)  # outcomes; `steps` has them by short name
    about: ir.Operand = field(kw_only=True)

    def resolve(self, builder: Builder, reference: Reference) -> ir.Operand:
        name = reference.name
        if name in self.upstream:
            self.upstream.read(name, reference)
        elif name in ("tasks", "task") and not self.is_declared(name):
            if name == "task":
                return descend(builder, self.about, reference.keys)
            return self._in_tasks(builder, reference)
        return super().resolve(builder, reference)

    def _in_tasks(self, builder: Builder, reference: Reference) -> ir.Operand:
        keys = list(reference.keys)
        match keys:
            case [ir.Constant(str(name)), *_]:
                keys[0] = ir.Constant(self.upstream.read(name, reference))
            case _:
                self.upstream.read_nearest()
        return helper(builder, "outcomes.in_tasks", self.by_full_name, builder.tuple_of(keys))

    def _complain_of_unknown(self, reference: Reference) -> None:
        if reference.name in self.upstream.formula.tasks:
            self.upstream.read(reference.name, reference)  # which says that it is not upstream
        else:
            super()._complain_of_unknown(reference)

"""Which tasks' results a piece of code may read, and which it does.

Each read is noted, so that the piece's execution is given those results and no others.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from syspool_compiler import ir
from syspool_compiler.composition.ancestry import Ancestry
from syspool_compiler.composition.model import Composition, Formula, Task, Work, full_name
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.template.expressions import Reference
from syspool_compiler.workflow.model import Pipeline
from syspool_protocol.dag_plan import SEPARATOR

# In a chain whose tasks each read all before them, the plan grows with the square of its length.
_MOST_UNNAMED_READS = 250_000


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
            and self.among_tasks.is_upstream(name, self._own_name)
        )

    def __iter__(self) -> Iterator[str]:
        return self.among_tasks.above(self._own_name) if isinstance(self.work, Task) else iter(())

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def _own_name(self) -> str:
        return self.work.name.partition(SEPARATOR)[2]

    def of_other_formulas(self) -> Iterator[Task]:
        for formula_id in self.among_formulas.above(self.formula.id):
            yield from self.composition.formulas[formula_id].tasks.values()

    def read(self, name: str, reference: Reference) -> str:
        """Note that the result is needed, and return the task's full name."""
        report = self.work.report
        formula_id, _, short = name.rpartition(SEPARATOR)
        formula = self.composition.formulas.get(formula_id or self.formula.id)
        if formula is None or short not in formula.tasks:
            known = (each.name for each in self.composition.work)
            hint = None if report.is_crowded else self.hint_for(name) or did_you_mean(name, known)
            where = "the composition" if formula_id else f"the formula `{self.formula.id}`"
            report.error(reference.at, f"{where} has no task `{name}`", hint)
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
        self._note(formula.tasks[short], reference)
        return name

    def read_all(self, reference: Reference) -> None:
        """For a template that does not say which task it wants."""
        composition = self.composition
        if composition.unnamed_reads > _MOST_UNNAMED_READS:
            return
        before = len(self.reads)
        for task in (*self.of_other_formulas(), *(self.formula.tasks[name] for name in self)):
            self._note(task, reference)
        composition.unnamed_reads += len(self.reads) - before
        if composition.unnamed_reads > _MOST_UNNAMED_READS:
            message = f"the tasks read over {_MOST_UNNAMED_READS:,} results through `tasks`"
            hint = "without a name that is written out, `tasks` holds every upstream result"
            self.work.report.error(reference.at, message, hint)

    def hint_for(self, name: str) -> str | None:
        """If `name` is that of a task or a formula further up, how to read it."""
        for task in self.of_other_formulas():
            if name in task.name.split(SEPARATOR):
                return f"read another formula's task by its full name, as in `tasks[{task.name!r}]`"
        return None

    def _note(self, task: Task, reference: Reference) -> None:
        self.reads[task.name] = None
        pipeline = task.step.work
        if isinstance(pipeline, Pipeline) and pipeline.is_list:
            keys = {key.value for key in reference.keys if isinstance(key, ir.Constant)}
            task.keeps_parts |= not keys.isdisjoint(["results", *(t.name for t in pipeline.tasks)])

"""The names that a task has beyond a step's: upstream results, and facts about itself."""

from collections.abc import Callable
from dataclasses import dataclass, field

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.composition.upstream import Upstream
from syspool_compiler.python.library_code import helper
from syspool_compiler.template.expressions import Reference, descend
from syspool_compiler.workflow.names import Names

_SET_ELSEWHERE = "what `set` stores stays within one task, item or cursor: pass it on as a result"


@dataclass(frozen=True)
class TaskNames(Names):
    upstream: Upstream = field(kw_only=True)
    by_full_name: ir.Operand = field(kw_only=True)  # outcomes; `steps` has them by short name
    about: ir.Operand = field(kw_only=True)
    whole_file: Names = field(kw_only=True)  # its scopes have the keys that any task sets

    def resolve(self, builder: Builder, reference: Reference) -> ir.Operand:
        name = reference.name
        if name in self.upstream:
            self.upstream.read(name, reference)
        elif name == "task" and not self.is_declared(name):
            return descend(builder, self.about, reference.keys)
        elif name == "tasks" and not self.is_declared(name):
            return self._in_tasks(builder, reference)
        return super().resolve(builder, reference)

    def _in_tasks(self, builder: Builder, reference: Reference) -> ir.Operand:
        keys = list(reference.keys)
        match keys:
            case [ir.Constant(str(name)), *_]:
                keys[0] = ir.Constant(self.upstream.read(name, reference))
            case _:
                self.upstream.read_all(reference)
        return helper(builder, "outcomes.in_tasks", self.by_full_name, builder.tuple_of(keys))

    def _complain_of_unknown(self, reference: Reference) -> None:
        if reference.name in self.upstream.formula.tasks:
            self.upstream.read(reference.name, reference)  # which says that it is not upstream
        else:
            super()._complain_of_unknown(reference)

    def _warn(self, reference: Reference, written: str, hint: Callable[[], str | None]) -> None:
        def hint_for_a_task() -> str | None:
            if written.removeprefix("ctx.") in self.whole_file.scopes["ctx"].keys:
                return _SET_ELSEWHERE
            return self.upstream.hint_for(written) or hint()

        super()._warn(reference, written, hint_for_a_task)

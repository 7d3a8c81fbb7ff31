"""What each name in a template means at a given point of the playbook.

Which names can exist is known at compile time, so the code for a name tries only the places where
it might be. The keys of a payload are the one thing that is not known, and they come last.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.nodes import Mapping, Node
from syspool_compiler.python.library_code import helper
from syspool_compiler.sites import Context
from syspool_compiler.template.expressions import Reference, descend
from syspool_compiler.template.values import Values
from syspool_compiler.workflow.model import Assignment, ScopeName

LOOP_FACTS = ("_index", "_first", "_last", "_total")

_ALWAYS = ("workload", "ctx", "iter", "execution_id")
_SECRETS_HINT = "name the secret in the tool's `auth`, and list it in NOETL_KEYCHAIN_ENV_VARS"


@dataclass(frozen=True)
class Table:
    """A dict in the guest, and the keys that the playbook may put in it."""

    slot: ir.Operand
    keys: Collection[str] = ()
    is_open: bool = False  # other keys may turn up as well

    def may_hold(self, key: str) -> bool:
        return self.is_open or key in self.keys


def keys_of(nodes: Sequence[Node]) -> tuple[set[str], bool]:
    """The keys of some `input` mappings, and whether a template could give more."""
    keys = {key for node in nodes if isinstance(node, Mapping) for key in node.values}
    return keys, any(not isinstance(node, Mapping) for node in nodes)


@dataclass(frozen=True)
class Names:
    context: Context
    job: ir.Operand
    workload: Table
    steps: Table  # of outcomes
    scopes: dict[ScopeName, Table]
    inputs: Table | None = None
    tasks: Table | None = None  # of outcomes
    loop_variables: dict[str, ir.Operand] = field(default_factory=dict)
    output: ir.Operand | None = None  # an outcome
    output_is_result: bool = False  # as in a task's own `set`
    event: ir.Operand | None = None
    previous: ir.Operand | None = None  # an outcome
    facts: dict[str, ir.Operand] = field(default_factory=dict)  # `_task` and `_attempt`

    def values(self, builder: Builder) -> Values:
        return Values(self.context, builder, self)

    def with_scope(self, name: ScopeName, table: Table) -> Names:
        return replace(self, scopes={**self.scopes, name: table})

    def with_inputs(
        self, builder: Builder, nodes: Sequence[Node], callers: Sequence[Node] = ()
    ) -> Names:
        """Evaluate `input` mappings on top of those already in force. Later ones win.

        What callers give a workbook entry is evaluated first, out of sight of the entry's own
        defaults, and laid over them at the end.
        """
        names, evaluated = self, []
        for node in (*callers, *nodes):
            evaluated.append(Table(names.values(builder).value(node), *keys_of([node])))
            names = names._overlaid(builder, evaluated[-1])
        for given in reversed(evaluated[: len(callers)]):
            names = names._overlaid(builder, given)
        return names

    def _overlaid(self, builder: Builder, later: Table) -> Names:
        earlier = self.inputs or Table(ir.NONE)
        merged = helper(builder, "flow.merge_inputs", earlier.slot, later.slot)
        is_open = earlier.is_open or later.is_open
        return replace(self, inputs=Table(merged, {*earlier.keys, *later.keys}, is_open))

    def assign(self, builder: Builder, assignments: Sequence[Assignment]) -> None:
        """All the values of one block are worked out before any is stored."""
        with builder.temporaries():
            values = [self.values(builder).value(each.value) for each in assignments]
            for each, value in zip(assignments, values, strict=True):
                scope, key = self.scopes[each.scope].slot, ir.Constant(each.path[0])
                if len(each.path) > 1:
                    old = self._in_scope(builder, each.scope, [key])
                    value = helper(
                        builder, "flow.with_member", old, ir.Constant(each.path[1:]), value
                    )
                builder.native("dict_set", scope, key, value)

    def resolve(self, builder: Builder, reference: Reference) -> ir.Operand:
        name, keys = reference.name, reference.keys
        if name in self.loop_variables:
            return descend(builder, self.loop_variables[name], keys)
        is_declared = self.is_declared(name)
        if not is_declared or self._is_built_in_regardless(reference):
            value = self._built_in(builder, reference)
            if value is not None:
                return value
        if not is_declared and not any(table and table.is_open for table, _ in self._places()):
            self._complain_of_unknown(reference)
        return self._search(builder, name, keys)

    def is_declared(self, name: str) -> bool:
        """Whether the playbook itself gives the name a meaning here."""
        in_a_table = any(table and name in table.keys for table, _ in self._places())
        return in_a_table or name in self.loop_variables

    def _is_built_in_regardless(self, reference: Reference) -> bool:
        """Whether the language's meaning wins over a step or a key of the same name."""
        match reference.name, reference.keys:
            case (("step" | "vars") as scope, [ir.Constant(key), *_]):
                return key in self.scopes[scope].keys
            case (("output" | "event"), _):
                return self.output is not None
        return reference.name in _ALWAYS

    def _places(self) -> list[tuple[Table | None, bool]]:
        """Where a bare name is looked for, in order, and whether outcomes are kept there."""
        return [
            (self.tasks, True),
            (self.inputs, False),
            (self.scopes["ctx"], False),
            (self.steps, True),
            (self.workload, False),
        ]

    def _search(self, builder: Builder, name: str, keys: Sequence[ir.Operand]) -> ir.Operand:
        result, done = builder.temporary(), ir.Label()
        for table, holds_outcomes in self._places()[:-1]:
            if table is None or not table.may_hold(name):
                continue
            found = builder.native("lookup", table.slot, ir.Constant(name))
            with builder.when_same(found, ir.UNDEFINED, same=False):
                read = _in_result if holds_outcomes else descend
                builder.move(result, read(builder, found, keys))
                builder.jump(done)
        builder.move(result, descend(builder, self.workload.slot, [ir.Constant(name), *keys]))
        builder.place(done)
        return result

    def _built_in(self, builder: Builder, reference: Reference) -> ir.Operand | None:
        """The names that the language gives. Most give way to the playbook's own use of them."""
        keys, in_loop = reference.keys, bool(self.loop_variables)
        match reference.name:
            case "workload":
                if self.workload.keys:  # with no defaults at all, any key is the payload's to give
                    self._check_key(reference, self.workload.keys)
                return descend(builder, self.workload.slot, keys)
            case "ctx" | "iter" | "step" | "vars" as scope:
                behind = self.workload.keys if scope == "ctx" else ()
                self._check_key(reference, self.scopes[scope].keys, behind)
                return self._in_scope(builder, scope, keys)
            case "execution_id":
                return descend(builder, self.job, [ir.Constant("execution_id"), *keys])
            case "job":
                return descend(builder, self.job, keys)
            case "output" if self.output and not self.output_is_result:
                return helper(builder, "outcomes.in_output", self.output, builder.tuple_of(keys))
            case "output" | "result" if self.output:
                return _in_result(builder, self.output, keys)
            case "event" if self.event:
                return descend(builder, builder.dict_of([(ir.Constant("name"), self.event)]), keys)
            case "input" | "args" if self.inputs:
                return descend(builder, self.inputs.slot, keys)
            case "results" if self.tasks:
                return helper(builder, "outcomes.in_tasks", self.tasks.slot, builder.tuple_of(keys))
            case "_prev" if self.previous:
                return _in_result(builder, self.previous, keys)
            case "_task" | "_attempt" as fact if fact in self.facts:
                return descend(builder, self.facts[fact], keys)
            case "_index" | "loop_index" if in_loop:
                return self._in_scope(builder, "iter", [ir.Constant("_index"), *keys])
            case "_first" | "_last" | "_total" as fact if in_loop:
                return self._in_scope(builder, "iter", [ir.Constant(fact), *keys])
            case "loop" if in_loop:
                return descend(
                    builder, helper(builder, "loops.loop_facts", self.scopes["iter"].slot), keys
                )
            case "keychain":
                message = "a playbook cannot read `keychain`: secrets never enter the sandbox"
                self.context.report.error(reference.at, message, _SECRETS_HINT)
                return ir.UNDEFINED
        return None

    def _in_scope(
        self, builder: Builder, scope: ScopeName, keys: Sequence[ir.Operand]
    ) -> ir.Operand:
        slot = self.scopes[scope].slot
        if scope != "ctx":
            return descend(builder, slot, keys)
        if not keys:
            return builder.native("op_bit_or", self.workload.slot, slot)
        value = builder.copy(builder.native("lookup", slot, keys[0]))
        with builder.when_same(value, ir.UNDEFINED):
            builder.move(value, builder.native("lookup", self.workload.slot, keys[0]))
        return descend(builder, value, keys[1:])

    def _check_key(self, reference: Reference, *key_sets: Collection[str]) -> None:
        match reference.keys:
            case [ir.Constant(str(key)), *_] if not any(key in each for each in key_sets):
                known = chain(*key_sets)
                self._warn(reference, f"{reference.name}.{key}", lambda: did_you_mean(key, known))

    def _complain_of_unknown(self, reference: Reference) -> None:
        def hint() -> str | None:
            if reference.name == "env":
                return f"the environment is not bound; for a credential, {_SECRETS_HINT}"
            known = [key for table, _ in self._places() if table for key in table.keys]
            return did_you_mean(reference.name, [*known, *_ALWAYS, *self.loop_variables])

        self._warn(reference, reference.name, hint)

    def _warn(self, reference: Reference, written: str, hint: Callable[[], str | None]) -> None:
        if not reference.is_guarded:
            report = self.context.report
            closest = None if report.is_crowded else hint()
            advice = closest or "if the payload gives it, add a default under `workload`"
            report.warn(reference.at, f"nothing defines `{written}`", advice)


def _in_result(builder: Builder, outcome: ir.Operand, keys: Sequence[ir.Operand]) -> ir.Operand:
    return helper(builder, "outcomes.in_result", outcome, builder.tuple_of(keys))

"""Lowers a composition to a program, of which one execution runs one piece.

A piece is a task, a gate's check, the listing of a fan-out's items, or the work for one item.
`main` takes the choice from its payload, which `syspool_protocol.dag_wire` describes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.composition.ancestry import Ancestry
from syspool_compiler.composition.model import Composition, Gate, Task, Work, full_name
from syspool_compiler.composition.names import TaskNames
from syspool_compiler.composition.sharing import Shapes
from syspool_compiler.composition.upstream import Upstream
from syspool_compiler.python.library_code import helper
from syspool_compiler.sites import Context
from syspool_compiler.workflow.lower_pipeline import Pipelines
from syspool_compiler.workflow.lower_playbook import start_names
from syspool_compiler.workflow.model import Call, Loop, Pipeline, ScopeName, Step
from syspool_compiler.workflow.names import LOOP_FACTS, Names, Table
from syspool_protocol.dag_plan import Part


def lower_composition(composition: Composition, ids: dict[str, int]) -> ir.Program:
    """`ids` are those of the plan's nodes, by name."""
    main = Builder(ir.Function("main", ir.Signature.of("payload", "job"), is_generator=True))
    context, payload = Context(composition.reports[0]), main.parameters[0]
    call = helper(main, "compositions.Call", payload, ir.Constant(composition.identity.path))
    main.move(payload, _attribute(main, call, "workload"))
    steps = {each.name: each.step for each in composition.work}
    pieces = _Pieces(main, call, start_names(main, composition.workload, steps, context))
    dependencies = {name: formula.depends_on for name, formula in composition.formulas.items()}
    among_formulas = Ancestry(dependencies, context.report)
    numbers: dict[Work, list[int]] = {}
    for formula in composition.formulas.values():
        dependencies = {name: task.depends_on for name, task in formula.tasks.items()}
        among_tasks = Ancestry(dependencies, formula.report, full_name(formula.id, ""))
        for work in formula.work:
            upstream = Upstream(work, formula, composition, among_tasks, among_formulas)
            numbers[work] = pieces.lower(upstream)
    shared = pieces.shapes.share(context.source_map)
    table: list[ir.Value] = [None] * (max(ids.values(), default=0) + 1)
    for work, own in numbers.items():
        table[ids[work.name]] = (work.name, _form_of_result(work), *(shared[n] for n in own))
    return ir.Program(pieces.run_one(tuple(table)), context.source_map)


def _attribute(builder: Builder, value: ir.Operand, name: str) -> ir.Slot:
    return builder.native("get_attribute", value, ir.Constant(name))


def _form_of_result(work: Work) -> str:
    """How the result is stored, and made an outcome again for the tasks that read it."""
    does = work.step.work
    if isinstance(does, Loop):
        return "items"
    if isinstance(work, Task) and work.keeps_parts:
        return "parts"
    last = does.tasks[-1].work
    return "response" if isinstance(last, Call) and last.kind == "http" else "plain"


def _own_scopes(outer: Names, step: Step, part: Part) -> dict[ScopeName, Table]:
    """Each piece is an execution of its own, so it sees only what it has `set` itself."""
    if isinstance(step.work, Loop):
        cursor = [step.work.cursor] if step.work.cursor else []
        step = replace(step, work=step.work.pipeline if part == "item" else Pipeline(cursor))
    assigned = list(step.all_assignments())
    return {
        scope: Table(table.slot, {each.path[0] for each in assigned if each.scope == scope})
        for scope, table in outer.scopes.items()
    }


@dataclass
class _Piece:
    builder: Builder
    names: Names
    pipelines: Pipelines
    call: ir.Operand

    def run(self, pipeline: Pipeline) -> ir.Operand:
        outcome, _ = self.pipelines.pipeline(self.builder, self.names, pipeline)
        return helper(self.builder, "compositions.succeeded", outcome)

    def task(self, pipeline: Pipeline) -> ir.Operand:
        return helper(self.builder, "compositions.Call.answer", self.call, self.run(pipeline))

    def item(self, loop: Loop) -> ir.Operand:
        builder, names = self.builder, self.names
        scope = helper(builder, "compositions.Call.item_scope", self.call, ir.Constant(loop.names))
        item = _attribute(builder, self.call, "given")
        names = names.with_scope("iter", Table(scope, {*loop.names, *LOOP_FACTS}))
        self.names = replace(names, loop_variables=dict.fromkeys(loop.names, item))
        return self.task(loop.pipeline)

    def page(self, loop: Loop) -> ir.Operand:
        builder, names = self.builder, self.names
        ctx = names.scopes["ctx"].slot
        if loop.cursor is not None:
            helper(builder, "compositions.Call.restore", self.call, ctx)
            names = replace(names, output=self.run(Pipeline([loop.cursor])))
        if loop.items is not None:
            items = names.values(builder).value(loop.items)
        else:
            items = helper(builder, "loops.items_of_page", names.output or ir.NONE)
        limit = loop.max_in_flight
        most = ir.Constant(limit) if isinstance(limit, int) else names.values(builder).value(limit)
        builder.site = names.context.site(loop.items.at if loop.items else loop.at)
        return helper(builder, "compositions.page", items, most, ir.Constant(not loop.cursor), ctx)

    def check(self, gate: Gate, pipeline: Pipeline) -> ir.Operand:
        builder = self.builder
        outcome, names = self.pipelines.pipeline(builder, self.names, pipeline)
        holds = builder.copy(ir.TRUE)
        if gate.expect is not None:
            with builder.unless(_attribute(builder, outcome, "failed")):
                values = replace(names, output=outcome).values(builder)
                builder.move(holds, values.condition(gate.expect))
        return helper(builder, "compositions.check", outcome, holds)


class _Pieces:
    def __init__(self, main: Builder, call: ir.Operand, names: Names) -> None:
        self.shapes = Shapes()
        self._main = main
        self._call = call
        self._names = names
        self._by_full_name = _attribute(main, call, "by_full_name")
        self._about = _attribute(main, call, "about")
        self._result = main.copy(ir.NONE)

    def lower(self, upstream: Upstream) -> list[int]:
        """The numbers that `shapes` gives the work, and then its listing if it has one."""
        work, does = upstream.work, upstream.work.step.work
        if isinstance(does, Loop):
            return [
                self._add(upstream, "item", lambda piece: piece.item(does)),
                self._add(upstream, "page", lambda piece: piece.page(does)),
            ]
        if isinstance(work, Gate):
            return [self._add(upstream, "check", lambda piece: piece.check(work, does))]
        return [self._add(upstream, "task", lambda piece: piece.task(does))]

    def _add(self, upstream: Upstream, part: Part, write: Callable[[_Piece], ir.Operand]) -> int:
        work, outer = upstream.work, self._names
        upstream = replace(upstream, reads=work.reads.setdefault(part, {}))
        builder = self._main.nested("<task>", ir.Signature(), is_generator=True)
        context = replace(outer.context, report=work.report, step=work.name)
        builder.site = site = context.site(work.step.at)
        names = TaskNames(
            context,
            outer.job,
            outer.workload,
            Table(outer.steps.slot, upstream),
            _own_scopes(outer, work.step, part),
            upstream=upstream,
            by_full_name=self._by_full_name,
            about=self._about,
            whole_file=outer,
        )
        deadline = None
        if work.timeout is not None:
            seconds = _attribute(builder, self._call, "timeout")
            deadline = helper(builder, "deadlines.Deadline", seconds)
        builder.move(self._result, write(_Piece(builder, names, Pipelines(deadline), self._call)))
        builder.site = site
        builder.native("record_step", ir.Constant("step.done"), ir.NONE)
        return self.shapes.add(builder.finish())

    def run_one(self, table: ir.Value) -> ir.Function:
        main, steps = self._main, self._names.steps.slot
        piece = helper(main, "compositions.Call.choose", self._call, ir.Constant(table), steps)
        function, constants = (main.native("get_item", piece, ir.Constant(n)) for n in (0, 1))
        main.emit(ir.Give(constants))
        main.yield_from(main.call(main.native("closure", function, ir.NONE)))
        return main.finish(self._result)

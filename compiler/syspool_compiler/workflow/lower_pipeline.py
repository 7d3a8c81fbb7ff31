"""Lowers pipelines with their rules, and the loops that run a pipeline for each item.

Both give an `Outcome` of the library, whose `failed` is set if no rule handled its error.
"""

from dataclasses import dataclass, replace

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.nodes import Node, Scalar
from syspool_compiler.python.library_code import helper
from syspool_compiler.workflow.lower_call import lower_call, wait
from syspool_compiler.workflow.model import Call, Loop, Pipeline, Rule, Task
from syspool_compiler.workflow.names import LOOP_FACTS, Names, Table

DEFAULT_ATTEMPTS = 3
DEFAULT_DELAY = 1


@dataclass
class _Run:
    """The state of one run of a pipeline, and the places that a rule can send it to."""

    builder: Builder
    outcome: ir.Slot
    attempt: ir.Slot
    starts: dict[str, ir.Label]
    failed: ir.Label
    done: ir.Label


@dataclass
class Pipelines:
    deadline: ir.Operand | None  # if the step has a `spec.timeout`

    def pipeline(
        self, builder: Builder, names: Names, pipeline: Pipeline
    ) -> tuple[ir.Operand, Names]:
        """Returns the outcome, and the names that the step's `set` and arcs then see."""
        names = names.with_inputs(builder, [pipeline.input] if pipeline.input else [])
        starts = {task.name: ir.Label() for task in pipeline.tasks}
        run = _Run(
            builder, builder.copy(ir.NONE), builder.temporary(), starts, ir.Label(), ir.Label()
        )
        if pipeline.is_list:
            names = replace(names, tasks=Table(builder.dict_of([]), starts))
        previous: Task | None = None
        for task in pipeline.tasks:
            builder.place(starts[task.name])
            with builder.temporaries():
                self._task(run, names, task, previous, pipeline.is_list)
            previous = task
        builder.jump(run.done)
        builder.place(run.failed)
        builder.native("set_attribute", run.outcome, ir.Constant("failed"), ir.TRUE)
        builder.place(run.done)
        if pipeline.is_list and names.tasks:
            builder.native("set_attribute", run.outcome, ir.Constant("tasks"), names.tasks.slot)
        return run.outcome, names

    def _task(
        self, run: _Run, names: Names, task: Task, previous: Task | None, is_listed: bool
    ) -> None:
        builder, again, finished = run.builder, ir.Label(), ir.Label()
        builder.site = names.context.site(task.work.at)
        facts: dict[str, ir.Operand] = {"_task": ir.Constant(task.name), "_attempt": run.attempt}
        names = replace(
            names, facts=facts, previous=builder.copy(run.outcome) if is_listed else names.previous
        )
        builder.move(run.attempt, ir.Constant(1))
        builder.place(again)
        self._check_deadline(run)
        if isinstance(task.work, Call):
            names = names.with_inputs(builder, task.work.inputs, task.work.callers_inputs)
            builder.move(run.outcome, lower_call(builder, names, task.work, self.deadline))
        else:
            builder.move(run.outcome, self.loop(builder, names, task.work))
        if is_listed and names.tasks:
            builder.native("dict_set", names.tasks.slot, ir.Constant(task.name), run.outcome)
        error = builder.native("get_attribute", run.outcome, ir.Constant("error"))
        names = replace(names, output=run.outcome)
        if task.assignments:
            with builder.when_same(error, ir.NONE):
                replace(names, output_is_result=True).assign(builder, task.assignments)
        if task.rules:
            builder.native("set_attribute", run.outcome, ir.Constant("attempt"), run.attempt)
        for rule in task.rules:
            with (
                builder.temporaries(),
                builder.when(names.values(builder).condition(rule.when) if rule.when else ir.TRUE),
            ):
                names.assign(builder, rule.assignments)
                builder.site = names.context.site(rule.at)
                builder.jump(self._act(run, names, rule, again, previous) or finished)
        builder.jump_if_same(error, ir.NONE, run.failed, same=False)
        builder.place(finished)

    def _check_deadline(self, run: _Run) -> None:
        if self.deadline is not None:
            overdue = helper(run.builder, "deadlines.Deadline.check", self.deadline)
            with run.builder.when_same(overdue, ir.NONE, same=False):
                run.builder.move(run.outcome, overdue)
                run.builder.jump(run.failed)

    def _act(
        self, run: _Run, names: Names, rule: Rule, again: ir.Label, previous: Task | None
    ) -> ir.Label | None:
        """Carry out a rule, and return where to go next. None means the next task."""
        builder = run.builder

        def value(node: Node | None, default: ir.Value) -> ir.Operand:
            return names.values(builder).value(node) if node else ir.Constant(default)

        match rule.action:
            case "break":
                return run.done
            case "jump" if rule.jump_to:
                fallback = run.starts[previous.name] if previous else None
                return run.starts.get(str(rule.jump_to.value), fallback)
            case "fail":
                helper(
                    builder, "outcomes.Outcome.fail_by_rule", run.outcome, value(rule.message, None)
                )
                return run.failed
            case "retry":
                allowed = value(rule.attempts, DEFAULT_ATTEMPTS)
                builder.jump_if(
                    helper(builder, "outcomes.Outcome.gives_up", run.outcome, allowed), run.failed
                )
                if not _is_literally(rule.delay, 0) and not _is_literally(rule.backoff, "none"):
                    terms = (
                        run.attempt,
                        value(rule.backoff, "fixed"),
                        value(rule.delay, DEFAULT_DELAY),
                    )
                    wait(builder, helper(builder, "tools.retry_delay", *terms), self.deadline)
                builder.move(run.attempt, builder.native("op_add", run.attempt, ir.Constant(1)))
                return again
        return None

    def loop(self, builder: Builder, names: Names, loop: Loop) -> ir.Operand:
        builder.site = site = names.context.site(loop.at)
        limit = loop.max_in_flight
        most = ir.Constant(limit) if isinstance(limit, int) else names.values(builder).value(limit)
        state = helper(
            builder, "loops.Loop", most, builder.closure(self._item(builder, names, loop))
        )
        if loop.cursor is None:
            items = names.values(builder).value(loop.items) if loop.items else ir.NONE
            builder.site = names.context.site(loop.items.at) if loop.items else site
            builder.yield_from(helper(builder, "loops.Loop.run_all", state, items))
        else:
            with builder.loop() as paging:
                page, _ = self.pipeline(builder, names, Pipeline([loop.cursor]))
                builder.jump_if(helper(builder, "loops.Loop.fails_with", state, page), paging.done)
                if loop.items:
                    items = replace(names, output=page).values(builder).value(loop.items)
                else:
                    items = helper(builder, "loops.items_of_page", page)
                builder.jump_if(items, paging.done, truth=False)
                builder.yield_from(helper(builder, "loops.Loop.run_page", state, items))
                builder.jump_if(
                    builder.native("get_attribute", state, ir.Constant("failure")), paging.done
                )
        return helper(builder, "loops.Loop.outcome", state)

    def _item(self, outer: Builder, names: Names, loop: Loop) -> ir.Function:
        """The fiber for one item, which ends by handing its outcome to the loop."""
        builder = outer.nested(
            "<item>", ir.Signature.of("loop", "item", "index", "total"), is_generator=True
        )
        state, item, index, total = builder.parameters
        enclosing = names.scopes["iter"]
        scope = helper(
            builder, "loops.item_scope", enclosing.slot, ir.Constant(loop.names), item, index, total
        )
        keys = {*enclosing.keys, *loop.names, *LOOP_FACTS}
        variables = names.loop_variables | dict.fromkeys(loop.names, item)
        names = replace(names.with_scope("iter", Table(scope, keys)), loop_variables=variables)
        outcome, _ = self.pipeline(builder, names, loop.pipeline)
        helper(builder, "loops.Loop.collect", state, index, outcome)
        return builder.finish()


def _is_literally(node: Node | None, value: object) -> bool:
    return isinstance(node, Scalar) and node.value == value

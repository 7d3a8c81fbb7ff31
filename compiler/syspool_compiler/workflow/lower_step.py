"""Lowers a step: admission, its work, `set`, and then its arcs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.nodes import Node, Scalar
from syspool_compiler.python.library_code import helper
from syspool_compiler.template.parse import parse
from syspool_compiler.workflow.lower_pipeline import Pipelines
from syspool_compiler.workflow.model import Arc, Loop, Step
from syspool_compiler.workflow.names import Names, Table, keys_of


def lower_step(
    main: Builder, names: Names, flow: ir.Operand, step: Step, arguments: list[Node]
) -> ir.Function:
    """`arguments` are the `args` of the arcs that lead here."""
    builder = main.nested(step.name, ir.Signature.of("arguments"), is_generator=True)
    names = replace(names, context=names.context.in_step(step.name))
    builder.site = names.context.site(step.at)
    if arguments:
        names = replace(names, inputs=Table(builder.parameters[0], *keys_of(arguments)))
    for scope in ("step", "iter"):
        keys = {each.path[0] for each in step.all_assignments() if each.scope == scope}
        # With nothing to store, the empty dict in `main` will do.
        names = names.with_scope(
            scope, Table(builder.dict_of([]) if keys else names.scopes[scope].slot, keys)
        )
    _Step(builder, flow, step).lower(names)
    return builder.finish()


class _Step:
    def __init__(self, builder: Builder, flow: ir.Operand, step: Step) -> None:
        self._builder = builder
        self._flow = flow
        self._step = step
        self._name = ir.Constant(step.name)
        self._outcome = builder.variable()
        self._failed = builder.variable()

    def lower(self, names: Names) -> None:
        builder, step, route = self._builder, self._step, ir.Label()
        event = builder.copy(
            ir.Constant("loop.done" if isinstance(step.work, Loop) else "call.done")
        )
        self._admit(names, route)
        deadline = None
        if step.timeout_seconds is not None:
            deadline = helper(builder, "deadlines.Deadline", ir.Constant(step.timeout_seconds))
        pipelines = Pipelines(deadline)
        if isinstance(step.work, Loop):
            builder.move(self._outcome, pipelines.loop(builder, names, step.work))
        else:
            outcome, names = pipelines.pipeline(builder, names, step.work)
            builder.move(self._outcome, outcome)
        builder.site = names.context.site(step.at)
        builder.move(
            self._failed, helper(builder, "flow.Flow.record", self._flow, self._name, self._outcome)
        )
        names = replace(names, output=self._outcome, event=event)
        if any(self._can_handle_errors(names, arc) for arc in step.arcs):
            with builder.when(self._failed):
                builder.move(event, ir.Constant("call.error"))
            with self._lenient_after_an_error():
                names.assign(builder, step.assignments)
        else:
            self._fail_if_failed()
            names.assign(builder, step.assignments)
        builder.place(route)
        self._route(names)
        helper(builder, "flow.Flow.leave", self._flow, self._name)

    def _admit(self, names: Names, route: ir.Label) -> None:
        builder, admitted = self._builder, ir.Label()
        for rule in self._step.admission:
            with builder.when(names.values(builder).condition(rule.when) if rule.when else ir.TRUE):
                if not rule.allow:
                    builder.move(self._outcome, helper(builder, "flow.skip"))
                    builder.move(self._failed, ir.FALSE)
                builder.jump(admitted if rule.allow else route)
        builder.place(admitted)

    def _fail_if_failed(self) -> None:
        with self._builder.when(self._failed):
            helper(self._builder, "outcomes.Outcome.fail_execution", self._outcome)

    @contextmanager
    def _lenient_after_an_error(self) -> Iterator[None]:
        """A template that trips over the missing result must not hide the tool's error."""
        builder, raised, done = self._builder, ir.Label(), ir.Label()
        with builder.catching(raised):
            yield
        builder.jump(done)
        builder.place(raised)
        exception = builder.native("exception_take")
        with builder.unless(self._failed):
            builder.native("raise_value", exception)
        builder.place(done)

    @staticmethod
    def _can_handle_errors(names: Names, arc: Arc) -> bool:
        if not isinstance(arc.when, Scalar) or not isinstance(arc.when.value, str):
            return False
        return parse(arc.when, names.context.report, braces_optional=True).reads("event", "output")

    def _holds(self, names: Names, arc: Arc) -> ir.Operand:
        """After an error, only the arcs that can see it are tried."""
        builder = self._builder
        holds = builder.copy(ir.FALSE)
        sees_errors = self._can_handle_errors(names, arc)
        with self._lenient_after_an_error() if sees_errors else builder.unless(self._failed):
            builder.move(holds, names.values(builder).condition(arc.when) if arc.when else ir.TRUE)
        return holds

    def _route(self, names: Names) -> None:
        builder, arcs, routed = self._builder, self._step.arcs, ir.Label()
        # Inclusive arcs are all judged first, so that one's `set` cannot sway another.
        verdicts = [self._holds(names, arc) for arc in arcs] if self._step.is_inclusive else []
        for index, arc in enumerate(arcs):
            with (
                builder.temporaries(),
                builder.when(verdicts[index] if verdicts else self._holds(names, arc)),
            ):
                builder.move(self._failed, ir.FALSE)
                names.assign(builder, arc.assignments)
                for target in arc.targets:
                    given = (
                        names.values(builder).value(target.arguments)
                        if target.arguments
                        else ir.NONE
                    )
                    helper(builder, "flow.Flow.fire", self._flow, ir.Constant(target.step), given)
                if not verdicts:
                    builder.jump(routed)
        if any(self._can_handle_errors(names, arc) for arc in arcs):
            self._fail_if_failed()
        builder.place(routed)

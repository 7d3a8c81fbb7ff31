"""Lowers one call of a tool to code that ends with an `Outcome`.

A tool with an effect queues a request and yields. Its fiber goes on when the outcome has come.
"""

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.nodes import Scalar
from syspool_compiler.python.library_code import helper
from syspool_compiler.python.step import compile_step
from syspool_compiler.workflow.model import Call
from syspool_compiler.workflow.names import Names, Table
from syspool_protocol.effects import HttpRequest, PlaybookRequest

_NO_INPUTS = Table(ir.NONE)
_OUTCOME_READERS = {
    "http": "tools.http_outcome",
    "playbook": "tools.playbook_outcome",
    "wasm": "tools.playbook_outcome",
}
_USUAL_TIMEOUTS = {
    "http": HttpRequest.model_fields["timeout"].default,
    "playbook": PlaybookRequest.model_fields["timeout"].default,
    "wasm": PlaybookRequest.model_fields["timeout"].default,
}


def lower_call(
    builder: Builder, names: Names, call: Call, deadline: ir.Operand | None
) -> ir.Operand:
    if call.kind == "python":
        return _python(builder, names, call, deadline)
    values = names.values(builder)
    given = {name: values.value(node) for name, node in call.parameters.items()}
    if call.kind == "noop":
        if "result" in given:
            return helper(builder, "outcomes.Outcome", given["result"])
        return helper(builder, "tools.noop", given.get("message", ir.NONE))
    parameters = builder.dict_of([(ir.Constant(name), value) for name, value in given.items()])
    if deadline is not None and call.kind in _USUAL_TIMEOUTS:
        usual = ir.Constant(_USUAL_TIMEOUTS[call.kind])
        helper(builder, "deadlines.Deadline.shorten_timeout", deadline, parameters, usual)
    payload = [(names.inputs or _NO_INPUTS).slot] if call.kind in ("playbook", "wasm") else []
    helper(builder, f"tools.request_{call.kind}", parameters, *payload)
    builder.yield_value()
    return helper(builder, _OUTCOME_READERS.get(call.kind, "tools.reply"))


def wait(builder: Builder, seconds: ir.Operand, deadline: ir.Operand | None) -> None:
    if deadline is not None:
        seconds = helper(builder, "deadlines.Deadline.clip", deadline, seconds)
    with builder.when(seconds):
        builder.native(
            "request_timer", builder.dict_of([(ir.Constant("seconds"), seconds)]), ir.NONE
        )
        builder.yield_value()


def _python(builder: Builder, names: Names, call: Call, deadline: ir.Operand | None) -> ir.Operand:
    source, inputs = call.parameters.get("code"), names.inputs or _NO_INPUTS
    if not isinstance(source, Scalar):
        return ir.NONE  # the fault has been reported
    given = {*inputs.keys, *names.loop_variables}
    step = compile_step(names.context, source, call.imports, given, inputs.is_open)
    own_inputs = helper(builder, "tools.python_inputs", inputs.slot)
    variables = builder.dict_of(
        [(ir.Constant(name), item) for name, item in names.loop_variables.items()]
    )
    context: ir.Operand = ir.NONE
    if step.mentions & {"context", "variables"}:
        state = [names.workload, names.steps, names.tasks or _NO_INPUTS, inputs]
        state += [names.scopes["ctx"], names.scopes["iter"], names.scopes["vars"]]
        context = helper(
            builder, "tools.template_names", *(each.slot for each in state), variables, names.job
        )
    step_globals = helper(
        builder, "tools.python_globals", own_inputs, variables, context, names.job
    )
    outcome, raised, done = builder.temporary(), ir.Label(), ir.Label()
    with builder.catching(raised):
        result = builder.native(
            "to_data", builder.call(ir.Constant(step.function), step_globals, own_inputs)
        )
    builder.move(outcome, helper(builder, "outcomes.Outcome", result))
    builder.jump(done)
    builder.place(raised)
    builder.move(outcome, helper(builder, "tools.python_failure", builder.native("exception_take")))
    builder.place(done)
    if "sleep" in step.mentions:
        _sleep(builder, names, call, deadline, outcome)
    return outcome


def _sleep(
    builder: Builder, names: Names, call: Call, deadline: ir.Operand | None, outcome: ir.Slot
) -> None:
    """Wait out the code's `time.sleep`. If a timeout cuts that short, the call has failed."""
    deadlines = [deadline] if deadline else []
    if timeout := call.parameters.get("timeout"):
        seconds = names.values(builder).value(timeout)
        deadlines.append(helper(builder, "deadlines.Deadline", seconds))
    owed = helper(builder, "time._take_owed_seconds")
    for each in deadlines:
        owed = helper(builder, "deadlines.Deadline.clip", each, owed)
    wait(builder, owed, None)
    for each in deadlines:
        overdue = helper(builder, "deadlines.Deadline.check", each)
        with builder.when_same(overdue, ir.NONE, same=False):
            builder.move(outcome, overdue)

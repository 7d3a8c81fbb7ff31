"""Checks a formula and its tasks, and a health gate."""

from syspool_compiler.composition.model import Dependency, Formula, Gate, Task, full_name
from syspool_compiler.composition.read_values import (
    closest,
    read_count,
    read_dependencies,
    read_name,
    read_seconds,
    refuse_misplaced,
)
from syspool_compiler.nodes import Node, Scalar, Sequence
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.model import Call, Pipeline, Step
from syspool_compiler.workflow.read_rules import read_condition
from syspool_compiler.workflow.read_steps import read_loop
from syspool_compiler.workflow.read_tools import ToolReader
from syspool_protocol.dag_plan import GATE_NAME, SEPARATOR

_ENTRY_FIELDS = ("depends_on", "parallel", "health_gate")
_RETRIES = range(1001)
_DEFAULT_RETRY_DELAY = 1
_DEFAULT_GATE_INTERVAL = 2
_DEFAULT_GATE_TIMEOUT = 300


def read_formula(fields: Fields, tools: ToolReader) -> Formula | None:
    report, name = fields.report, read_name(fields, "id")
    formula = Formula(str(name.value) if name else "", name.at if name else fields.at, report, {})
    for node in required_items(fields, "tasks"):
        task_fields = Fields(node, "a task", report)
        short = read_name(task_fields, "name")
        task = _task(task_fields, formula.id, short, tools)
        if short is not None and short.value in formula.tasks:
            first = formula.tasks[str(short.value)].step.at.line
            report.error(short.at, f"duplicate task `{task.name}`: it is also on line {first}")
        elif short is not None:
            formula.tasks[str(short.value)] = task
    for task in formula.tasks.values():
        task.depends_on = [each for each in task.depends_on if _is_task(each, formula, fields)]
    fields.ignore("desc", "description")
    refuse_misplaced(fields, _ENTRY_FIELDS, "in the formula's entry under `composition.formulas`")
    fields.finish()
    return formula if name else None


def read_gate(fields: Fields, formula_id: str, tools: ToolReader) -> Gate:
    gate = Gate(
        Step(full_name(formula_id, GATE_NAME), fields.at, _pipeline(fields, tools)),
        fields.report,
        timeout=read_seconds(fields, "timeout_seconds") or _DEFAULT_GATE_TIMEOUT,
        expect=read_condition(fields, "expect"),
        interval=read_seconds(fields, "interval_seconds") or _DEFAULT_GATE_INTERVAL,
    )
    if isinstance(gate.expect, Scalar) and _is_number(gate.expect.value):
        hint = f'compare the output with it, as in "{{{{ output.data == {gate.expect.value} }}}}"'
        fields.report.error(gate.expect.at, "`expect` must be a condition, not a number", hint)
    fields.finish()
    return gate


def _is_number(value: object) -> bool:
    """Taken as a condition, an expected count or status would let every check pass."""
    return str(value).strip().replace(".", "", 1).isdecimal()


def required_items(fields: Fields, key: str) -> list[Node]:
    node = fields.mapping.values.get(key)
    if isinstance(node, Sequence) and not node.items:
        fields.report.error(node.at, f"`{key}` must not be empty")
    return fields.items(key, required=True)


def _task(fields: Fields, formula_id: str, short: Scalar | None, tools: ToolReader) -> Task:
    pipeline = _pipeline(fields, tools)
    work = read_loop(fields.nested("loop"), pipeline, tools) if "loop" in fields else pipeline
    name = full_name(formula_id, str(short.value) if short else "")
    delay = read_seconds(fields, "retry_delay_seconds", least=0)
    task = Task(
        Step(name, short.at if short else fields.at, work),
        fields.report,
        timeout=read_seconds(fields, "timeout_seconds", "timeout"),
        depends_on=read_dependencies(fields, "task"),
        retries=read_count(fields, "retries", _RETRIES, default=0),
        retry_delay=_DEFAULT_RETRY_DELAY if delay is None else delay,
    )
    fields.ignore("loop")
    fields.finish()
    return task


def _pipeline(fields: Fields, tools: ToolReader) -> Pipeline:
    pipeline = tools.pipeline(fields.take("tool", required=True), fields.at)
    for call in (task.work for task in pipeline.all_tasks()):
        if isinstance(call, Call) and call.kind == "wasm" and "path" not in call.parameters:
            fields.report.error(call.at, "the `wasm` tool needs `plugin`, with a `path`")
    pipeline.input = fields.data("input", "args")
    fields.ignore("desc", "description")
    return pipeline


def _is_task(dependency: Dependency, formula: Formula, fields: Fields) -> bool:
    if dependency.on in formula.tasks:
        return True
    if SEPARATOR in dependency.on:
        hint: str | None = (
            "name a task of this formula without its prefix; "
            "formulas depend on each other under `composition`"
        )
    else:
        hint = closest(dependency.on, formula.tasks, fields)
    message = f"the formula `{formula.id}` has no task `{dependency.on}`"
    fields.report.error(dependency.at, message, hint)
    return False

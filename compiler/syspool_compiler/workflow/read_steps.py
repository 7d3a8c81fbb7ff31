"""Checks a step: its admission, its loop and its arcs, in each of NoETL's spellings."""

from syspool_compiler.diagnostics import Report
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence, describe
from syspool_compiler.workflow.fields import Fields, as_name, as_seconds, is_computed
from syspool_compiler.workflow.model import Admission, Arc, Loop, Pipeline, Step, Target
from syspool_compiler.workflow.read_rules import clauses, read_assignments, read_condition
from syspool_compiler.workflow.read_tools import ToolReader

DEFAULT_IN_FLIGHT = 16

_MODES = ("exclusive", "inclusive")


def read_step(node: Node, tools: ToolReader, report: Report) -> Step:
    fields = Fields(node, "a step", report)
    name = fields.name("step", required=True)
    fields.ignore("desc", "description", "output")
    spec = fields.nested("spec")
    pipeline = tools.pipeline(fields.take("tool"), fields.at)
    pipeline.input = fields.data("input", "args")
    step = Step(
        name=str(name.value) if name else "",
        at=name.at if name else fields.at,
        work=read_loop(fields.nested("loop"), pipeline, tools) if "loop" in fields else pipeline,
        admission=_admission(fields, spec.nested("policy")),
        assignments=read_assignments(fields, "set") + read_assignments(fields, "vars"),
        is_inclusive=spec.choice("next_mode", _MODES, "exclusive") == "inclusive",
        timeout_seconds=as_seconds(spec.take("timeout"), report),
    )
    _read_next(step, fields.take("next"), report)
    fields.ignore("loop")
    spec.finish()
    fields.finish()
    return step


def _admission(step: Fields, policy: Fields) -> list[Admission]:
    admit = policy.nested("admit")
    admit.ignore("mode")
    rules = []
    if (when := read_condition(step)) is not None:
        if "admit" in policy:
            step.report.error(when.at, "give `when` or `spec.policy.admit`, not both")
        rules = [Admission(when, allow=True), Admission(None, allow=False)]
    for condition, then in clauses(admit):
        allow = then.take("allow", required=True)
        verdict = allow.value if isinstance(allow, Scalar) else None
        if allow is not None and not isinstance(verdict, bool):
            then.report.error(allow.at, f"`allow` must be true or false, not {describe(allow)}")
        rules.append(Admission(condition, verdict is True))
        then.finish()
    if "rules" in policy:
        policy.ignore("rules")
        message = "rules belong to a tool, not to its step"
        step.report.error(policy.key_at("rules"), message, "move `spec.policy.rules` inside `tool`")
    admit.finish()
    policy.finish()
    return rules


def read_loop(fields: Fields, pipeline: Pipeline, tools: ToolReader) -> Loop:
    spec = fields.nested("spec")
    spec.ignore("policy", "frame")  # placement hints
    has_cursor = "cursor" in fields
    mode = spec.choice("mode", ("sequential", "parallel", "cursor"), "sequential")
    loop = Loop(fields.at, (fields.text("iterator", required=True) or "",), pipeline)
    limit = spec.number("max_in_flight", whole=True, least=1)
    if mode != "sequential":
        loop.max_in_flight = limit or (DEFAULT_IN_FLIGHT if mode == "parallel" else 1)
    if has_cursor or mode == "cursor":
        cursor = Fields(fields.take("cursor", required=True), "a cursor", fields.report, fields.at)
        loop.items = cursor.take("items")
        loop.cursor = tools.task(cursor, "cursor") if cursor.is_mapping else None
    else:
        loop.items = fields.take("in", required=True)
        if isinstance(loop.items, Scalar) and not is_computed(loop.items):
            message = f"`in` must be a list, a mapping or a template, not {describe(loop.items)}"
            fields.report.error(loop.items.at, message)
    spec.finish()
    fields.finish()
    return loop


def _read_next(step: Step, node: Node | None, report: Report) -> None:
    if isinstance(node, Mapping) and "step" not in node.values:
        fields = Fields(node, "`next`", report)
        spec = fields.nested("spec")
        spec.ignore("on_no_match", "policy")
        if "mode" in spec:
            step.is_inclusive = spec.choice("mode", _MODES, "exclusive") == "inclusive"
        step.arcs = [_arc(item, report) for item in fields.items("arcs")]
        spec.ignore("mode")
        spec.finish()
        fields.finish()
    elif isinstance(node, Sequence):
        step.arcs = [_arc(item, report) for item in node.items]
        if all(isinstance(item, Scalar) for item in node.items):
            step.is_inclusive = True  # `next: [a, b]` runs every step that it names
    elif node is not None:
        step.arcs = [_arc(node, report)]


def _arc(node: Node, report: Report) -> Arc:
    if isinstance(node, Scalar):
        return Arc(_targets(node, report))
    fields = Fields(node, "an arc", report)
    fields.ignore("desc", "description")
    arc = Arc([], read_condition(fields), read_assignments(fields, "set"))
    if "then" in fields:
        arc.targets = [each for item in fields.items("then") for each in _targets(item, report)]
    else:
        arc.targets = _target_in(fields)
    fields.finish()
    return arc


def _targets(node: Node, report: Report) -> list[Target]:
    if isinstance(node, Scalar):
        name = as_name(node, "an arc's target", report)
        return [Target(str(name.value), name.at)] if name else []
    fields = Fields(node, "an arc's target", report)
    targets = _target_in(fields)
    fields.finish()
    return targets


def _target_in(fields: Fields) -> list[Target]:
    name, arguments = fields.name("step", required=True), fields.data("args", "input")
    return [Target(str(name.value), name.at, arguments)] if name else []

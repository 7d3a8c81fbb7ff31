"""Checks a playbook's top level: what it is called, what it takes, and where it starts."""

from syspool_compiler.diagnostics import Report, did_you_mean
from syspool_compiler.nodes import Node, Scalar, Sequence, describe
from syspool_compiler.workflow.fields import Fields, as_name
from syspool_compiler.workflow.model import Playbook, Step
from syspool_compiler.workflow.read_identity import read_identity
from syspool_compiler.workflow.read_plugins import bind_plugins
from syspool_compiler.workflow.read_schedule import read_schedule
from syspool_compiler.workflow.read_steps import read_step
from syspool_compiler.workflow.read_tools import ToolReader
from syspool_protocol.abi import Capability
from syspool_protocol.manifest import Residency

API_VERSIONS = ("noetl.io/v2", "noetl.io/v10")
KINDS = ("Playbook", "WasmPlaybook", "Composition")
MOST_COPIES = 16

_RESERVED_FOR_ANCHORS = ("x-", "_", ".")


def read_playbook(root: Node, report: Report) -> Playbook:
    fields = Fields(root, "a playbook", report)
    for key, choices in (("apiVersion", API_VERSIONS), ("kind", KINDS)):
        if fields.take(key, required=True):
            fields.choice(key, choices, choices[0])
    metadata = Fields(fields.take("metadata", required=True), "`metadata`", report, fields.at)
    identity = read_identity(metadata)
    read_schedule(metadata, identity.path)
    workload = fields.nested("workload")
    tools = ToolReader(report, identity.path, fields.items("workbook"))
    executor = fields.nested("executor")
    steps = _steps(fields, tools) if "workflow" in fields or "plugin" not in executor else {}
    steps = bind_plugins(steps, executor, lambda node: read_step(node, tools, report))
    fields.ignore("keychain")
    warn_of_unknown_keys(fields)
    return Playbook(
        identity=identity,
        workload=workload.mapping if workload.is_mapping else None,
        steps=steps,
        entry=_entry(executor.nested("spec"), steps),
        resident=read_residency(metadata),
        declared_capabilities=read_capabilities(executor),
    )


def warn_of_unknown_keys(fields: Fields) -> None:
    # NoETL keeps unknown keys at the top, and people put their YAML anchors there.
    for key in fields.unknown():
        if not key.startswith(_RESERVED_FOR_ANCHORS):
            fields.report.warn(fields.key_at(key), f"`{key}` has no effect", fields.hint_for(key))


def _steps(fields: Fields, tools: ToolReader) -> dict[str, Step]:
    report = fields.report
    workflow = fields.mapping.values.get("workflow")
    if isinstance(workflow, Sequence) and not workflow.items:
        report.error(workflow.at, "`workflow` needs at least one step")
    steps: dict[str, Step] = {}
    for node in fields.items("workflow", required=True):
        step = read_step(node, tools, report)
        if step.name in steps:
            first = steps[step.name].at.line
            report.error(step.at, f"duplicate step `{step.name}`: it is also on line {first}")
        elif step.name:
            steps[step.name] = step
    for step in steps.values():
        for target in step.targets():
            if target.step not in steps:
                report.error(target.at, _no_step(target.step, {} if report.is_crowded else steps))
    return steps


def _no_step(name: str, steps: dict[str, Step]) -> str:
    hint = did_you_mean(name, steps)
    return f"no step `{name}`; {hint}" if hint else f"no step `{name}`"


def _entry(spec: Fields, steps: dict[str, Step]) -> str:
    if "final_step" in spec:
        spec.report.warn(
            spec.key_at("final_step"), "`final_step` has no effect", "route to it with arcs"
        )
    named = spec.name("entry_step")
    if named is not None and named.value in steps:
        return str(named.value)
    if named is not None:
        spec.report.error(named.at, _no_step(str(named.value), steps))
    return "start" if "start" in steps else next(iter(steps), "")


def read_residency(metadata: Fields) -> Residency:
    fields = metadata.nested("resident")
    copies, sharded = fields.take("copies"), fields.take("sharded")
    fields.finish()
    match copies:
        case None:
            count = 1
        case Scalar(value=int(count)) if 1 <= count <= MOST_COPIES:
            pass
        case _:
            fields.report.error(
                copies.at, f"`copies` must be a whole number from 1 to {MOST_COPIES}"
            )
            count = 1
    is_sharded = sharded.value if isinstance(sharded, Scalar) else None
    if sharded is not None and not isinstance(is_sharded, bool):
        fields.report.error(sharded.at, f"`sharded` must be true or false, not {describe(sharded)}")
    return Residency(copies=count, sharded=is_sharded is True)


def read_capabilities(executor: Fields) -> frozenset[str] | None:
    if "capabilities" not in executor:
        return None
    known = [capability.value for capability in Capability]
    declared = set()
    for node in executor.items("capabilities"):
        if name := as_name(node, "a capability", executor.report):
            declared.add(str(name.value))
            if name.value not in known:
                hint = did_you_mean(str(name.value), known) or f"there are: {', '.join(known)}"
                executor.report.error(name.at, f"no capability `{name.value}`", hint)
    return frozenset(declared)

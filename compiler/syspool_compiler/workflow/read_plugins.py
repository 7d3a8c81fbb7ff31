"""Checks how a playbook calls NoETL's plug-ins: the `wasm` tool, and `executor.plugin`."""

from collections.abc import Callable, Collection

from syspool_compiler.diagnostics import Position
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.model import Call, Step
from syspool_protocol.abi import PLUGIN_CAPABILITIES, Capability


def read_plugin(plugin: Fields) -> dict[str, Node]:
    """The parameters that name a plug-in. Each may be a template."""
    given = {
        "path": plugin.take("path", required=True),
        "version": plugin.number("version", whole=True),
        "entry": plugin.take("entry"),
    }
    plugin.finish()
    return {name: node for name, node in given.items() if node is not None}


def bind_plugins(
    steps: dict[str, Step], executor: Fields, read_step: Callable[[Node], Step]
) -> dict[str, Step]:
    """`executor.plugin` serves the `wasm` tools that name none. With no such tool, it is the whole
    playbook, and gets the workload as its input.
    """
    report, block = executor.report, executor.mapping.values.get("plugin")
    tasks = (task.work for step in steps.values() for task in step.tasks())
    calls = [call for call in tasks if isinstance(call, Call) and call.kind == "wasm"]
    unbound = [call for call in calls if "path" not in call.parameters]
    if block is None or "plugin" not in executor:
        for call in unbound:
            report.error(call.at, "the `wasm` tool needs `plugin`, with a `path`")
        return steps
    if executor.text("runtime") != "wasm":
        report.error(executor.key_at("plugin"), "`plugin` needs `runtime: wasm` beside it")
    parameters = read_plugin(executor.nested("plugin"))
    for call in unbound:
        call.parameters |= parameters
    if calls:
        return steps
    if steps:
        hint = "call it from a step, with `tool: {kind: wasm}`"
        report.warn(block.at, "the plug-in runs in place of the workflow", hint)
    tool = _mapping(block.at, kind="wasm", plugin=block, args="{{ workload }}")
    return {"start": read_step(_mapping(block.at, step="start", tool=tool))}


def with_plugin_capabilities(
    imports: Collection[Capability], declared: Collection[str]
) -> tuple[Capability, ...]:
    """A manifest's capabilities: the module's imports, and what its plug-ins may use."""
    passed_on = PLUGIN_CAPABILITIES if Capability.WASM in imports else ()
    return tuple(c for c in Capability if c in imports or (c in passed_on and c in declared))


def _mapping(at: Position, **members: str | Node) -> Mapping:
    mapping = Mapping(at)
    for key, value in members.items():
        mapping.put(key, at, Scalar(at, value) if isinstance(value, str) else value)
    return mapping

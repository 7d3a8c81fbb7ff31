"""Lowers a playbook to a program.

`main` sets up the execution's state in its own frame, and makes a generator function for each
step, nested inside it. A step's code ends by firing its arcs. The library's `Flow` starts each step
that is due as a fiber, holding back a join while a branch may still reach it.
"""

from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

from jinja2 import nodes as jinja

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.nodes import Mapping, Node, Scalar, scalars
from syspool_compiler.python.library_code import helper
from syspool_compiler.sites import Context
from syspool_compiler.template.parse import has_templates, is_template, parse
from syspool_compiler.template.values import literal
from syspool_compiler.workflow import graph
from syspool_compiler.workflow.lower_step import lower_step
from syspool_compiler.workflow.model import Playbook, Step
from syspool_compiler.workflow.names import Names, Table


def lower_playbook(playbook: Playbook, context: Context) -> ir.Program:
    builder = Builder(ir.Function("main", ir.Signature.of("payload", "job"), is_generator=True))
    names = start_names(builder, playbook.workload, playbook.steps, context)
    predecessors = graph.forward_predecessors(playbook)
    forward = predecessors if graph.can_fan_out(playbook) else {}
    backward = graph.backward_predecessors(playbook, forward)
    flow = helper(builder, "flow.Flow", names.steps.slot, _as_pairs(forward), _as_pairs(backward))
    arguments: dict[str, list[Node]] = defaultdict(list)
    for step in playbook.steps.values():
        for target in step.targets():
            arguments[target.step] += [target.arguments] if target.arguments else []
    for name, step in playbook.steps.items():
        if name not in predecessors:
            hint = f"no arc leads to it from the entry step `{playbook.entry}`"
            context.report.warn(step.at, f"the step `{name}` is unreachable", hint)
        function = lower_step(builder, names, flow, step, arguments[name])
        if name in predecessors:
            with builder.temporaries():
                helper(builder, "flow.Flow.add", flow, ir.Constant(name), builder.closure(function))
    builder.yield_from(helper(builder, "flow.Flow.run", flow, ir.Constant(playbook.entry)))
    main = builder.finish(helper(builder, "flow.Flow.result", flow, names.job))
    return ir.Program(main, context.source_map)


def _as_pairs(predecessors: dict[str, list[str]]) -> ir.Constant:
    return ir.Constant(tuple((name, tuple(sources)) for name, sources in predecessors.items()))


def start_names(
    builder: Builder, defaults: Mapping | None, steps: dict[str, Step], context: Context
) -> Names:
    """Set up an execution's state in the frame of `main`."""
    payload, job = builder.parameters
    assigned = [each for step in steps.values() for each in step.all_assignments()]
    defaults = defaults or Mapping(next(iter(steps.values())).at)
    plain = literal(builder, _without_templates(defaults))
    workload = builder.copy(builder.native("op_bit_or", plain, payload))
    names = Names(
        context,
        job=helper(builder, "flow.job_facts", job),
        workload=Table(workload, defaults.values),
        steps=Table(builder.dict_of([]), steps),
        scopes={
            scope: Table(builder.dict_of([]), {a.path[0] for a in assigned if a.scope == scope})
            for scope in ("ctx", "vars", "iter", "step")
        },
    )
    for key in _rendering_order(defaults, context):
        # What the caller gave is data, and is never rendered.
        with (
            builder.temporaries(),
            builder.unless(builder.native("op_in", ir.Constant(key), payload)),
        ):
            for path, node in _templated_members(defaults.values[key]):
                with builder.temporaries():
                    value = names.values(builder).value(node)
                    old = builder.native("lookup", workload, ir.Constant(key))
                    new = helper(builder, "flow.with_member", old, ir.Constant(path), value)
                    builder.native("dict_set", workload, ir.Constant(key), new)
    builder.move(workload, builder.native("to_data", workload))
    return names


def _without_templates(mapping: Mapping) -> Mapping:
    """Null holds the place of each template until it is rendered, so keys keep their order."""
    plain = Mapping(mapping.at)
    for key, value in mapping.values.items():
        if isinstance(value, Mapping):
            value = _without_templates(value)
        elif has_templates(value):
            value = Scalar(value.at, None)
        plain.put(key, mapping.key_at[key], value)
    return plain


def _templated_members(node: Node) -> list[tuple[tuple[str, ...], Node]]:
    """They are rendered one by one, so that each can read those above it."""
    if not isinstance(node, Mapping) or any(map(is_template, node.values)):
        return [((), node)] if has_templates(node) else []
    return [
        ((key, *path), member)
        for key, value in node.values.items()
        for path, member in _templated_members(value)
    ]


def _rendering_order(defaults: Mapping, context: Context) -> list[str]:
    """The defaults that have templates, each after the others that it seems to mention."""
    templated = {key: value for key, value in defaults.values.items() if has_templates(value)}
    mentions = {
        key: sorted(_names_read(value, context) & (templated.keys() - {key}))
        for key, value in templated.items()
    }
    while True:
        try:
            return list(TopologicalSorter(mentions).static_order())
        except CycleError as error:  # harmless if the payload gives one of them
            mentioned, key, *_ = error.args[1]
            mentions[key].remove(mentioned)


def _names_read(node: Node, context: Context) -> set[str]:
    names: set[str] = set()
    for scalar in scalars(node):
        if is_template(scalar.value):
            for part in parse(scalar, context.report).tree.find_all(
                (jinja.Name, jinja.Getattr, jinja.Getitem)
            ):
                match part:
                    case (
                        jinja.Name(name=name)
                        | jinja.Getattr(node=jinja.Name(name="workload" | "ctx"), attr=name)
                        | jinja.Getitem(
                            node=jinja.Name(name="workload" | "ctx"),
                            arg=jinja.Const(value=str(name)),
                        )
                    ):
                        names.add(name)
    return names

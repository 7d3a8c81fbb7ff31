"""The tool calls of a playbook as they are written, for judging it before it runs."""

from collections.abc import Iterator
from typing import NamedTuple

from syspool_compiler.diagnostics import Position
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_compiler.workflow.fields import is_computed
from syspool_compiler.workflow.model import Call, Step


class Argument(NamedTuple):
    at: Position
    text: str
    is_template: bool


class ToolCall(NamedTuple):
    """`arguments` has the parameters that are text, and those in `auth` as `auth.<name>`."""

    kind: str
    file: str  # a composition's formulas may be in another
    at: Position
    arguments: dict[str, Argument]


def tool_calls(step: Step, file: str) -> Iterator[ToolCall]:
    return (
        ToolCall(call.kind, file, call.at, dict(_arguments(call.parameters)))
        for call in (task.work for task in step.tasks())
        if isinstance(call, Call) and call.kind not in ("noop", "python")
    )


def _arguments(parameters: dict[str, Node], prefix: str = "") -> Iterator[tuple[str, Argument]]:
    for name, node in parameters.items():
        if isinstance(node, Scalar) and node.value is not None:
            yield prefix + name, Argument(node.at, str(node.value), is_computed(node))
        elif isinstance(node, Mapping) and prefix + name == "auth":
            yield from _arguments(node.values, "auth.")

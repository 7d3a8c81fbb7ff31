"""The tool calls of a playbook as they are written, for judging it before it runs."""

from collections.abc import Iterator
from typing import NamedTuple

from syspool_compiler.diagnostics import Position
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_compiler.workflow.fields import is_computed
from syspool_compiler.workflow.model import Call, Playbook


class Argument(NamedTuple):
    at: Position
    text: str
    is_template: bool


class ToolCall(NamedTuple):
    """`arguments` has the parameters that are text, and those in `auth` as `auth.<name>`."""

    kind: str
    at: Position
    arguments: dict[str, Argument]


def tool_calls(playbook: Playbook) -> tuple[ToolCall, ...]:
    calls = (task.work for step in playbook.steps.values() for task in step.tasks())
    return tuple(
        ToolCall(call.kind, call.at, dict(_arguments(call.parameters)))
        for call in calls
        if isinstance(call, Call) and call.kind not in ("noop", "python")
    )


def _arguments(parameters: dict[str, Node], prefix: str = "") -> Iterator[tuple[str, Argument]]:
    for name, node in parameters.items():
        if isinstance(node, Scalar) and node.value is not None:
            yield prefix + name, Argument(node.at, str(node.value), is_computed(node))
        elif isinstance(node, Mapping) and prefix + name == "auth":
            yield from _arguments(node.values, "auth.")

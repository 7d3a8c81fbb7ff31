"""Checks a flow blueprint, in either of its shapes, and gives it one shape.

Nothing is substituted here. That is the work of `system/flow/resolve`, when a flow starts.
"""

import re
from dataclasses import dataclass
from typing import Any

from syspool_compiler import loader
from syspool_compiler.diagnostics import Diagnostic, Position, Report, did_you_mean
from syspool_compiler.nodes import Json, Mapping, Node, Scalar, Sequence, describe, to_json
from syspool_compiler.workflow.fields import Fields, as_name
from syspool_protocol import queues

MOST_PROCESSORS = 200
MOST_QUEUES = 500

# `system/flow/resolve` has the same pattern. Doubled braces are some other template's.
_VARIABLE = re.compile(r"\{\{[^{}]*\}\}|\{([A-Za-z_][A-Za-z0-9_.-]*)\}")
_PARAMETER_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")
_BUILT_IN = ("workspace", "id", "class", "blueprint")
_NOT_QUEUES = ("playbook", "description", "topics", "settings", "parameters")


@dataclass(frozen=True)
class Blueprint:
    document: Json  # as it was written
    checked: dict[str, Any]
    warnings: tuple[Diagnostic, ...]


def read_blueprint(source: bytes | str, file: str) -> Blueprint:
    """Raises CompileError, with all of the file's faults."""
    document = loader.load(source, file)
    checked = _Reader(document.report).blueprint(document.root)
    document.report.raise_errors()
    return Blueprint(to_json(document.root), checked, document.report.diagnostics)


class _Reader:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._variables: list[str] = list(_BUILT_IN)
        self._queues: set[str] = set()

    def blueprint(self, root: Node) -> dict[str, Any]:
        fields = Fields(root, "a blueprint", self._report)
        parameters = self._parameters(fields.nested("parameters"))
        shared = Fields(fields.take("class", "blueprint"), "`class`", self._report)
        processors = [
            *self._processors(shared, usual_variant="{class}"),
            *self._processors(fields.nested("flow"), usual_variant="{id}"),
        ]
        interfaces = {
            name: self._interface(name, node)
            for name, node in fields.nested("interfaces").mapping.values.items()
        }
        description = self._text(fields.take("description"), "`description`")
        for tag in fields.items("tags"):
            as_name(tag, "a tag", self._report)
        fields.ignore(*(key for key in fields.unknown() if key.startswith(("x-", "_", "."))))
        fields.finish()
        if fields.is_mapping and not any(k in fields for k in ("class", "blueprint", "flow")):
            self._report.error(root.at, "a blueprint needs a `flow` or a `class` section")
        if len(processors) > MOST_PROCESSORS or len(self._queues) > MOST_QUEUES:
            limit = f"{MOST_PROCESSORS} processors and {MOST_QUEUES} queues"
            self._report.error(root.at, f"a blueprint may have at most {limit}")
        return {
            "description": description,
            "parameters": parameters,
            "processors": processors,
            "interfaces": interfaces,
        }

    def _parameters(self, section: Fields) -> dict[str, dict[str, str | None]]:
        declared = section.mapping.values
        self._variables += declared
        parameters: dict[str, dict[str, str | None]] = {}
        for name, node in declared.items():
            if name in _BUILT_IN or not _PARAMETER_NAME.fullmatch(name):
                hint = f"use letters, digits and _ . -, and none of: {', '.join(_BUILT_IN)}"
                self._report.error(section.key_at(name), f"`{name}` cannot be a parameter", hint)
            leader: Scalar | None = None
            if isinstance(node, Mapping):  # its other fields are for a user interface
                fields = Fields(node, f"the parameter `{name}`", self._report)
                type_, leader = fields.name("type", required=True), fields.name("controlled-by")
            else:
                type_ = as_name(node, f"the type of `{name}`", self._report)
            if leader and leader.value not in declared:
                message = f"there is no parameter `{leader.value}`"
                self._report.error(leader.at, message, did_you_mean(str(leader.value), declared))
            parameters[name] = {
                "type": str(type_.value) if type_ else None,
                "controlled_by": str(leader.value) if leader else None,
            }
        leaders = {name: each["controlled_by"] for name, each in parameters.items()}
        for name in _in_cycles(leaders):
            self._report.error(
                section.key_at(name), f"`{name}` is controlled by itself, in the end"
            )
        return parameters

    def _processors(self, section: Fields, usual_variant: str) -> list[dict[str, Any]]:
        processors = []
        for key, node in section.mapping.values.items():
            self._check_variables(key, section.key_at(key))
            name, _, variant = key.partition(":")
            if not name:
                self._report.error(section.key_at(key), "a processor is named `name:variant`")
            fields = Fields(node, f"the processor `{key}`", self._report)
            processors.append(
                {"name": name, "variant": variant or usual_variant, **self._processor(fields)}
            )
        return processors

    def _processor(self, fields: Fields) -> dict[str, Any]:
        beside = {k: v for k, v in fields.mapping.values.items() if k not in _NOT_QUEUES}
        nested = fields.nested("topics")
        for name in beside.keys() & nested.mapping.values.keys():
            self._report.error(nested.key_at(name), f"the queue `{name}` is given twice")
        topics = {}
        for name, node in (beside | nested.mapping.values).items():
            hint = None if isinstance(node, Scalar) else did_you_mean(name, _NOT_QUEUES)
            topics[name] = self._queue(name, node, hint)
        settings = Fields(fields.take("settings", "parameters"), "`settings`", self._report).mapping
        self._check_settings(settings)
        playbook = fields.name("playbook")
        if playbook is not None:
            self._check_variables(str(playbook.value), playbook.at, ["workspace"])
            if ("input" in topics) == ("request" in topics):
                message = "a processor with a playbook reads one queue: `input` or `request`"
                self._report.error(playbook.at, message)
            elif "request" in topics and "response" not in topics:
                self._report.error(playbook.at, "a service needs a `response` queue to answer on")
            elif "input" in topics and topics["input"] == topics.get("output"):
                self._report.error(playbook.at, "the processor's `output` is its own `input`")
        return {
            "topics": topics,
            "settings": to_json(settings),
            "playbook": playbook and playbook.value,
        }

    def _interface(self, name: str, node: Node) -> dict[str, str]:
        if not isinstance(node, Mapping):
            return {"flow": self._queue(name, node)}
        if node.values.keys() not in ({"flow"}, {"request", "response"}):
            message = f"the interface `{name}` needs `flow`, or else `request` and `response`"
            self._report.error(node.at, message)
        return {role: self._queue(role, queue) for role, queue in node.values.items()}

    def _queue(self, name: str, node: Node, hint: str | None = None) -> str:
        if not isinstance(node, Scalar) or not isinstance(node.value, str):
            self._report.error(node.at, f"`{name}` must be a queue id, not {describe(node)}", hint)
            return ""
        template = node.value
        used = self._check_variables(template, node.at)
        if fault := queues.id_fault(template):
            self._report.error(node.at, f"the queue id of `{name}` {fault}")
        elif re.search("[{}]", _VARIABLE.sub(lambda m: "" if m[1] else m[0], template)):
            message = f"the queue `{template}` has a brace that is no part of a variable"
            self._report.error(node.at, message, "write a variable as {name}")
        elif template not in self._queues:
            self._warn_of(template, used, node.at)
        self._queues.add(template)
        return template

    def _warn_of(self, template: str, used: set[str], at: Position) -> None:
        if used and "workspace" not in used:
            message = f"the queue `{template}` lacks {{workspace}}, so workspaces may share it"
            self._report.warn(at, message)
        if not queues.says_its_storage(template):
            hint = "start it with persistent://, non-persistent://, flow:, request: or response:"
            self._report.warn(at, f"`{template}` does not say whether it is persistent", hint)

    def _check_settings(self, node: Node) -> None:
        match node:
            case Scalar(value=str(text)):
                self._check_variables(text, node.at)
            case Sequence():
                for item in node.items:
                    self._check_settings(item)
            case Mapping():
                for value in node.values.values():
                    self._check_settings(value)

    def _check_variables(self, text: str, at: Position, known: list[str] | None = None) -> set[str]:
        known = known or self._variables
        used = {found[1] for found in _VARIABLE.finditer(text) if found[1]}
        for name in sorted(used.difference(known)):
            hint = None
            if not self._report.is_crowded:
                hint = did_you_mean(name, known) or f"the variables here are: {', '.join(known)}"
            self._report.error(at, f"unknown variable {{{name}}}", hint)
        return used

    def _text(self, node: Node | None, what: str) -> str:
        if isinstance(node, Scalar) and isinstance(node.value, str):
            return node.value
        if node is not None:
            self._report.error(node.at, f"{what} must be text, not {describe(node)}")
        return ""


def _in_cycles(leaders: dict[str, str | None]) -> list[str]:
    """One member of each cycle."""
    reached_from: dict[str, str] = {}
    members = []
    for first in leaders:
        name: str | None = first
        while name is not None and name not in reached_from:
            reached_from[name] = first
            name = leaders.get(name)
        if name is not None and reached_from[name] == first and leaders.get(name):
            members.append(name)
    return members

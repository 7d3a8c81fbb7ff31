"""Takes the fields out of a YAML mapping one by one, and reports what is wrong or left over.

A faulty field is reported and then treated as absent, so one pass finds every fault.
"""

import re
from collections.abc import Collection
from typing import TypeVar

from syspool_compiler.diagnostics import Position, Report, did_you_mean
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence, describe
from syspool_compiler.template.parse import is_template

Choice = TypeVar("Choice", bound=str)

_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(ms|s|m|h)?")
_SECONDS_PER = {"ms": 0.001, "s": 1, None: 1, "m": 60, "h": 3600}


def is_null(node: Node | None) -> bool:
    return node is None or (isinstance(node, Scalar) and node.value is None)


def is_computed(node: Node | None) -> bool:
    return isinstance(node, Scalar) and is_template(node.value)


class Fields:
    def __init__(
        self, node: Node | None, what: str, report: Report, at: Position | None = None
    ) -> None:
        """`what` names the mapping in messages, as in "a step". No node means an empty one."""
        self.what = what
        self.report = report
        self.at = node.at if node else at or Position(1, 1)
        self.is_mapping = isinstance(node, Mapping)
        if node is not None and not is_null(node) and not self.is_mapping:
            report.error(node.at, f"{what} must be a mapping, not {describe(node)}")
        self.mapping = node if isinstance(node, Mapping) else Mapping(self.at)
        self._is_faulty = not self.is_mapping and not is_null(node)
        self._asked: dict[str, None] = {}

    def __contains__(self, key: str) -> bool:
        return not is_null(self.mapping.values.get(key))

    def key_at(self, key: str) -> Position:
        return self.mapping.key_at.get(key, self.at)

    def ignore(self, *keys: str) -> None:
        self._asked.update(dict.fromkeys(keys))

    def take(self, *spellings: str, required: bool = False) -> Node | None:
        """The field, under any of its spellings. Null counts as absent."""
        self.ignore(*spellings)
        present = [key for key in spellings if key in self]
        if len(present) > 1:
            self.report.error(
                self.key_at(present[1]), f"give `{present[0]}` or `{present[1]}`, not both"
            )
        if required and not present and not self._is_faulty:
            self.report.error(self.at, f"{self.what} needs `{spellings[0]}`")
        return self.mapping.values[present[0]] if present else None

    def nested(self, key: str) -> "Fields":
        return Fields(self.take(key), f"`{key}`", self.report, self.at)

    def items(self, key: str, *, required: bool = False) -> list[Node]:
        node = self.take(key, required=required)
        if node is not None and not isinstance(node, Sequence):
            self.report.error(node.at, f"`{key}` must be a list, not {describe(node)}")
        return node.items if isinstance(node, Sequence) else []

    def data(self, *spellings: str) -> Node | None:
        """A mapping of the user's own keys, or a template that gives one."""
        node = self.take(*spellings)
        if node is None or isinstance(node, Mapping) or is_computed(node):
            return node
        self.report.error(node.at, f"`{spellings[0]}` must be a mapping, not {describe(node)}")
        return None

    def name(self, *spellings: str, required: bool = False) -> Scalar | None:
        """Text that must be known at compile time."""
        node = self.take(*spellings, required=required)
        return None if node is None else as_name(node, f"`{spellings[0]}`", self.report)

    def text(self, *spellings: str, required: bool = False) -> str | None:
        name = self.name(*spellings, required=required)
        return None if name is None else str(name.value)

    def choice(self, key: str, choices: Collection[Choice], default: Choice) -> Choice:
        name = self.name(key)
        if name is None:
            return default
        for choice in choices:
            if choice == name.value:
                return choice
        hint = did_you_mean(str(name.value), choices) or f"use one of: {', '.join(choices)}"
        self.report.error(name.at, f"`{key}` cannot be `{name.value}`", hint)
        return default

    def number(self, key: str, *, whole: bool = False, least: int = 0) -> Node | None:
        """A number, or a template that gives one."""
        node = self.take(key)
        if node is None or is_computed(node):
            return node
        value = node.value if isinstance(node, Scalar) else None
        if (
            isinstance(value, int | float)
            and type(value) in (int, int if whole else float)
            and value >= least
        ):
            return node
        kind = "a whole number" if whole else "a number"
        self.report.error(node.at, f"`{key}` must be {kind}, {least} or more, not {describe(node)}")
        return None

    def unknown(self) -> list[str]:
        return [key for key in self.mapping.values if key not in self._asked]

    def hint_for(self, key: str) -> str:
        return did_you_mean(key, self._asked) or f"it can have: {', '.join(self._asked)}"

    def finish(self) -> None:
        for key in self.unknown():
            self.report.error(
                self.key_at(key), f"{self.what} has no field `{key}`", self.hint_for(key)
            )


def duration_of(node: Node) -> float | None:
    """In seconds, or None if the node is no duration."""
    if isinstance(node, Scalar) and (written := _DURATION.fullmatch(str(node.value))):
        return float(written[1]) * _SECONDS_PER[written[2]]
    return None


def as_seconds(node: Node | None, report: Report) -> float | None:
    if node is None:
        return None
    if (seconds := duration_of(node)) is None:
        report.error(node.at, "`timeout` must be a duration, such as 30s, 500ms or 2m")
    return seconds


def as_name(node: Node, what: str, report: Report) -> Scalar | None:
    if is_computed(node):
        report.error(node.at, f"{what} must be written out: it cannot be a template")
    elif isinstance(node, Scalar) and type(node.value) in (str, int) and node.value != "":
        return Scalar(node.at, str(node.value))
    else:
        found = "empty" if isinstance(node, Scalar) and node.value == "" else describe(node)
        report.error(node.at, f"{what} must be a name, not {found}")
    return None

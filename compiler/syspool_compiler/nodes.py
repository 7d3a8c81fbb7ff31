"""A YAML document as a tree that remembers where each part of it stands in the file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from syspool_compiler.diagnostics import Position

Json = None | bool | int | float | str | list["Json"] | dict[str, "Json"]


@dataclass(eq=False)
class Scalar:
    at: Position
    value: bool | int | float | str | None
    last_line: int = 0
    style: str = ""  # a quote, `|` or `>`; empty if the scalar is plain

    def locate(self, lines: list[str], line_in_text: int = 1, fragment: str = "") -> Position:
        """Where a line of this scalar's text is in the file, or a fragment of code on that line.

        Only a `|` block keeps its line breaks. In the other styles the fragment is searched for.
        """
        first = self.at.line + (self.style in ("|", ">"))
        last = min(max(self.last_line, self.at.line), len(lines))
        expected = min(first + line_in_text - 1, last)
        if fragment:
            word = re.compile(rf"(?<!\w){re.escape(fragment)}(?!\w)")
            candidates = [expected] if self.style == "|" else range(first, last + 1)
            for line in sorted(candidates, key=lambda candidate: candidate < expected):
                start = self.at.column - 1 if line == self.at.line else 0
                start = max(start, lines[line - 1].find("{", start))
                if found := word.search(lines[line - 1], start):
                    return Position(line, found.start() + 1)
        if expected <= self.at.line:
            return self.at
        text = lines[expected - 1]
        return Position(expected, len(text) - len(text.lstrip()) + 1)


@dataclass(eq=False)
class Sequence:
    at: Position
    items: list[Node] = field(default_factory=list)


@dataclass(eq=False)
class Mapping:
    """Keys are always text, as in JSON."""

    at: Position
    values: dict[str, Node] = field(default_factory=dict)
    key_at: dict[str, Position] = field(default_factory=dict)

    def put(self, key: str, at: Position, value: Node) -> None:
        self.values[key] = value
        self.key_at[key] = at


Node = Scalar | Sequence | Mapping


def to_json(node: Node) -> Json:
    match node:
        case Scalar():
            return node.value
        case Sequence():
            return [to_json(item) for item in node.items]
        case Mapping():
            return {key: to_json(value) for key, value in node.values.items()}


def scalars(node: Node) -> Iterator[Scalar]:
    """Every scalar in the tree, keys included."""
    match node:
        case Scalar():
            yield node
        case Sequence():
            for item in node.items:
                yield from scalars(item)
        case Mapping():
            for key, value in node.values.items():
                yield Scalar(node.key_at[key], key)
                yield from scalars(value)


def describe(node: Node) -> str:
    """What kind of thing a node is, for an error message."""
    if not isinstance(node, Scalar):
        return "a list" if isinstance(node, Sequence) else "a mapping"
    if node.value is None:
        return "nothing"
    if isinstance(node.value, bool):
        return f"the boolean {str(node.value).lower()}"
    return "text" if isinstance(node.value, str) else f"the number {node.value}"

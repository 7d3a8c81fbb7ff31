"""The one way that a user's YAML (or JSON) file is read: bytes in, a tree of `nodes` out.

PyYAML supplies only the parser's events. The tree is built here, for three reasons. Positions are
kept. Scalars follow YAML 1.2, so `on`, `no`, `12:30` and dates stay text and every document is
valid JSON data. And limits are enforced while reading, before an alias can blow up.
"""

import codecs
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import yaml

from syspool_compiler.diagnostics import CompileError, Position, Report
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence

MOST_BYTES = 4 * 1024 * 1024
MOST_DEPTH = 64
MOST_NODES = 250_000  # with aliases expanded, as is the next
MOST_TEXT = 4 * MOST_BYTES

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_START = Position(1, 1)
_TOO_DEEP = f"the nesting is deeper than the limit of {MOST_DEPTH}"
_LINE_BREAK = re.compile("\r\n|[\n\r\x85\u2028\u2029]")  # those that PyYAML counts
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
# Escapes are matched in turn, so that the second half of `\\\\` starts none.
_ESCAPE = re.compile(r"(\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w)|\\.")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

_WORDS: dict[str, bool | None] = {
    **dict.fromkeys(["", "~", "null", "Null", "NULL"]),
    **dict.fromkeys(["true", "True", "TRUE"], True),
    **dict.fromkeys(["false", "False", "FALSE"], False),
}
# With a leading zero, a number is octal to YAML 1.1, decimal to 1.2, and often a code to people.
# It stays text.
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]*)|0x[0-9a-fA-F]+|0o[0-7]+")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|(0|[1-9][0-9]*)(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")
_TAG_PREFIX = "tag:yaml.org,2002:"
_TAGGED_TYPES: dict[str, type] = {"int": int, "float": float, "bool": bool, "null": type(None)}


@dataclass
class Document:
    text: str
    root: Node
    report: Report


def load(source: bytes | str, file: str) -> Document:
    """Raises CompileError if there is no tree to be had. Lesser faults are left in the report."""
    report = Report(file)
    if len(source) > MOST_BYTES:
        _refuse(report, _START, f"the file is larger than the limit of {MOST_BYTES >> 20} MiB")
    text = source if isinstance(source, str) else _decode(source, report)
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
    report.lines = _LINE_BREAK.split(text)
    if forbidden := _FORBIDDEN.search(text):
        message = f"the character U+{ord(forbidden[0]):04X} is not allowed in YAML"
        _refuse(report, _position_after(text[: forbidden.start()]), message)
    try:
        root = _Composer(yaml.parse(_join_surrogates(text), _PARSER), report).document()
    except yaml.MarkedYAMLError as error:
        _explain(error, report)
    return Document(text, root, report)


def _join_surrogates(text: str) -> str:
    """JSON escapes a character beyond U+FFFF as two surrogates, which YAML does not read."""
    if "\\ud" not in text.lower():
        return text
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return text

    def joined(escape: re.Match[str]) -> str:
        pair = f'"{escape[1]}"'
        return f"\\U{ord(json.loads(pair)):08X}" if escape[1] else escape[0]

    return _ESCAPE.sub(joined, text)


def _refuse(report: Report, at: Position, message: str, hint: str | None = None) -> NoReturn:
    report.error(at, message, hint)
    raise CompileError(report.diagnostics)


def _position_after(text: str) -> Position:
    lines = _LINE_BREAK.split(text)
    return Position(len(lines), len(lines[-1]) + 1)


def _decode(source: bytes, report: Report) -> str:
    encoding = next((name for mark, name in _MARKS if source.startswith(mark)), "utf-8")
    if encoding == "utf-8" and source[:2].count(0) == 1:  # UTF-16 with no mark
        encoding = "utf-16-be" if source[0] == 0 else "utf-16-le"
    try:
        return source.decode(encoding)
    except UnicodeDecodeError as error:
        report.lines = _LINE_BREAK.split(source.decode(encoding, "replace"))
        at = _position_after(source[: error.start].decode(encoding, "replace"))
        message = f"byte 0x{source[error.start]:02X} is not valid {encoding.upper()}"
        _refuse(report, at, message, "save the file in the UTF-8 encoding")


def _explain(error: yaml.MarkedYAMLError, report: Report) -> NoReturn:
    mark = error.problem_mark or error.context_mark
    at = Position(mark.line + 1, mark.column + 1) if mark else _START
    if "nesting depth" in str(error.problem):  # the scanner reads ahead, and may get there first
        _refuse(report, at, _TOO_DEEP)
    message = f"invalid YAML: {error.problem}"
    if error.context and error.context_mark:
        message += f" ({error.context}, from line {error.context_mark.line + 1})"
    # The parser may notice a line late that the indentation was wrong.
    for number in (at.line, at.line - 1):
        line = report.lines[number - 1] if 0 < number <= len(report.lines) else ""
        if odd := re.match(" *([\t\xa0])", line):
            what = "a tab" if odd[1] == "\t" else "a no-break space"
            message = f"the line is indented with {what}, which YAML does not allow"
            _refuse(report, Position(number, odd.end()), message, "indent with spaces")
    line = report.lines[at.line - 1] if at.line <= len(report.lines) else ""
    hint = None
    if line.startswith("```"):
        hint = "remove the Markdown fence"
    elif any(":\xa0" in near for near in report.lines[max(at.line - 2, 0) : at.line]):
        hint = "a colon here is followed by a no-break space; use an ordinary one"
    elif re.search(r"[:-] +\{[{%]", line):
        hint = "put quotes round a value that starts with a template"
    elif "mapping values are not allowed" in message:
        hint = "check the indentation, and put quotes round text that contains `: `"
    _refuse(report, at, message, hint)


class _Extent(NamedTuple):
    """The size of a node once its aliases are expanded."""

    nodes: int
    text: int
    depth: int


class _Composer:
    def __init__(self, events: Iterator[yaml.Event], report: Report) -> None:
        self._events = events
        self._report = report
        self._anchors: dict[str, tuple[Node, _Extent] | None] = {}  # None while still open
        self._nodes = self._text = self._deepest = 0

    def document(self) -> Node:
        roots = [
            self._node(next(self._events), 0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        roots = [root for root in roots if not (isinstance(root, Scalar) and root.value is None)]
        if not roots:
            _refuse(self._report, _START, "the file is empty")
        if len(roots) > 1:
            message = "the file holds a second YAML document"
            _refuse(self._report, roots[1].at, message, "give each document a file of its own")
        return roots[0]

    def _count(self, at: Position, extent: _Extent, depth: int) -> None:
        self._nodes += extent.nodes
        self._text += extent.text
        self._deepest = max(self._deepest, depth + extent.depth)
        if self._deepest > MOST_DEPTH:
            _refuse(self._report, at, _TOO_DEEP)
        if self._nodes > MOST_NODES or self._text > MOST_TEXT:
            limit = f"{MOST_NODES:,} values or {MOST_TEXT >> 20} MiB of text"
            _refuse(self._report, at, f"with its aliases expanded, the file is past {limit}")

    def _node(self, event: yaml.Event, depth: int) -> Node:
        assert isinstance(event, yaml.NodeEvent) and event.start_mark is not None
        at = Position(event.start_mark.line + 1, event.start_mark.column + 1)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), at, depth)
        if event.anchor:
            self._anchors[event.anchor] = None
        before = _Extent(self._nodes, self._text, self._deepest)
        self._deepest = depth
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            self._count(at, _Extent(1, len(event.value), 0), depth)
            node = self._scalar(event, at)
        else:
            assert isinstance(event, yaml.CollectionStartEvent)
            self._count(at, _Extent(1, 0, 1), depth)
            if event.tag not in (None, "!", f"{_TAG_PREFIX}map", f"{_TAG_PREFIX}seq"):
                self._report.error(at, f"the YAML tag `{event.tag}` is not supported")
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            node = self._mapping(at, depth + 1) if is_mapping else self._sequence(at, depth + 1)
        if event.anchor:
            extent = _Extent(
                self._nodes - before.nodes, self._text - before.text, self._deepest - depth
            )
            self._anchors[event.anchor] = node, extent
        self._deepest = max(self._deepest, before.depth)
        return node

    def _alias(self, anchor: str, at: Position, depth: int) -> Node:
        if anchor not in self._anchors:
            _refuse(self._report, at, f"no anchor `&{anchor}` comes before the alias `*{anchor}`")
        target = self._anchors[anchor]
        if target is None:
            _refuse(self._report, at, f"the alias `*{anchor}` is inside its own anchor")
        self._count(at, target[1], depth)
        return target[0]

    def _members(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _sequence(self, at: Position, depth: int) -> Sequence:
        return Sequence(at, [self._node(event, depth) for event in self._members()])

    def _mapping(self, at: Position, depth: int) -> Mapping:
        mapping = Mapping(at)
        written: dict[str, Position] = {}
        for event in self._members():
            key = self._node(event, depth)
            if not isinstance(key, Scalar):
                if isinstance(key, Mapping) and key.at == (at.line, at.column + 1):
                    message = "YAML reads an unquoted `{{ ... }}` as a mapping"
                    _refuse(self._report, at, message, 'put quotes round it: "{{ ... }}"')
                _refuse(self._report, key.at, "a key must be text, not a list or a mapping")
            name = event.value if isinstance(event, yaml.ScalarEvent) else str(key.value)
            value = self._node(next(self._events), depth)
            if name == "<<" and not key.style:
                self._merge(mapping, value)
                continue
            if name in written:
                first = written[name].line
                self._report.error(key.at, f"duplicate key `{name}`: it is also on line {first}")
            written[name] = key.at
            mapping.put(name, key.at, value)
        return mapping

    def _merge(self, mapping: Mapping, value: Node) -> None:
        """Keys written in the mapping win, then those of the earlier sources."""
        for source in value.items if isinstance(value, Sequence) else [value]:
            if not isinstance(source, Mapping):
                self._report.error(source.at, "`<<` merges a mapping, or a list of mappings")
                continue
            for name, merged in source.values.items():
                if name not in mapping.values:
                    mapping.put(name, source.key_at[name], merged)

    def _scalar(self, event: yaml.ScalarEvent, at: Position) -> Scalar:
        assert event.end_mark is not None
        scalar = Scalar(at, event.value, event.end_mark.line + 1, event.style or "")
        tag = (event.tag or "").removeprefix(_TAG_PREFIX)
        if tag in _TAGGED_TYPES or not (tag or event.style):
            scalar.value = self._resolve(event.value, at)
        if tag == "float" and type(scalar.value) is int:
            scalar.value = float(scalar.value)
        if tag in _TAGGED_TYPES and type(scalar.value) is not _TAGGED_TYPES[tag]:
            self._report.error(at, f"`{event.value}` is not a valid !!{tag}")
        if tag not in ("", "!", "str", *_TAGGED_TYPES):
            self._report.error(at, f"the YAML tag `{event.tag}` is not supported")
        return scalar

    def _resolve(self, text: str, at: Position) -> bool | int | float | str | None:
        if text in _WORDS:
            return _WORDS[text]
        if _INTEGER.fullmatch(text):
            if len(text) < 30 and -(1 << 63) <= (integer := int(text, 0)) < 1 << 63:
                return integer
            self._report.error(
                at, "the integer does not fit in 64 bits", "quote it to keep it as text"
            )
        elif _FLOAT.fullmatch(text) and math.isfinite(float(text)):
            return float(text)
        elif _FLOAT.fullmatch(text) or _NOT_FINITE.fullmatch(text):
            self._report.error(
                at, f"JSON cannot hold the number {text}", "quote it to keep it as text"
            )
        return text

"""Positions in a source file, and the errors and warnings that point at them.

SyspoolError
└── CompileError        carries every diagnostic of the file; a retry cannot help
"""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from syspool_protocol.errors import SyspoolError

Severity = Literal["error", "warning"]

_EXCERPT_WIDTH = 160
_MOST_HINTED = 100


class Position(NamedTuple):
    """Lines and columns count from 1."""

    line: int
    column: int


@dataclass(frozen=True)
class Diagnostic:
    severity: Severity
    file: str
    line: int
    column: int
    message: str
    hint: str | None = None
    source_line: str = ""

    def render(self) -> str:
        """`file:line:column: severity: message`, then the source line, a caret and the hint."""
        lines = [_printable(f"{self.file}:{self.line}:{self.column}: {self.severity}: ")]
        lines[0] += _printable(self.message)
        if self.source_line.strip():
            start = max(0, self.column - _EXCERPT_WIDTH + 20)
            excerpt = _printable(self.source_line[start : start + _EXCERPT_WIDTH])
            gutter = f" {self.line} | "
            lines.append(gutter + excerpt)
            lines.append("| ".rjust(len(gutter)) + " " * (self.column - 1 - start) + "^")
        if self.hint:
            lines.append(f"  hint: {_printable(self.hint)}")
        return "\n".join(lines)


def _printable(text: str) -> str:
    """Keep a file's control characters away from the terminal, without moving any column."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


class CompileError(SyspoolError):
    """The file has errors. `diagnostics` holds them, and its warnings, in source order."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__("\n".join(diagnostic.render() for diagnostic in self.diagnostics))


@dataclass(eq=False)
class Report:
    """Collects diagnostics, so that one run can show all of a file's faults."""

    file: str
    lines: list[str] = field(default_factory=list)
    _found: dict[Diagnostic, None] = field(default_factory=dict)

    def error(self, at: Position, message: str, hint: str | None = None) -> None:
        self._add("error", at, message, hint)

    def warn(self, at: Position, message: str, hint: str | None = None) -> None:
        self._add("warning", at, message, hint)

    def _add(self, severity: Severity, at: Position, message: str, hint: str | None) -> None:
        text = self.lines[at.line - 1] if at.line <= len(self.lines) else ""
        # A dict, because a YAML alias brings the same fault round again.
        self._found[Diagnostic(severity, self.file, at.line, at.column, message, hint, text)] = None

    @property
    def is_crowded(self) -> bool:
        """Looking through every name for a hint, for every fault, would take quadratic time."""
        return len(self._found) >= _MOST_HINTED

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(sorted(self._found, key=lambda found: (found.line, found.column)))

    def raise_errors(self) -> None:
        if any(found.severity == "error" for found in self._found):
            raise CompileError(self.diagnostics)


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    """A hint that names the closest of the known words, if one is close."""
    choices = sorted(known)
    matches = difflib.get_close_matches(word, choices, n=1, cutoff=0.7)
    # In a short word, two swapped letters or a capital are enough to miss that cutoff.
    letters = sorted(word.lower())
    matches = matches or [each for each in choices if sorted(each.lower()) == letters]
    return f"did you mean `{matches[0]}`?" if matches else None

"""What the command prints: the answer on standard output, and all else on standard error."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from syspool_protocol.errors import SyspoolError

T = TypeVar("T")

_CONTROLS = (*range(0x20), *range(0x7F, 0xA0))
_ESCAPES = {code: f"\\x{code:02x}" for code in _CONTROLS if chr(code) not in "\t\n"}


class Verdict(NamedTuple):
    """How an execution ended. The result stays JSON text, as decoding would round its numbers."""

    result: bytes = b"null"
    error: str | None = None

    def to_json(self) -> bytes:
        status = b"COMPLETED" if self.error is None else b"FAILED"
        error = json.dumps(self.error).encode()
        return b'{"status": "%s", "result": %s, "error": %s}' % (status, self.result, error)


def answer(text: str) -> None:
    print(_printable(text), flush=True)


def answer_json(text: bytes) -> None:
    print(text.decode(errors="replace"), flush=True)


def answer_table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """One line a row, however wide, so that `grep` and `awk` can read it."""
    lines = [heading, *([_cell(value) for value in row] for row in rows)]
    widths = [min(60, max(map(len, column))) for column in zip(*lines, strict=True)]
    for line in lines:
        answer("  ".join(map(str.ljust, line, widths)).rstrip())


def answer_list(
    items: Sequence[T],
    heading: str,
    row: Callable[[T], Sequence[object]],
    *,
    if_none: str,
    as_json: bool,
) -> None:
    """The items themselves as JSON, or else a table whose columns are the words of `heading`."""
    from syspool_protocol import exact_json

    if as_json:
        answer_json(exact_json.dumps(items))
    elif items:
        answer_table(heading.split(), [row(item) for item in items])
    else:
        note(if_none)


def answer_verdict(verdict: Verdict, *, as_json: bool) -> None:
    if as_json:
        answer_json(verdict.to_json())
    elif verdict.error is None:
        answer_json(verdict.result)
    if verdict.error is not None:
        note(f"error: {verdict.error}")


@contextlib.contextmanager
def refusal_as_verdict(*, as_json: bool) -> Iterator[None]:
    """A caller that asked for JSON gets it even if the playbook never starts."""
    try:
        yield
    except SyspoolError as error:
        if as_json:
            answer_json(Verdict(error=str(error)).to_json())
        raise


def note(text: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not interrupt a shutdown
        print(_printable(text), file=sys.stderr, flush=True)


def note_error(error: Exception) -> None:
    """Diagnostics go out bare, so that editors find `file:line:column` at the start of a line."""
    note(str(error) if hasattr(error, "diagnostics") else f"error: {error}")


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
    return "-" if value is None else " ".join(str(value).split())


def _printable(text: str) -> str:
    """Escape the control characters with which a playbook or a row could drive the terminal."""
    return text.translate(_ESCAPES)

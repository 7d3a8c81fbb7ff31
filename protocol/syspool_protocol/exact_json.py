"""JSON that comes out as it went in: key order, integers of any size and every digit of a decimal.

SyspoolError
└── MalformedJson       says where and why; a retry cannot help
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Self

import orjson
from pydantic import BaseModel

from syspool_protocol.errors import SyspoolError

Location = tuple[str | int, ...]

MAX_DEPTH = 200  # with room for an envelope below orjson's own limit of 255

_TRIED_QUICKLY_BYTES = 256 * 2**10
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"
_SURROGATE = re.compile("[\ud800-\udfff]")
# A string that never closes runs to the end, which keeps the scan linear.
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[][{},:]', re.DOTALL)


class MalformedJson(SyspoolError):
    def __init__(self, location: Location, reason: str) -> None:
        self.location = location
        self.reason = reason
        super().__init__(f"{'.'.join(map(str, location)) or 'the document'} {reason}")


class ExactNumber(float):
    """A decimal, or an integer beyond 64 bits, that remembers how it was written."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number


class _NotANumber:
    """Stands in for NaN or Infinity until its place in the document is known."""

    def __init__(self, text: str) -> None:
        self.text = text


class Member(NamedTuple):
    """One value of an object or array, undecoded."""

    key: str | int
    text: bytes
    depth: int


def loads(raw: bytes) -> Any:
    """Decode a document that `dumps` can write back, or say which field prevents it."""
    if len(raw) <= _TRIED_QUICKLY_BYTES and raw.count(b"{") + raw.count(b"[") <= MAX_DEPTH:
        # What `dumps` wrote comes back from orjson as the same bytes, which shows that it is exact.
        with suppress(orjson.JSONDecodeError):
            value = orjson.loads(raw)
            if orjson.dumps(value) == raw:
                return value
    try:
        # Bytes that are not UTF-8 turn into surrogates, and are found with the escaped ones.
        value = _DECODER.decode(raw.decode("utf-8-sig", "surrogateescape"))
    except json.JSONDecodeError as error:
        raise MalformedJson((), f"is not valid JSON: {error}") from error
    except RecursionError:
        deepest = max(members(raw), key=lambda member: member.depth, default=None)
        raise MalformedJson((deepest.key,) if deepest else (), _TOO_DEEP) from None
    _check(value, ())
    return value


def dumps(value: Any) -> bytes:
    """Encode decoded values and models. An `orjson.Fragment` is spliced in as it is."""
    return orjson.dumps(value, default=_encode)


def members(raw: bytes) -> Iterator[Member]:
    """Split the outermost object or array, however deep or faulty its values are.

    This only matches brackets and quotes: it does not show that the text is JSON.
    """
    depth = deepest = start = index = 0
    key: str | None = None
    for token in _TOKEN.finditer(raw):
        mark = raw[token.start()]
        if mark in b"[{":
            depth += 1
            deepest = max(deepest, depth)
            if depth == 1:
                start = token.end()
        elif depth == 1 and mark == ord(":"):
            key = raw[start : token.start()].strip()[1:-1].decode(errors="replace")
            start = token.end()
        elif depth == 1 and mark in b",]}":
            text = raw[start : token.start()].strip()
            if text or index or mark == ord(","):
                yield Member(index if key is None else key, text, deepest - 1)
            if mark != ord(","):
                return
            start, index, deepest = token.end(), index + 1, 1
        elif mark in b"]}":
            depth -= 1


def _integer(text: str) -> int | ExactNumber:
    if len(text) <= 20 and -(2**63) <= (number := int(text)) < 2**64:
        return number
    return ExactNumber(text)


_DECODER = json.JSONDecoder(parse_float=ExactNumber, parse_int=_integer, parse_constant=_NotANumber)


def _check(value: Any, location: Location) -> None:
    if isinstance(value, str):
        if not value.isascii() and _SURROGATE.search(value):
            raise MalformedJson(location, "holds a lone surrogate or bytes that are not UTF-8")
    elif isinstance(value, _NotANumber):
        raise MalformedJson(location, f"is {value.text}, which JSON does not have")
    elif isinstance(value, (dict, list)):
        if len(location) >= MAX_DEPTH:
            raise MalformedJson(location[:1], _TOO_DEEP)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(key, str):
                _check(key, location)
            if not isinstance(item, int):
                _check(item, (*location, key))


def _encode(value: Any) -> Any:
    if isinstance(value, ExactNumber):
        return orjson.Fragment(value.text)
    if isinstance(value, BaseModel):
        return value.model_dump()
    raise TypeError(f"{type(value).__name__} has no JSON form")

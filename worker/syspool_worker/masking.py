"""Hides secrets in what a server sends back, in the spellings that servers give them.

A secret is looked for as it is and inside base64. In either form any of its characters may be
escaped for JSON, a URL or HTML, once or twice over.
"""

import base64
import re
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Any

from syspool_protocol.effects import Outcome

MASK = b"[secret]"
BLOCK_BYTES = 64 * 1024

_LONGEST_ESCAPE = 12  # of one byte
_BACKSLASHES = rb"\\{1,4}"
_SHORT_ESCAPES = {"\t": "t", "\n": "n", "\r": "r"}
_ENTITIES = {"&": "amp", "<": "lt", ">": "gt", '"': "quot", "'": "apos"}
_HEX_LETTER = rb"(3[0-9]|[46][1-9a-fA-F]|[57][0-9aA])"  # or digit
# With the base of their numbers. Each starts with a fixed byte, which `re` finds quickly.
_ESCAPED_LETTERS = [
    (re.compile(rb"\\\\{0,3}(?:u00|x)" + _HEX_LETTER), 16),
    (re.compile(rb"%(?:25)?" + _HEX_LETTER), 16),
    (re.compile(rb"&#[xX]0{0,4}" + _HEX_LETTER + b";"), 16),
    (re.compile(rb"&#0{0,4}(4[89]|5[0-7]|6[5-9]|[78][0-9]|9[07-9]|1[01][0-9]|12[0-2]);"), 10),
]


class Masker:
    def __init__(
        self, secrets: Iterable[str] = (), spend: Callable[[float], None] = lambda _: None
    ) -> None:
        """`spend` hears the CPU seconds used, and may raise: a reply can be slow to search."""
        self._forms = [form for secret in filter(None, set(secrets)) for form in _forms_of(secret)]
        self._overlap = max((form.longest_spelling for form in self._forms), default=0)
        self._spend = spend

    def content(self, content: bytes) -> bytes:
        if not self._forms:
            return content
        pieces: list[bytes] = []
        done = 0
        for start, end in sorted(self._find(content)):
            if start >= done:
                pieces += (content[done:start], MASK)
            done = max(done, end)
        return b"".join([*pieces, content[done:]])

    def _find(self, content: bytes) -> Iterator[tuple[int, int]]:
        """Block by block, since `re` holds the GIL for the whole of a search."""
        self._spend(0)
        for offset in range(0, len(content), BLOCK_BYTES):
            began = time.thread_time()
            block = content[offset : offset + BLOCK_BYTES + self._overlap]
            unescaped = _with_plain_letters(block)
            for form in self._forms:
                for found in form.find(block, unescaped):
                    yield offset + found.start(), offset + found.end()
            self._spend(time.thread_time() - began)

    def text(self, text: str) -> str:
        return self.content(text.encode(errors="replace")).decode(errors="replace")

    def outcome(self, outcome: Outcome) -> Outcome:
        if not self._forms:
            return outcome
        error = outcome.error and outcome.error._replace(message=self.text(outcome.error.message))
        bodies = tuple(map(self.content, outcome.bodies))
        # A result may hold thousands of short texts, so they are searched together first.
        whole = "\n".join(_texts_in(outcome.result)).encode(errors="replace")
        result = outcome.result if self.content(whole) == whole else self._value(outcome.result)
        return outcome._replace(result=result, error=error, bodies=bodies)

    def _value(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {self.text(key): self._value(member) for key, member in value.items()}
        if isinstance(value, list):
            return [self._value(item) for item in value]
        return self.text(value) if isinstance(value, str) else value


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _texts_in(part)


def _with_plain_letters(block: bytes) -> bytes:
    for escape, base in _ESCAPED_LETTERS:
        parts = escape.split(block)
        parts[1::2] = [bytes([int(number, base)]) for number in parts[1::2]]
        block = b"".join(parts)
    return block


class _Form:
    """One text to look for."""

    def __init__(self, text: str, tail: bytes = b"") -> None:
        self._text = text
        self._tail = tail
        self._longest_word = max(re.findall("[A-Za-z0-9]*", text), key=len).encode()
        self.longest_spelling = _LONGEST_ESCAPE * (len(text.encode()) + 1)

    def find(self, block: bytes, unescaped: bytes) -> Iterable[re.Match[bytes]]:
        """Few servers escape letters and digits, and allowing for that is slow to compile and run.

        `unescaped` is the block with those undone, which shows whether there is any need to.
        """
        if unescaped != block and self._longest_word in unescaped:
            return self._any_spelling.finditer(block)
        return self._plain_letters.finditer(block) if self._longest_word in block else ()

    @cached_property
    def _plain_letters(self) -> re.Pattern[bytes]:
        parts = (c.encode() if c.isascii() and c.isalnum() else _spellings(c) for c in self._text)
        return re.compile(b"".join(parts) + self._tail)

    @cached_property
    def _any_spelling(self) -> re.Pattern[bytes]:
        return re.compile(b"".join(map(_spellings, self._text)) + self._tail)


@lru_cache(maxsize=1024)
def _forms_of(secret: str) -> list[_Form]:
    sent = secret.encode(errors="replace")
    # Servers read a header as Latin-1, and the names of hosts and headers arrive in lower case.
    plain = dict.fromkeys([sent.decode(), sent.decode("latin-1"), sent.decode().lower()])
    encoded = dict.fromkeys(_inside_base64(sent))
    return [*map(_Form, plain), *(_Form(text, rb"(?:[A-Za-z0-9+/_-]==?)?") for text in encoded)]


def _inside_base64(secret: bytes) -> Iterator[str]:
    """What stays the same whatever surrounds the secret, for each of its three alignments."""
    for offset, mixed in enumerate((0, 2, 3)):
        for encode in (base64.b64encode, base64.urlsafe_b64encode):
            text = encode(bytes(offset) + secret).decode()[mixed : (offset + len(secret)) * 4 // 3]
            if len(text) >= 4:  # fewer would turn up anywhere
                yield text


@lru_cache(maxsize=1024)
def _spellings(character: str) -> bytes:
    """The escapes come first, since a backslash, `%` or `&` is also how its own escape begins."""
    utf8, utf16, code = character.encode(), character.encode("utf-16-be").hex(), ord(character)
    units = [utf16[start : start + 4].encode() for start in range(0, len(utf16), 4)]
    escapes = [
        b"".join(_BACKSLASHES + b"u" + unit for unit in units),
        b"".join(rb"(?:%%(?:25)?|%bx)%02x" % (_BACKSLASHES, byte) for byte in utf8),
        rb"&#(?:x0{0,4}%x|0{0,4}%d);" % (code, code),
    ]
    if character in _ENTITIES:
        escapes.append(f"&{_ENTITIES[character]};".encode())
    if character in "\"'/\\\t\n\r":
        escapes.append(rb"\\{1,3}?" + re.escape(_SHORT_ESCAPES.get(character, character)).encode())
    if character == " ":
        escapes.append(rb"\+|%2b")
    return b"(?:(?i:%b)|%b)" % (b"|".join(escapes), re.escape(utf8))

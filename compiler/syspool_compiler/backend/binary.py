"""Writes the WebAssembly binary format, and finds the calls in a function's code."""

import re
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from syspool_protocol.wasm_binary import Reader


class Section(IntEnum):
    CUSTOM = 0
    TYPE = 1
    IMPORT = 2
    FUNCTION = 3
    TABLE = 4
    MEMORY = 5
    GLOBAL = 6
    EXPORT = 7
    ELEMENT = 9
    CODE = 10
    DATA = 11


class Op:
    """The opcodes that generated code uses."""

    UNREACHABLE = b"\x00"
    BLOCK = b"\x02\x40"
    LOOP = b"\x03\x40"
    IF = b"\x04\x40"
    END = b"\x0b"
    BR = b"\x0c"
    BR_IF = b"\x0d"
    BR_TABLE = b"\x0e"
    RETURN = b"\x0f"
    CALL = b"\x10"
    LOCAL_GET = b"\x20"
    LOCAL_SET = b"\x21"
    LOCAL_TEE = b"\x22"
    I32_LOAD = b"\x28\x02"  # loads and stores include their alignment
    I64_LOAD = b"\x29\x03"
    I32_LOAD8_U = b"\x2d\x00"
    I32_STORE = b"\x36\x02"
    I64_STORE = b"\x37\x03"
    I32_CONST = b"\x41"
    I64_CONST = b"\x42"
    I32_EQZ = b"\x45"
    I64_EQZ = b"\x50"
    I64_EQ = b"\x51"
    I64_NE = b"\x52"


I32 = b"\x7f"
I64 = b"\x7e"
FUNCTION_TYPE = b"\x60"
FUNCTION_REFERENCE = b"\x70"
PAGE_SIZE = 65536


class External(IntEnum):
    FUNCTION = 0
    MEMORY = 2
    GLOBAL = 3


@lru_cache(maxsize=4096)
def unsigned(number: int) -> bytes:
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


@lru_cache(maxsize=4096)
def signed(number: int) -> bytes:
    encoded = bytearray()
    while not -0x40 <= number < 0x40:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number & 0x7F)
    return bytes(encoded)


def sized(content: bytes) -> bytes:
    return unsigned(len(content)) + content


def vector(items: Sequence[bytes]) -> bytes:
    return unsigned(len(items)) + b"".join(items)


def section(section_id: Section, content: bytes) -> bytes:
    return bytes([section_id]) + sized(content)


def i32_expression(number: int) -> bytes:
    return Op.I32_CONST + signed(number) + Op.END


class Code(NamedTuple):
    """A function's body, cut open at its calls so that functions can be renumbered.

    The body is `pieces[0]`, a call of `callees[0]`, `pieces[1]`, and so on.
    """

    pieces: list[bytes]
    callees: list[int]

    def joined(self, renumbered: dict[int, int]) -> bytes:
        parts = [self.pieces[0]]
        for callee, piece in zip(self.callees, self.pieces[1:], strict=True):
            parts += (Op.CALL, unsigned(renumbered[callee]), piece)
        return b"".join(parts)


# A run of instructions other than call and br_table, grouped by the immediates that they carry.
# One match does the work of thousands of turns of a Python loop.
_NUMBER = rb"[\x80-\xff]*+[\x00-\x7f]"
_PLAIN_INSTRUCTIONS = re.compile(
    rb"""(?:
        [\x02-\x04\x0c\x0d\x20-\x24\x3f-\x42] %(n)s
      | [\x00\x01\x05\x0b\x0f\x1a\x1b\x45-\xc4]
      | [\x11\x28-\x3e] %(n)s %(n)s                     # call_indirect, loads, stores
      | \x43 .{4} | \x44 .{8}                           # float constants
      | \xfc (?: [\x00-\x07] | \x0a .. | \x0b . )       # truncations, memory.copy, memory.fill
      | \xfd (?: [\x00-\x0b\x5c\x5d] %(n)s %(n)s        # SIMD loads and stores
               | [\x54-\x5b] %(n)s %(n)s .              # ... of one lane
               | [\x0c\x0d] .{16} | [\x15-\x22] . | %(n)s )
    )*+"""
    % {b"n": _NUMBER},
    re.VERBOSE | re.DOTALL,
)


def _calls(body: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the start, the end and the callee of each call instruction."""
    reader = Reader(body)
    for _ in range(reader.unsigned()):  # the locals
        reader.unsigned()
        reader.byte()
    while run := _PLAIN_INSTRUCTIONS.match(body, reader.offset):
        reader.offset = start = run.end()
        if reader.at_end():
            return
        opcode = reader.take(1)
        if opcode == Op.CALL:
            callee = reader.unsigned()
            yield start, reader.offset, callee
        elif opcode == Op.BR_TABLE:
            for _ in range(reader.unsigned() + 1):
                reader.unsigned()
        else:
            raise NotImplementedError(f"the linker does not know opcode 0x{opcode.hex()}")


def cut_at_calls(body: bytes) -> Code:
    code = Code([], [])
    previous_end = 0
    for start, end, callee in _calls(body):
        code.pieces.append(body[previous_end:start])
        code.callees.append(callee)
        previous_end = end
    code.pieces.append(body[previous_end:])
    return code

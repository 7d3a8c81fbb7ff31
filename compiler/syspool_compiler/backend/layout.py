"""Lays constants out in the module's memory, as the structs of runtime/value.h."""

import math
import struct
from enum import IntEnum
from functools import cached_property

from syspool_compiler import ir

_FLOAT_OFFSET = 1 << 49
_INT_TAG = 0xFFFF << 48
_NAN_BITS = 0x7FF8 << 48
_SPECIALS = {ir.Special.UNBOUND: 0, ir.Special.UNDEFINED: 4, ir.Special.STOP: 5}
_NONE, _FALSE, _TRUE = 1, 2, 3

_HEADER = struct.Struct("<IB7x")
_STRING_SIZE = 32
_TUPLE_SIZE = 40  # as `FrameField.SLOTS`, so that `ir.GIVEN` reads a tuple as it would a frame


class FrameField(IntEnum):
    """Offsets into a Frame."""

    ENCLOSING = 16
    SITE = 20
    RESUME_AT = 24
    SLOTS = 40


class _Kind(IntEnum):
    STRING = 1
    BYTES = 2
    TUPLE = 3
    INT = 4
    FUNCTION = 5
    CLASS = 6


class Constants:
    """The constant data of one module. A constant that is used twice is stored once."""

    def __init__(self, start: int) -> None:
        self.start = start
        self.data = bytearray()
        self.functions: list[ir.Function] = []  # every one met so far, in table order
        self._known: dict[object, int] = {}

    @property
    def end(self) -> int:
        return self.start + len(self.data)

    @cached_property
    def given(self) -> int:
        """The address of the variable that `ir.Give` sets."""
        return self.store(bytes(8))

    def store(self, content: bytes) -> int:
        address = self.end
        self.data += content + bytes(-len(content) % 8)
        return address

    def bits(self, value: ir.Value) -> int:
        """The 64 bits that stand for a value."""
        match value:
            case str() | ir.Function() if value in self._known:  # by far the commonest
                return self._known[value]
            case None:
                return _NONE
            case bool():
                return _TRUE if value else _FALSE
            case ir.Special():
                return _SPECIALS[value]
            case int() if -(1 << 47) <= value < 1 << 47:
                return value % (1 << 48) | _INT_TAG
            case float():
                raw = int.from_bytes(struct.pack("<d", value), "little")
                return (_NAN_BITS if math.isnan(value) else raw) + _FLOAT_OFFSET
        # By their members' bits, since Python would take (1,) and (True,) for one tuple.
        key = tuple(map(self.bits, value)) if isinstance(value, tuple) else value
        if key not in self._known:
            self._known[key] = self._new_object(key)
        return self._known[key]

    def _new_object(self, key: int | str | bytes | tuple[int, ...] | ir.Function | ir.Class) -> int:
        match key:
            case int():
                return self._object(_Kind.INT, struct.pack("<4xq", key))
            case str():
                return self._string(_Kind.STRING, key.encode("utf-8", "surrogatepass"), len(key))
            case bytes():
                return self._string(_Kind.BYTES, key, len(key))
            case tuple():
                items = self.end + _TUPLE_SIZE
                fields = struct.pack(f"<II4xI12x{len(key)}Q", len(key), items, len(key), *key)
                return self._object(_Kind.TUPLE, fields)
            case ir.Function():
                return self._function(key)
            case ir.Class():
                return self._class(key)

    def _object(self, kind: _Kind, fields: bytes) -> int:
        return self.store(_HEADER.pack(_HEADER.size + len(fields), kind) + fields)

    def _string(self, kind: _Kind, content: bytes, length: int) -> int:
        fields = struct.pack("<II4xI4x", len(content), self.end + _STRING_SIZE, length)
        return self._object(kind, fields + content)

    def _function(self, function: ir.Function) -> int:
        signature = function.signature
        defaults = (signature.defaults.get(name, ir.Special.UNBOUND) for name in signature.names)
        parts = [self.bits(function.name), self.bits(signature.names), self.bits(tuple(defaults))]
        flags = (
            signature.more_positional | signature.more_keywords << 1 | function.is_generator << 2
        )
        fields = struct.pack(
            "<8I12x",
            1 + len(self.functions),  # its index in the table, where 0 is the null pointer
            function.slot_count,
            signature.positional_only,
            signature.positional,
            flags,
            *parts,
        )
        self.functions.append(function)
        return self._object(_Kind.FUNCTION, fields)

    def _class(self, klass: ir.Class) -> int:
        fields = struct.pack(
            "<6I?",
            self.bits(klass.name),
            self.bits(klass.covers),
            self.bits(tuple(part for member in klass.methods.items() for part in member)),
            self.bits(tuple(part for member in klass.properties.items() for part in member)),
            self.bits(klass.factory) if klass.factory else 0,
            self.bits(klass.methods["__init__"]) if "__init__" in klass.methods else 0,
            klass.is_exception,
        )
        return self._object(_Kind.CLASS, fields)

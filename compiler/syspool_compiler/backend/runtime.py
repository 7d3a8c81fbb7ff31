"""Reads runtime.wasm, the C library that every module starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import NamedTuple, TypeVar

from syspool_compiler.backend.binary import Code, External, Section, cut_at_calls
from syspool_protocol.wasm_binary import Reader, sections

Item = TypeVar("Item")


class FunctionType(NamedTuple):
    parameters: bytes
    results: bytes


class Import(NamedTuple):
    module: bytes
    name: bytes


@dataclass(frozen=True)
class Runtime:
    """Functions are numbered as in the file: the imports first, then those with code."""

    types: list[FunctionType]
    imports: list[Import]
    type_of_function: list[int]
    code: dict[int, Code]
    functions: dict[str, int]  # the exported ones
    addresses: dict[str, int]  # of the exported variables
    globals_section: bytes
    data_segments: list[bytes]

    def parameter_count(self, name: str) -> int:
        return len(self.types[self.type_of_function[self.functions[name]]].parameters)


def _each(content: bytes, read: Callable[[Reader], Item]) -> list[Item]:
    reader = Reader(content)
    return [read(reader) for _ in range(reader.unsigned())]


def _constant(reader: Reader) -> int:
    """An `i32.const` expression; the runtime's are all addresses, so never negative."""
    reader.byte()
    value = reader.unsigned()
    reader.byte()
    return value


def _type(reader: Reader) -> FunctionType:
    reader.byte()
    return FunctionType(reader.sized(), reader.sized())


def _import(reader: Reader) -> tuple[Import, int]:
    imported = Import(reader.sized(), reader.sized())
    reader.byte()
    return imported, reader.unsigned()


def _global(reader: Reader) -> int:
    reader.take(2)
    return _constant(reader)


def _export(reader: Reader) -> tuple[str, int, int]:
    return reader.sized().decode(), reader.byte(), reader.unsigned()


def _data_segment(reader: Reader) -> bytes:
    start = reader.offset
    reader.byte()
    _constant(reader)
    reader.sized()
    return reader.data[start : reader.offset]


@cache
def load_runtime() -> Runtime:
    wasm = resources.files("syspool_compiler").joinpath("runtime.wasm").read_bytes()
    content = dict(sections(wasm))
    imports = _each(content[Section.IMPORT], _import)
    exports = _each(content[Section.EXPORT], _export)
    global_values = _each(content[Section.GLOBAL], _global)
    bodies = _each(content[Section.CODE], Reader.sized)
    assert Section.ELEMENT not in content, (
        "the table is the compiler's: C may not point to functions"
    )
    return Runtime(
        types=_each(content[Section.TYPE], _type),
        imports=[imported for imported, _ in imports],
        type_of_function=[type_index for _, type_index in imports]
        + _each(content[Section.FUNCTION], Reader.unsigned),
        code=dict(enumerate(map(cut_at_calls, bodies), len(imports))),
        functions={name: index for name, kind, index in exports if kind == External.FUNCTION},
        addresses={
            name: global_values[index] for name, kind, index in exports if kind == External.GLOBAL
        },
        globals_section=content[Section.GLOBAL],
        data_segments=_each(content[Section.DATA], _data_segment),
    )

"""What a module imports and exports, and how large its parts are, read without an engine.

This is no validator: `module_trial` and the worker leave that to wasmtime. It comes first, so that
an engine never sees a supplied module that is out of all proportion.
"""

from typing import NamedTuple

from syspool_protocol.errors import InvalidModule
from syspool_protocol.wasm_binary import Reader, sections

MOST_MODULE_BYTES = 4 * 2**20
MOST_MEMORY_BYTES = 256 * 2**20  # at the start; an execution's own limit may be lower
MOST_TABLE_ELEMENTS = 20_000
MOST_FUNCTION_BYTES = 512 * 2**10
MOST_LOCALS = 5000

_TYPE, _IMPORT, _FUNCTION, _TABLE, _MEMORY, _GLOBAL, _EXPORT = range(1, 8)
_ELEMENT, _CODE, _DATA = range(9, 12)
_MOST_ITEMS = {
    _TYPE: ("types", 2000),
    _IMPORT: ("imports", 64),
    _FUNCTION: ("functions", 20_000),
    _TABLE: ("tables", 1),
    _MEMORY: ("memories", 1),
    _GLOBAL: ("globals", 2000),
    _EXPORT: ("exports", 2000),
    _ELEMENT: ("element segments", 2000),
    _CODE: ("functions", 20_000),
    _DATA: ("data segments", 10_000),
}
_MOST_LOCAL_GROUPS = 200_000  # over all functions, as each takes time to read
_PAGE_BYTES = 65536
_FUNCTION_TYPE = 0x60
_KINDS = ("function", "table", "memory", "global", "tag")
_VALUE_TYPES = {
    0x7F: "i32",
    0x7E: "i64",
    0x7D: "f32",
    0x7C: "f64",
    0x7B: "v128",
    0x70: "funcref",
    0x6F: "externref",
}


class Import(NamedTuple):
    module: str
    name: str
    signature: str


class Outline(NamedTuple):
    """A signature reads `(i32, i32) -> (i64)`. For what is no function, it is the kind."""

    imports: list[Import]
    exports: dict[str, str]


def read_outline(wasm: bytes) -> Outline:
    content = dict(sections(wasm))

    def items(section_id: int) -> list[Reader]:
        """The section's one reader, once for each of its items."""
        reader = Reader(content.get(section_id, b"\0"))
        return [reader] * min(reader.unsigned(), len(reader.data))

    try:
        types = [_function_type(reader) for reader in items(_TYPE)]
        imports = [_import(reader, types) for reader in items(_IMPORT)]
        functions = [imported.signature for imported in imports]
        functions += [types[reader.unsigned()] for reader in items(_FUNCTION)]
        exports = {}
        for reader in items(_EXPORT):
            name, kind, index = _name(reader), _KINDS[reader.byte()], reader.unsigned()
            exports[name] = functions[index] if kind == "function" else kind
    except IndexError:
        raise InvalidModule("not valid WebAssembly: an index is out of range") from None
    return Outline(imports, exports)


def check_proportions(wasm: bytes) -> None:
    """Hold a supplied module to the limits."""
    _check("bytes", len(wasm), MOST_MODULE_BYTES)
    for section_id, content in sections(wasm):
        if section_id not in _MOST_ITEMS:
            continue
        reader = Reader(content)
        count = reader.unsigned()
        what, most = _MOST_ITEMS[section_id]
        _check(what, count, most)
        if section_id == _TABLE and count:
            _value_type(reader.byte())
            _check("table elements", _initial_size(reader, "table"), MOST_TABLE_ELEMENTS)
        elif section_id == _MEMORY and count:
            size = _initial_size(reader, "memory") * _PAGE_BYTES
            _check("bytes of initial memory", size, MOST_MEMORY_BYTES)
        elif section_id == _CODE:
            _check_functions(reader, count)


def _check_functions(code: Reader, count: int) -> None:
    all_groups = 0
    for _ in range(count):
        body = Reader(code.sized())
        _check("bytes in one function", len(body.data), MOST_FUNCTION_BYTES)
        groups = body.unsigned()
        all_groups += groups
        _check("declarations of locals", all_groups, _MOST_LOCAL_GROUPS)
        local_count = 0
        for _ in range(groups):
            local_count += body.unsigned()
            _value_type(body.byte())
        _check("locals in one function", local_count, MOST_LOCALS)


def _check(what: str, amount: int, most: int) -> None:
    if amount > most:
        raise InvalidModule(f"the module has {amount:,} {what}; the limit is {most:,}")


def _initial_size(reader: Reader, what: str) -> int:
    if reader.byte() > 1:  # the lowest bit says that a maximum follows
        raise InvalidModule(f"the module's {what} must be a plain one, neither shared nor 64-bit")
    return reader.unsigned()


def _name(reader: Reader) -> str:
    return reader.sized().decode(errors="replace")


def _value_type(code: int) -> str:
    if code not in _VALUE_TYPES:
        raise InvalidModule(f"the module uses the type 0x{code:02x}, which is not supported")
    return _VALUE_TYPES[code]


def _function_type(reader: Reader) -> str:
    if reader.byte() != _FUNCTION_TYPE:
        raise InvalidModule("the module uses garbage-collected types, which are not supported")
    parameters, results = (", ".join(map(_value_type, reader.sized())) for _ in range(2))
    return f"({parameters}) -> ({results})"


def _import(reader: Reader, types: list[str]) -> Import:
    module, name, kind = _name(reader), _name(reader), _KINDS[reader.byte()]
    if kind != "function":
        raise InvalidModule(f"the module imports a {kind}; it may import only functions")
    return Import(module, name, types[reader.unsigned()])

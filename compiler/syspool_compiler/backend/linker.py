"""Joins a program to the parts of the runtime that it needs, to make one self-contained module.

Functions are generated as the constants that name them are met, so library code that nothing
refers to never enters the module. The runtime is then cut down in the same way, imports included:
that is why a playbook imports only the capabilities that it uses.
"""

import struct
from typing import NamedTuple

from syspool_compiler import ir
from syspool_compiler.backend import codegen
from syspool_compiler.backend.binary import (
    FUNCTION_REFERENCE,
    FUNCTION_TYPE,
    I32,
    I64,
    PAGE_SIZE,
    Code,
    External,
    Section,
    i32_expression,
    section,
    sized,
    unsigned,
    vector,
)
from syspool_compiler.backend.layout import Constants
from syspool_compiler.backend.runtime import FunctionType, Runtime, load_runtime
from syspool_compiler.builder import Builder
from syspool_protocol.wasm_binary import HEADER

_EXPORTS = ("alloc", "set_job", "run", "resume", "trap_info")
_COMPILED_FUNCTION = FunctionType(I32, I64)
_FIRST_HEAP_PAGES = 4  # enough for a small run, after which the host has to zero them all


class Linked(NamedTuple):
    wasm: bytes
    imports: tuple[str, ...]


def link(program: ir.Program) -> Linked:
    return _Linker(program, load_runtime()).link()


def with_custom_section(wasm: bytes, name: str, content: bytes) -> bytes:
    return wasm + section(Section.CUSTOM, sized(name.encode()) + content)


class _Linker:
    def __init__(self, program: ir.Program, runtime: Runtime) -> None:
        self._program = program
        self._runtime = runtime
        self._constants = Constants(runtime.addresses["__heap_base"])
        self._site_numbers = {site: number for number, site in enumerate(program.sites, 1)}
        self._generated: list[Code] = []

    def link(self) -> Linked:
        main = self._add(self._program.main)
        flush = self._add(self._flush_function())
        sites = b"".join(
            struct.pack("<II", self._constants.bits(site.step) if site.step else 0, site.line)
            for site in self._program.sites
        )
        sites_address = self._constants.store(sites)
        program = struct.pack("<4I", self._constants.end, main, flush, sites_address)
        kept = self._reachable()
        imports = [self._runtime.imports[i] for i in kept if i not in self._runtime.code]
        return Linked(self._encode(kept, program), tuple(each.name.decode() for each in imports))

    def _add(self, function: ir.Function) -> int:
        """Generate a function and all that it refers to, and return its address."""
        address = self._constants.bits(function)
        while len(self._generated) < len(self._constants.functions):
            pending = self._constants.functions[len(self._generated)]
            code = codegen.generate(pending, self._runtime, self._constants, self._site_numbers)
            self._generated.append(code)
        return address

    def _flush_function(self) -> ir.Function:
        """Flushes the queue of each capability that the generated code makes requests to."""
        called = {callee for code in self._generated for callee in code.callees}
        builder = Builder(ir.Function("flush"))
        for name, index in self._runtime.functions.items():
            if name.startswith("request_") and index in called:
                builder.native(name.replace("request_", "flush_"))
        return builder.finish()

    def _reachable(self) -> list[int]:
        runtime = self._runtime
        pending = [runtime.functions[name] for name in _EXPORTS]
        pending += [callee for code in self._generated for callee in code.callees]
        found: set[int] = set()
        while pending:
            index = pending.pop()
            if index not in found:
                found.add(index)
                pending += runtime.code[index].callees if index in runtime.code else []
        return sorted(found)

    def _encode(self, kept: list[int], program: bytes) -> bytes:
        runtime = self._runtime
        renumbered = {old: new for new, old in enumerate(kept)}
        defined = [index for index in kept if index in runtime.code]
        types = [
            FUNCTION_TYPE + sized(each.parameters) + sized(each.results) for each in runtime.types
        ]
        imports = [
            sized(imported.module)
            + sized(imported.name)
            + bytes([External.FUNCTION])
            + unsigned(runtime.type_of_function[index])
            for index, imported in enumerate(runtime.imports)
            if index in renumbered
        ]
        function_types = [runtime.type_of_function[index] for index in defined]
        function_types += [runtime.types.index(_COMPILED_FUNCTION)] * len(self._generated)
        table = range(len(kept), len(kept) + len(self._generated))
        table_limits = b"\1" + unsigned(1 + len(table)) * 2
        pages = -(-self._constants.end // PAGE_SIZE) + _FIRST_HEAP_PAGES
        exports = [sized(b"memory") + bytes([External.MEMORY, 0])]
        exports += [
            sized(name.encode())
            + bytes([External.FUNCTION])
            + unsigned(renumbered[runtime.functions[name]])
            for name in _EXPORTS
        ]
        elements = b"\0" + i32_expression(1) + vector([unsigned(index) for index in table])
        bodies = [runtime.code[index] for index in defined] + self._generated
        data = [
            *runtime.data_segments,
            _data_segment(runtime.addresses["program"], program),
            _data_segment(self._constants.start, bytes(self._constants.data)),
        ]
        return b"".join(
            [
                HEADER,
                section(Section.TYPE, vector(types)),
                section(Section.IMPORT, vector(imports)),
                section(Section.FUNCTION, vector([unsigned(each) for each in function_types])),
                section(Section.TABLE, vector([FUNCTION_REFERENCE + table_limits])),
                section(Section.MEMORY, vector([b"\0" + unsigned(pages)])),
                section(Section.GLOBAL, runtime.globals_section),
                section(Section.EXPORT, vector(exports)),
                section(Section.ELEMENT, vector([elements])),
                section(Section.CODE, vector([sized(body.joined(renumbered)) for body in bodies])),
                section(Section.DATA, vector(data)),
            ]
        )


def _data_segment(address: int, content: bytes) -> bytes:
    return b"\0" + i32_expression(address) + sized(content)

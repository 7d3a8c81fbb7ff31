"""Holds a module's imports and exports against the calling convention that its manifest names."""

from collections.abc import Collection

from syspool_protocol.abi import (
    AMBIENT_CAPABILITIES,
    IMPORT_MODULE,
    PLUGIN_CAPABILITIES,
    Capability,
)
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import Calling
from syspool_protocol.module_outline import Import, Outline

EMIT = "emit"  # NoETL's test hook, which needs no capability

_BUFFER = "(i32, i32) -> (i32)"
_KEY_AND_BUFFER = "(i32, i32, i32, i32) -> (i32)"
_ANSWERING = "(i32, i32) -> (i64)"
_IMPORTS: dict[str, dict[str, str]] = {
    "syspool": {name: _BUFFER for name in Capability if name not in PLUGIN_CAPABILITIES},
    "plugin": {
        Capability.EVENT_PUBLISH: _BUFFER,
        Capability.RESULT_PUT: _KEY_AND_BUFFER,
        Capability.OBJECT_PUT: _KEY_AND_BUFFER,
        EMIT: "(i32) -> ()",
    },
}
_OPTIONAL_EXPORTS = {
    "resume": _ANSWERING,
    "set_job": "(i32, i32) -> ()",
    "trap_info": "() -> (i64)",
}
_IMMEDIATE = (Capability.CLOCK, Capability.RANDOM)


def speaks_syspool(outline: Outline) -> bool:
    """Whether anything in the module belongs to our ABI alone."""
    names = {imported.name for imported in outline.imports if imported.module == IMPORT_MODULE}
    return "resume" in outline.exports or not names.isdisjoint(_IMPORTS["syspool"])


def check_imports(outline: Outline, abi: str) -> frozenset[Capability]:
    """Return the capabilities that the module imports."""
    offered = _IMPORTS[abi]
    for imported in outline.imports:
        if imported.module != IMPORT_MODULE or imported.name not in offered:
            raise InvalidModule(_not_offered(imported, abi))
        if imported.signature != offered[imported.name]:
            raise InvalidModule(f"the import {_name(imported)} must be {offered[imported.name]}")
    return frozenset(Capability(each.name) for each in outline.imports if each.name != EMIT)


def check_declared(imports: frozenset[Capability], declared: Collection[str]) -> None:
    if undeclared := sorted(imports - AMBIENT_CAPABILITIES - set(declared)):
        names = ", ".join(f"{IMPORT_MODULE}.{name}" for name in undeclared)
        what = "is not a capability" if len(undeclared) == 1 else "are not capabilities"
        raise InvalidModule(f"the module imports {names}, which {what} it declares")


def check_exports(outline: Outline, calling: Calling) -> None:
    """The host calls exports without checking their types, so this must come before any call."""
    expected = [("memory", "memory"), ("alloc", "(i32) -> (i32)"), (calling.entry, _ANSWERING)]
    if calling.abi == "syspool":
        expected += [item for item in _OPTIONAL_EXPORTS.items() if item[0] in outline.exports]
        if any(imported.name not in _IMMEDIATE for imported in outline.imports):
            expected.append(("resume", _ANSWERING))
    for name, signature in expected:
        found = outline.exports.get(name)
        if found != signature:
            instead = f", not {found[:100]}" if found else ""
            raise InvalidModule(f"the module must export {name}: {signature}{instead}")


def _name(imported: Import) -> str:
    return f"{imported.module[:100]}.{imported.name[:100]}"


def _not_offered(imported: Import, abi: str) -> str:
    start = f"the module imports {_name(imported)}"
    if imported.module.startswith("wasi"):
        return f"{start}, but there is no WASI here: build it for a freestanding target"
    offered = ", ".join(_IMPORTS[abi])
    return f"{start}, but the {abi} ABI has only these, from `{IMPORT_MODULE}`: {offered}"

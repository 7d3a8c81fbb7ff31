"""The files that a document names. The compiler reads none itself: its caller hands them in."""

from collections.abc import Callable

from syspool_compiler import loader
from syspool_compiler.diagnostics import CompileError
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_protocol.errors import SyspoolError

Beside = Callable[[str], bytes]
"""Gives the content of a file by the name that the document has for it, or a `SyspoolError`."""

_NAMING_FIELDS = {"WasmPlaybook": ("module", "file"), "Composition": ("formulas_from",)}


def no_files(name: str) -> bytes:
    raise SyspoolError(f"the file `{name}` did not come with the document")


def files_named(source: bytes | str) -> list[str]:
    """The files that must travel with a document. One that cannot be parsed names none."""
    try:
        root = loader.load(source, "").root
    except CompileError:
        return []
    keys = _NAMING_FIELDS.get(text_at(root, "kind") or "")
    name = text_at(root, *keys) if keys else None
    return [name] if name else []


def text_at(node: Node | None, *keys: str) -> str | None:
    for key in keys:
        node = node.values.get(key) if isinstance(node, Mapping) else None
    return node.value if isinstance(node, Scalar) and isinstance(node.value, str) else None

"""What a document names, found without compiling it: its path, and the files beside it.

The compiler reads no file itself: its caller hands them in.
"""

import base64
from collections.abc import Callable

from syspool_compiler import loader
from syspool_compiler.diagnostics import CompileError, Position, Report
from syspool_compiler.nodes import Mapping, Node, Scalar
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.read_identity import read_identity
from syspool_protocol.errors import SyspoolError

Beside = Callable[[str], bytes]
"""Gives the content of a file by the name that the document has for it, or a `SyspoolError`."""

_NAMING_FIELDS = {"WasmPlaybook": ("module", "file"), "Composition": ("formulas_from",)}


def no_files(name: str) -> bytes:
    raise SyspoolError(f"the file `{name}` did not come with the document")


def sent_file(files: dict[str, str], name: str) -> bytes:
    """One of the `files` of a request. A server never reads a file of its own for a client."""
    if name not in files:
        raise SyspoolError(f"the file `{name}` was not sent: put it in `files`, in base64")
    try:
        return base64.b64decode("".join(files[name].split()), validate=True)
    except ValueError as error:
        raise SyspoolError(f"the file `{name}` in `files` is not base64: {error}") from error


def files_named(source: bytes | str) -> list[str]:
    """The files that must travel with a document. One that cannot be parsed names none."""
    root = _root_of(source)
    keys = _NAMING_FIELDS.get(text_at(root, "kind") or "")
    name = text_at(root, *keys) if keys else None
    return [name] if name else []


def path_named(source: bytes | str) -> str:
    """The catalog path that a document asks for. It is empty if there is no valid one."""
    root = _root_of(source)
    metadata = root.values.get("metadata") if isinstance(root, Mapping) else None
    return read_identity(Fields(metadata, "`metadata`", Report(""), Position(1, 1))).path


def _root_of(source: bytes | str) -> Node | None:
    try:
        return loader.load(source, "").root
    except CompileError:
        return None


def text_at(node: Node | None, *keys: str) -> str | None:
    for key in keys:
        node = node.values.get(key) if isinstance(node, Mapping) else None
    return node.value if isinstance(node, Scalar) and isinstance(node.value, str) else None

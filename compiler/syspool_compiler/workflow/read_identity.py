"""Checks what a document's `metadata` says of its place in the catalog."""

import re
from dataclasses import dataclass

from syspool_compiler.nodes import Scalar, describe
from syspool_compiler.workflow.fields import Fields
from syspool_protocol.tenants import is_system_path

_LONGEST_PATH = 512


@dataclass(frozen=True)
class Identity:
    path: str
    overrides: str | None  # the system playbook that it replaces for its tenant
    overridable: bool


def read_identity(metadata: Fields) -> Identity:
    path = _path(metadata)
    return Identity(path, _overrides(metadata, path), _overridable(metadata, path))


def _path(metadata: Fields) -> str:
    name = metadata.name("name", required=metadata.is_mapping and "path" not in metadata)
    source = metadata.name("path") or name
    if source is None:
        return ""
    path = str(source.value)
    segments = path.removeprefix("/").split("/")
    if len(path) > _LONGEST_PATH:
        problem = f"is longer than {_LONGEST_PATH} characters"
    elif any(segment.strip() in ("", ".", "..") for segment in segments):
        problem = "has an empty, `.` or `..` segment"
    elif not path.isprintable() or "\\" in path or re.search(r"(^|/)\s|\s(/|$)", path):
        problem = "has a control character, a backslash, or a space at the edge of a segment"
    else:
        return path
    metadata.report.error(source.at, f"the path {problem}", "write it like `shop/restock`")
    return ""


def _overrides(metadata: Fields, path: str) -> str | None:
    """What `overrides` names, or else `system/X` for the path `<tenant>/system/X`."""
    named = metadata.name("overrides")
    if named is None:
        below = path.partition("/")[2]
        return below if is_system_path(below) and not is_system_path(path) else None
    target = str(named.value)
    if is_system_path(path):
        hint = "register a new version of that playbook instead"
        metadata.report.error(named.at, "a system playbook cannot override another", hint)
    elif not is_system_path(target) or not target.isprintable() or len(target) > _LONGEST_PATH:
        hint = "write it like `system/auth`"
        metadata.report.error(named.at, "only a system playbook can be overridden", hint)
    return target


def _overridable(metadata: Fields, path: str) -> bool:
    """It means nothing outside `system/`, where a copy of a system playbook may still say it."""
    match metadata.take("overridable"):
        case None:
            return False
        case Scalar(value=bool(overridable)):
            return overridable and is_system_path(path)
        case other:
            message = f"`overridable` must be true or false, not {describe(other)}"
            metadata.report.error(other.at, message)
            return False

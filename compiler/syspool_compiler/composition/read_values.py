"""Checks the values that the plan holds. The orchestrator needs them as they are: no templates."""

from collections.abc import Collection
from typing import get_args

from syspool_compiler.composition.model import Dependency
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.nodes import Mapping, Scalar, Sequence, describe
from syspool_compiler.workflow.fields import Fields, as_name, duration_of
from syspool_protocol.dag_plan import SEPARATOR, Condition

_LONGEST_NAME = 200
_LONGEST_SECONDS = 30 * 24 * 3600
_CONDITIONS: tuple[Condition, ...] = get_args(Condition)


def read_name(fields: Fields, key: str) -> Scalar | None:
    """A faulty name is reported and kept, so that what refers to it is not reported too."""
    name = fields.name(key, required=True)
    if name is None:
        return None
    text = str(name.value)
    if SEPARATOR in text:
        hint = f"`{SEPARATOR}` separates a formula's id from a task's name"
        fields.report.error(name.at, f"the name `{text}` must not contain `{SEPARATOR}`", hint)
    elif text.startswith(":") or text.endswith(":"):
        hint = f"beside `{SEPARATOR}`, it could be read in two ways"
        fields.report.error(name.at, f"the name `{text}` must not start or end with `:`", hint)
    elif len(text) > _LONGEST_NAME or any(c < " " or "\x7f" <= c <= "\x9f" for c in text):
        message = f"a name must be one line of at most {_LONGEST_NAME} characters, with no controls"
        fields.report.error(name.at, message)
    return name


def read_flag(fields: Fields, key: str, *, default: bool) -> bool:
    node = fields.take(key)
    if isinstance(node, Scalar) and isinstance(node.value, bool):
        return node.value
    if node is not None:
        fields.report.error(node.at, f"`{key}` must be true or false, not {describe(node)}")
    return default


def read_count(fields: Fields, key: str, allowed: range, *, default: int) -> int:
    node = fields.take(key)
    if isinstance(node, Scalar) and type(node.value) is int and node.value in allowed:
        return node.value
    if node is not None:
        wanted = f"a whole number from {allowed[0]} to {allowed[-1]:,}"
        fields.report.error(node.at, f"`{key}` must be {wanted}, not {describe(node)}")
    return default


def read_seconds(fields: Fields, *spellings: str, least: float = 0.001) -> float | None:
    node = fields.take(*spellings)
    if node is None:
        return None
    seconds = duration_of(node)
    if seconds is None or not least <= seconds <= _LONGEST_SECONDS:
        message = f"`{spellings[0]}` must be from {least:g} seconds to 30 days"
        fields.report.error(node.at, message, "write it like 30, 0.5, 500ms or 2m")
        return None
    return seconds


def read_dependencies(fields: Fields, key: str) -> list[Dependency]:
    """Each is a name, or a mapping that has the name under `key`, and a `condition`.

    A single one needs no list around it.
    """
    report, dependencies = fields.report, dict[str, Dependency]()
    given = fields.take("depends_on")
    for node in given.items if isinstance(given, Sequence) else [given] if given else []:
        condition: Condition = "completed"
        if isinstance(node, Mapping):
            edge = Fields(node, "a dependency", report)
            name = edge.name(key, required=True)
            condition = edge.choice("condition", _CONDITIONS, condition)
            edge.finish()
        else:
            name = as_name(node, "a dependency", report)
        if name is not None and name.value in dependencies:
            report.error(name.at, f"duplicate dependency on `{name.value}`")
        elif name is not None:
            dependencies[str(name.value)] = Dependency(str(name.value), name.at, condition)
    return list(dependencies.values())


def refuse_misplaced(fields: Fields, keys: Collection[str], place: str) -> None:
    """For fields that exist, but at another level of the file."""
    for key in fields.unknown():
        if key in keys:
            fields.ignore(key)
            message = f"{fields.what} has no field `{key}`"
            fields.report.error(fields.key_at(key), message, f"it belongs {place}")


def closest(name: str, known: Collection[str], fields: Fields) -> str | None:
    return None if fields.report.is_crowded else did_you_mean(name, known)

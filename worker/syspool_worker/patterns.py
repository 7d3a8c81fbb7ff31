"""The patterns by which a grant lists names and subjects, and what two lists have in common.

A name's pattern is the name itself, or a prefix followed by `*`. A subject's is NATS's own.
"""

from collections.abc import Callable

Patterns = tuple[str, ...]


def has_name(patterns: Patterns, name: str) -> bool:
    return any(_covers(pattern, name) for pattern in patterns)


def has_subject(patterns: Patterns, subject: str) -> bool:
    """`subject` must hold no wildcard."""
    for pattern in patterns:
        if "*" in pattern:
            if _shared_subject(pattern, subject) is not None:
                return True
        # The usual case, which each row of the outbox passes through.
        elif subject.startswith(pattern[:-1]) if pattern[-1] == ">" else subject == pattern:
            return True
    return False


def common_names(first: Patterns, second: Patterns) -> Patterns:
    return _common(first, second, _shared_name)


def common_subjects(first: Patterns, second: Patterns) -> Patterns:
    return _common(first, second, _shared_subject)


def _common(
    first: Patterns, second: Patterns, shared: Callable[[str, str], str | None]
) -> Patterns:
    found = {shared(one, other) for one in first for other in second}
    return tuple(sorted(pattern for pattern in found if pattern is not None))


def _covers(pattern: str, name: str) -> bool:
    return name.startswith(pattern[:-1]) if pattern.endswith("*") else name == pattern


def _shared_name(one: str, other: str) -> str | None:
    return other if _covers(one, other) else one if _covers(other, one) else None


def _shared_subject(one: str, other: str) -> str | None:
    mine, theirs = one.split("."), other.split(".")
    shared: list[str] = []
    for index, (left, right) in enumerate(zip(mine, theirs, strict=False)):
        if ">" in (left, right):
            return ".".join(shared + (theirs if left == ">" else mine)[index:])
        if left != right and "*" not in (left, right):
            return None
        shared.append(right if left == "*" else left)
    return ".".join(shared) if len(mine) == len(theirs) else None

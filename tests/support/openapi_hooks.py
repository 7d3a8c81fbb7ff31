"""Hooks for `schemathesis run`, which take its requests past the first 404 and 422.

Most fields get the name of something that exists, and then one may get an extreme value.
`FUZZ_KNOWN` is a JSON object of such names by field, and `FUZZ_ANSWERS` a file for the statuses.
"""

import json
import os
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import schemathesis

_KNOWN = json.loads(os.environ["FUZZ_KNOWN"])
_ANSWERS = Path(os.environ["FUZZ_ANSWERS"])

_NUMBERS = (-1, 2**31, 2**63 - 1, 2**63, -(2**63) - 1, 10**400, 1e308, 5e-324)
_TEXTS = ("\0", "a\0b", "\r\n", "a b.*.>", "'\\%", "\U0010ffff", str(2**63))
# Random, since Postgres compresses a key before it finds it too long for an index.
_LONG_TEXT = random.Random(0).randbytes(5000).hex()
_WAITS = {"wait_ms": 0, "timeout_seconds": 0.01}


def _places(value: Any) -> Iterator[tuple[Any, Any]]:
    """Each container inside a value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


@schemathesis.hook
def before_call(context: Any, case: schemathesis.Case, **options: Any) -> None:
    parts = [part for part in (case.path_parameters, case.query, case.body) if part]
    chance = random.Random(repr(parts))  # so that a failure repeats
    places = [place for part in parts for place in _places(part)]
    for holder, key in places:
        if key in _KNOWN and chance.random() < 0.8:
            holder[key] = chance.choice(_KNOWN[key])
    if "/flows/" in case.path and isinstance(case.body, dict):
        case.body |= _WAITS  # these routes wait by default
    for holder, key in places:
        if key in _WAITS:
            holder[key] = _WAITS[key]
    in_body = list(_places(case.body))
    if in_body and chance.random() < 0.4:
        holder, key = chance.choice(in_body)
        is_number = isinstance(holder[key], int | float)
        holder[key] = chance.choice(_NUMBERS if is_number else (*_TEXTS, _LONG_TEXT))


@schemathesis.hook
def after_call(context: Any, case: schemathesis.Case, response: schemathesis.Response) -> None:
    with _ANSWERS.open("a") as answers:
        print(response.status_code, case.operation.label, file=answers)

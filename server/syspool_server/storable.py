"""Makes descriptive text and JSON fit for Postgres, so that they never cost a report its storage.

NUL and lone surrogates become U+FFFD, and a number beyond what jsonb can sensibly hold becomes a
string. Payloads and results do not pass through here: they are kept exactly.
"""

import re
from typing import Any

from syspool_protocol import exact_json

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_HUGE_EXPONENT = re.compile(r"[eE][-+]?\d{4}")
_MAX_DIGITS = 10_000


def storable_text(text: str) -> str:
    return _UNSTORABLE.sub("\ufffd", text)


def storable_json(value: Any) -> str:
    """The text of a value, for a jsonb column."""
    return exact_json.dumps(_storable(value)).decode()


def _storable(value: Any) -> Any:
    match value:
        case str():
            return storable_text(value)
        case dict():
            return {storable_text(key): _storable(item) for key, item in value.items()}
        case list():
            return [_storable(item) for item in value]
        case exact_json.ExactNumber(text=text) if len(text) > _MAX_DIGITS or _HUGE_EXPONENT.search(
            text
        ):
            return text
        case _:
            return value

"""JSON replies, in which numbers keep their digits."""

import orjson
from starlette.responses import Response

from syspool_protocol import exact_json


def reply(content: object, status: int = 200) -> Response:
    return Response(exact_json.dumps(content), status, media_type="application/json")


def spliced(stored_json: str | None) -> orjson.Fragment | None:
    """A json or jsonb column, for a reply, without decoding it."""
    return None if stored_json is None else orjson.Fragment(stored_json)

"""Reads the answers of a module that our compiler did not make, and so may hold anything.

`abi.parse_answer` cuts the result out unread. Here it is decoded, since it goes on into other
JSON, and the bounds that our guest library keeps by itself are enforced.
"""

from pydantic import ValidationError

from syspool_protocol import exact_json
from syspool_protocol.abi import Answer
from syspool_protocol.errors import InvalidModule

MOST_EVENTS = 2000
_MOST_CHARACTERS = 4096
_MOST_COUNT = 2**31


class AnswerReader:
    def __init__(self) -> None:
        self._room = MOST_EVENTS

    def parse(self, raw: bytes) -> tuple[Answer, bytes]:
        try:
            fields = exact_json.loads(raw)
        except exact_json.MalformedJson as error:
            raise InvalidModule(f"its answer is malformed: {str(error)[:200]}") from error
        if not isinstance(fields, dict):
            raise InvalidModule("its answer is malformed: it must be a JSON object")
        surplus = 0
        if isinstance(events := fields.get("events"), list):
            fields["events"] = kept = events[: self._room]
            surplus = len(events) - len(kept)
            self._room -= len(kept)
        try:
            answer = Answer.model_validate(fields)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InvalidModule(f"its answer is malformed: {place}: {fault['msg']}") from error
        return _bounded(answer, surplus), exact_json.dumps(fields.get("result"))


def _bounded(answer: Answer, surplus: int) -> Answer:
    return Answer(
        status=answer.status,
        error=_cut(answer.error),
        step=_cut(answer.step),
        line=answer.line and _count(answer.line),
        events=tuple(
            event.model_copy(update={"step": _cut(event.step), "message": _cut(event.message)})
            for event in answer.events
        ),
        events_dropped=_count(answer.events_dropped) + surplus,
    )


def _cut(text: str | None) -> str | None:
    return text and text[:_MOST_CHARACTERS]


def _count(number: int) -> int:
    return min(max(number, 0), _MOST_COUNT)

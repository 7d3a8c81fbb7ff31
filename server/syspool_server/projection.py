"""Moves batches of events into the event log, and sets bad ones aside.

A request's bytes go to Postgres undecoded. Only if it refuses them is the batch taken apart, and
even then Postgres is the judge: it is asked about each event, and then about each field of the bad
ones. So an event fares the same whatever else is in its batch.
"""

import asyncio
from contextlib import suppress
from typing import Any, NamedTuple

import orjson
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import Response

from syspool_protocol import exact_json
from syspool_protocol.logs import get_logger
from syspool_protocol.outbox_wire import (
    MAX_PROJECTION_BYTES,
    Origin,
    Projected,
    ProjectRequest,
    SetAsideEvent,
    SetAsideEvents,
)
from syspool_server.arguments import decode_body, read_body
from syspool_server.database import Connection, load_queries
from syspool_server.errors import InvalidField, InvalidFields, Unstorable, faults_of
from syspool_server.replies import reply
from syspool_server.routes import After, Limit, Router
from syspool_server.services import Services
from syspool_server.storable import storable_text

log = get_logger(__name__)
router = Router("events")
_SQL = load_queries("projection")


class Fault(NamedTuple):
    field: str | None  # None: the event as a whole
    reason: str

    def __str__(self) -> str:
        return f"{self.field or 'event'}: {self.reason}"


def _documented_body() -> dict[str, Any]:
    """The route reads its own body, so its signature does not show the model."""
    schema = ProjectRequest.model_json_schema()
    schema["properties"]["origins"]["items"] = schema.pop("$defs")["Origin"]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


@router.post(
    "/api/internal/events/project",
    response_model=Projected,
    responses={422: {"description": "The request or one of its events is bad"}},
    openapi_extra=_documented_body(),
)
async def project_events(request: Request, services: Services) -> Response:
    """Store events in the log, each `(execution_id, event_id)` once."""
    raw = await read_body(request, MAX_PROJECTION_BYTES)
    counts = None
    with suppress(Unstorable):
        counts = await services.database.fetch_one(_SQL["project"], raw)
    if counts is None:
        projected = await _project_with_care(services, raw)
    else:
        projected = Projected(
            projected=counts["projected"],
            duplicates=counts["sent"] - counts["projected"],
            set_aside=0 if counts["set_aside"] else None,
        )
    return reply(projected.model_dump(exclude_none=True))


@router.get("/api/internal/events/set-aside", response_model=SetAsideEvents)
async def list_set_aside(services: Services, after: After = 0, limit: Limit = 100) -> Response:
    """List the events that could not be stored, with the reasons."""
    rows = await services.database.fetch(_SQL["list_set_aside"], after, limit)
    events = [
        SetAsideEvent(**{**row, "body": row["body"].decode(errors="replace")}) for row in rows
    ]
    return reply(SetAsideEvents(events=events))


async def _project_with_care(services: Services, raw: bytes) -> Projected:
    outline, events = await asyncio.to_thread(_take_apart, raw)
    request = _validate(await decode_body(outline), len(events))
    origins = request.origins or [Origin()] * len(events)

    async with services.database.transaction() as connection:
        faults = await _find_faults(connection, events, all_of_them=request.set_aside)
        if faults and not request.set_aside:
            [(index, fault)] = faults.items()
            field = () if fault.field is None else (fault.field,)
            raise InvalidField(("events", index, *field), fault.reason)
        good = [event for index, event in enumerate(events) if index not in faults]
        counts = await connection.fetchrow(_SQL["project"], b'{"events":[%b]}' % b",".join(good))
        await connection.execute(
            _SQL["set_aside"],
            [origins[index].stream_seq for index in faults],
            [_storable_subject(origins[index]) for index in faults],
            [storable_text(str(fault)) for fault in faults.values()],
            [events[index] for index in faults],
        )

    services.metrics.events_set_aside.inc(len(faults))
    for index, fault in faults.items():
        log.warning("event_set_aside", reason=str(fault), **origins[index].model_dump())
    projected = counts["projected"] if counts else 0
    return Projected(
        projected=projected,
        duplicates=len(good) - projected,
        set_aside=len(faults) if request.set_aside else None,
    )


def _take_apart(raw: bytes) -> tuple[bytes, list[bytes]]:
    """Return the request with a stand-in for its events, and the bytes of each event."""
    text = {member.key: member.text for member in exact_json.members(raw)}.get("events", b"")
    if text.startswith(b"[") and text.endswith(b"]"):
        events = list(exact_json.members(text))
        if events and all(event.text and isinstance(event.key, int) for event in events):
            return raw.replace(text, b"[null]"), [event.text for event in events]
    return raw, []


def _validate(outline: Any, event_count: int) -> ProjectRequest:
    try:
        request = ProjectRequest.model_validate(outline)
    except ValidationError as error:
        raise InvalidFields(faults_of(error, ("body",))) from error
    if not event_count:
        raise InvalidField(("events",), "must be a list of events, under a key without escapes")
    if request.origins and len(request.origins) != event_count:
        raise InvalidField(("origins",), f"must have one entry for each of {event_count} events")
    return request


async def _find_faults(
    connection: Connection, events: list[bytes], all_of_them: bool
) -> dict[int, Fault]:
    faults = {}
    for index, reason in enumerate(await _ask(connection, events)):
        if reason is not None:
            faults[index] = await _blame(connection, events[index], reason)
            if not all_of_them:
                break
    return faults


async def _blame(connection: Connection, event: bytes, reason: str) -> Fault:
    """Find the field at fault, by trying each alone in an event that is otherwise good."""
    if not event.startswith(b"{"):
        return Fault(None, "must be a JSON object")
    members = await asyncio.to_thread(list, exact_json.members(event))
    fields = {str(member.key): member.text for member in members}
    fields.setdefault("event_id", b"null")
    trials = [b'{"event_id":1,%b:%b}' % (orjson.dumps(key), text) for key, text in fields.items()]
    for field, field_reason in zip(fields, await _ask(connection, trials), strict=True):
        if field_reason is not None:
            return Fault(field[:200], field_reason)
    return Fault(None, reason)


async def _ask(connection: Connection, events: list[bytes]) -> list[str | None]:
    return [row[0] for row in await connection.fetch(_SQL["faults"], events)]


def _storable_subject(origin: Origin) -> str | None:
    return None if origin.subject is None else storable_text(origin.subject)


async def settle_shard_count(connection: Connection, at_least: int) -> int:
    """Return the number of projector shards, after raising it if it was lower."""
    count: int = await connection.fetchval(_SQL["shard_count"])
    if count < at_least:
        await connection.execute(_SQL["raise_shard_count"], at_least)
    return max(count, at_least)

"""`events/project`: idempotent, exact, and either all-or-nothing or setting bad events aside."""

import asyncio
import json
from datetime import datetime

from tests.support.control_plane import faulty_fields

ROUTE = "internal/events/project"

# An event's bytes, and the field that is at fault.
BAD_EVENTS = [
    (b"{}", "event_id"),
    (b'{"event_id": null}', "event_id"),
    (b'{"event_id": "seven"}', "event_id"),
    (b'{"event_id": 1.5}', "event_id"),
    (b'{"event_id": true}', "event_id"),
    (b'{"event_id": 9223372036854775808}', "event_id"),
    (b'{"event_id": 1, "execution_id": [2]}', "execution_id"),
    (b'{"event_id": 1, "catalog_id": 404}', "catalog_id"),
    (b'{"event_id": 1, "event_type": {"a": 1}}', "event_type"),
    (b'{"event_id": 1, "duration": "long"}', "duration"),
    (b'{"event_id": 1, "duration": 1e999}', "duration"),
    (b'{"event_id": 1, "duration": NaN}', "duration"),
    (b'{"event_id": 1, "duration": "NaN"}', "duration"),
    (b'{"event_id": 1, "timestamp": "yesterday"}', "timestamp"),
    (b'{"event_id": 1, "timestamp": "9999-12-31T23:00-10:00"}', "timestamp"),
    (b'{"event_id": 1, "timestamp": -1e11}', "timestamp"),
    (b'{"event_id": 1, "timestamp": [2026]}', "timestamp"),
    (b'{"event_id": 1, "timestamp": 1e300}', "timestamp"),
    (b'{"event_id": 1, "created_at": "2026-13-01"}', "created_at"),
    (b'{"event_id": 1, "result": {"total": 3}}', "result"),
    (b'{"event_id": 1, "result": 3}', "result"),
    (b'{"event_id": 1, "context": []}', "context"),
    (b'{"event_id": 1, "context": {"a": "\\u0000"}}', "context"),
    (b'{"event_id": 1, "context": {"\\u0000": 1}}', "context"),
    (b'{"event_id": 1, "context": {"a": 1e999999}}', "context"),
    (b'{"event_id": 1, "meta": {"a": "\\ud800"}}', "meta"),
    (b'{"event_id": 1, "error": "a\\u0000"}', "error"),
    (b'{"event_id": 1, "error": "\xff"}', "error"),
    (b'{"event_id": 1, "context": {"a": %b}}' % (b"[" * 100_000 + b"]" * 100_000), "context"),
    (b'"not an object"', None),
    (b"null", None),
    (b"[1]", None),
]


async def event_ids(server):
    return [row[0] for row in await server.sql.fetch("select event_id from noetl.event order by 1")]


async def test_an_event_is_stored_once_with_its_fields(server):
    context = '{"id": 9007199254740993, "pi": 3.14159265358979323846264338, "s": "é😀"}'
    event = (
        '{"event_id": "9223372036854775807", "execution_id": 9007199254740993, "duration": 0.5,'
        f'"event_type": "paid", "context": {context}, "result": {{"status": "ok"}}, "other": 1,'
        '"command_id": "1:a:2", "timestamp": "2026-05-04 08:15:30.250000+02:00"}'
    )
    repeat = event.replace("paid", "repeated")
    body = f'{{"events": [{event}, {repeat}]}}'.encode()
    assert (await server.post_raw(ROUTE, body)).json() == {"projected": 1, "duplicates": 1}
    assert (await server.post_raw(ROUTE, body)).json() == {"projected": 0, "duplicates": 2}

    [row] = await server.sql.fetch("select *, context = $1 as exact from noetl.event", context)
    assert {key: value for key, value in row.items() if value is not None and key != "context"} == {
        "execution_id": 9007199254740993,
        "event_id": 9223372036854775807,
        "catalog_id": 0,
        "event_type": "paid",
        "duration": 0.5,
        "result": '{"status": "ok"}',
        "tenant_id": "default",
        "organization_id": "default",
        "created_at": datetime(2026, 5, 4, 6, 15, 30, 250000),
        "exact": True,
    }


async def test_every_spelling_of_a_time_gives_the_same_instant(server):
    spellings = [
        "2026-05-04T08:15:30.5Z",
        "2026-05-04 08:15:30.500",
        "2026-05-04T10:15:30,5+0200",
        "20260504T081530.5Z",
        "1777882530.5",
        1777882530.5,
        1777882530_500,
        1777882530_500_000,
        1777882530_500_000_000,
        "",  # as if absent
    ]
    events = [{"event_id": n, "timestamp": time} for n, time in enumerate(spellings)]
    events[-1]["created_at"] = spellings[0]
    await server.post(ROUTE, events=events)
    stored = [row[0] for row in await server.sql.fetch("select created_at from noetl.event")]
    assert stored == [datetime(2026, 5, 4, 8, 15, 30, 500000)] * len(spellings)


async def test_a_bad_event_refuses_its_batch_and_is_named(server):
    for event, field in BAD_EVENTS:
        response = await server.post_raw(ROUTE, b'{"events": [{"event_id": 5}, %b]}' % event)
        expected = f"body.events.1.{field}" if field else "body.events.1"
        assert faulty_fields(response) == [expected], event[:80]
    assert await event_ids(server) == []


async def test_bad_events_are_set_aside_once_and_the_others_land(server):
    events = [b'{"event_id": 5}', *(event for event, _ in BAD_EVENTS), b'{"event_id": 6}']
    origins = [{"stream_seq": seq, "subject": "noetl.events.a"} for seq in range(len(events))]
    body = b'{"events": [%b], "set_aside": true, "origins": %b}' % (
        b",".join(events),
        json.dumps(origins).encode(),
    )
    for projected in (2, 0):
        assert (await server.post_raw(ROUTE, body)).json() == {
            "projected": projected,
            "duplicates": 2 - projected,
            "set_aside": len(BAD_EVENTS),
        }
    assert await event_ids(server) == [5, 6]

    listed = (await server.get("internal/events/set-aside"))["events"]
    assert [(each["stream_seq"], each["reason"].split(":")[0]) for each in listed] == [
        (seq, field or "event") for seq, (_, field) in enumerate(BAD_EVENTS, 1)
    ]
    kept = await server.sql.fetch("select body from noetl.event_set_aside order by stream_seq")
    assert [row[0] for row in kept] == [event for event, _ in BAD_EVENTS]


async def test_a_batch_of_only_bad_events_is_set_aside(server):
    reply = await server.post(ROUTE, events=["junk"], set_aside=True)
    assert reply == {"projected": 0, "duplicates": 0, "set_aside": 1}


async def test_a_malformed_request_is_refused_whole(server):
    for body, field in [
        (b"", "body"),
        (b"[]", "body"),
        (b'{"events": {"event_id": 1}}', "body.events"),
        (b'{"events": [{"event_id": 1},]}', "body"),
        (b'{"events": [{"event_id": 1}]', "body"),
        (b'{"events": [{"event_id": 1}]} x', "body"),
        (b'{"events": [{"event_id": 1}], "set_aside": "perhaps"}', "body.set_aside"),
        (b'{"events": [1, 2], "set_aside": true, "origins": [{}]}', "body.origins"),
    ]:
        assert faulty_fields(await server.post_raw(ROUTE, body)) == [field], body
    assert await event_ids(server) == []


async def test_overlapping_batches_in_opposite_orders_both_succeed(server):
    events = [{"event_id": number} for number in range(5000)]
    replies = await asyncio.gather(
        *(server.post(ROUTE, events=batch) for batch in (events, events[::-1]) * 2)
    )
    assert sum(reply["projected"] for reply in replies) == 5000

"""What NoETL's server and ours both promise of the five internal routes.

`make interop` runs this very class against NoETL 4.26, so nothing of ours alone belongs here.
"""

import asyncio
import json
from datetime import datetime

import httpx

from tests.support.control_plane import faulty_fields, playbook

CLAIM = "internal/outbox/claim"
MARK_PUBLISHED = "internal/outbox/mark-published"
MARK_FAILED = "internal/outbox/mark-failed"
PENDING_COUNT = "internal/outbox/pending-count"
PROJECT = "internal/events/project"

LARGEST_ID = 2**63 - 1
BEYOND_A_FLOAT = 2**53 + 1


async def insert(server, count):
    """Rows of as many executions. Outbox ids count from 1."""
    await server.sql.execute(
        """insert into noetl.outbox (execution_id, event_id, subject, payload)
           select n, n, 'noetl.events.a', '{}' from generate_series(1, $1::int) as n""",
        count,
    )


async def claim(server, **body):
    reply = await server.post(CLAIM, **body)
    assert reply["claimed"] == len(reply["rows"])
    return sorted(row["outbox_id"] for row in reply["rows"])


async def pending(server):
    return (await server.get(PENDING_COUNT))["pending"]


class TestTheFiveRoutes:
    async def test_a_row_goes_from_pending_to_published(self, server):
        payload = {"id": BEYOND_A_FLOAT, "text": 'é😀"\\', "list": [None, 0.5]}
        await server.sql.execute(
            "insert into noetl.outbox (event_id, payload) values ($1, $2)",
            *(LARGEST_ID, json.dumps(payload)),
        )
        assert await server.get(PENDING_COUNT) == {"pending": 1}
        assert (await server.post(CLAIM))["rows"] == [
            {
                "outbox_id": 1,
                "event_id": LARGEST_ID,
                "execution_id": None,
                "subject": None,
                "payload": payload,
                "payload_codec": "arrow-feather",
                "attempts": 1,
            }
        ]
        assert await server.sql.fetchval("select status from noetl.outbox") == "IN_FLIGHT"
        assert await pending(server) == 0
        assert await server.post(CLAIM) == {"rows": [], "claimed": 0}

        assert await server.post(MARK_PUBLISHED, outbox_ids=["1", 1, 77]) == {"marked": 3}
        row = await server.sql.fetchrow("select status, published_at from noetl.outbox")
        assert row["status"] == "PUBLISHED"
        assert row["published_at"] is not None

    async def test_claims_take_the_oldest_rows_and_never_the_same_one(self, server):
        await insert(server, 200)
        assert await claim(server, limit=3) == [1, 2, 3]
        assert await claim(server) == list(range(4, 104))
        assert await pending(server) == 97
        batches = await asyncio.gather(*(claim(server, limit=20) for _ in range(6)))
        assert sorted(each for batch in batches for each in batch) == list(range(104, 201))

    async def test_a_failed_row_backs_off_up_to_a_cap_and_comes_back(self, server):
        async def fail(**body):
            return await server.post(MARK_FAILED, **{"outbox_id": 1, "error": "no", **body})

        await insert(server, 1)
        await claim(server)
        delays = [(await fail(attempts=n))["available_at_in"] for n in (1, 2, 3, 2**62)]
        assert delays == [1, 2, 4, 256]
        reply = await fail(error="e" * 3000, attempts=9, max_delay_seconds=100)
        assert reply == {"marked": True, "available_at_in": 100}
        stored = await server.sql.fetchrow("select status, last_error from noetl.outbox")
        assert tuple(stored) == ("FAILED", "e" * 2000)
        assert (await pending(server), await claim(server)) == (0, [])

        await server.sql.execute("update noetl.outbox set available_at = now()")
        assert await pending(server) == 1
        assert [row["attempts"] for row in (await server.post(CLAIM))["rows"]] == [2]

    async def test_an_event_is_projected_once_and_a_bad_one_refuses_its_batch(self, server):
        entry = await server.post("catalog/register", content=playbook())
        stored = {
            "event_id": LARGEST_ID,
            "execution_id": BEYOND_A_FLOAT,
            "catalog_id": int(entry["catalog_id"]),
            "parent_event_id": 7,
            "event_type": "paid",
            "node_name": "till",
            "status": "COMPLETED",
            "duration": 0.5,
            "error": "none",
        }
        event = {**stored, "context": {"id": BEYOND_A_FLOAT}, "unknown": 1}
        event["timestamp"] = "2026-05-04T08:15:30.25Z"
        bad = {**event, "event_id": 1, "result": {"total": 3}}
        assert (await server.try_post(PROJECT, events=[event, bad])).is_error

        batch = [event, {**event, "event_type": "repeated"}]
        assert await server.post(PROJECT, events=batch) == {"projected": 1, "duplicates": 1}
        assert await server.post(PROJECT, events=batch) == {"projected": 0, "duplicates": 2}
        query = "select * from noetl.event where execution_id = $1"
        [row] = await server.sql.fetch(query, BEYOND_A_FLOAT)
        assert {name: row[name] for name in stored} == stored
        assert json.loads(row["context"]) == event["context"]
        assert (row["tenant_id"], row["organization_id"]) == ("default", "default")
        assert row["created_at"] == datetime(2026, 5, 4, 8, 15, 30, 250000)

    async def test_an_invalid_request_is_refused_by_field(self, server):
        for route, body, field in [
            (CLAIM, b"", "body"),
            (CLAIM, b'{"limit": 0}', "body.limit"),
            (CLAIM, b'{"limit": 1001}', "body.limit"),
            (MARK_PUBLISHED, b'{"outbox_ids": []}', "body.outbox_ids"),
            (MARK_PUBLISHED, b'{"outbox_ids": [1, "x"]}', "body.outbox_ids.1"),
            (MARK_FAILED, b'{"outbox_id": 1}', "body.error"),
            (MARK_FAILED, b'{"outbox_id": 1, "error": "", "attempts": 0}', "body.attempts"),
            (PROJECT, b"{}", "body.events"),
            (PROJECT, b'{"events": []}', "body.events"),
            (PROJECT, b'{"events": [{}]}', "body.events.0.event_id"),
        ]:
            assert faulty_fields(await server.post_raw(route, body)) == [field], body

    async def test_each_route_wants_the_token(self, server):
        token = server.http.headers["Authorization"].removeprefix("Bearer ")
        scheme = "Internal API requires 'Bearer <token>' Authorization scheme."
        wrong = "Invalid service-account token for /api/internal/*."
        refusals = [
            (None, "Internal API requires Authorization header with Bearer token."),
            (f"Basic {token}", scheme),
            ("Bearer", scheme),
            (f"Bearer {token}x", wrong),
        ]
        async with httpx.AsyncClient(base_url=server.url, trust_env=False, verify=False) as http:
            for route in (CLAIM, MARK_PUBLISHED, MARK_FAILED, PENDING_COUNT, PROJECT):
                method = "GET" if route == PENDING_COUNT else "POST"
                for header, detail in refusals:
                    headers = {"Authorization": header} if header else {}
                    reply = await http.request(method, f"/api/{route}", json={}, headers=headers)
                    assert (reply.status_code, reply.json()) == (403, {"detail": detail}), route
            assert (await http.get(f"/api/{CLAIM}")).status_code == 405
            any_case = {"Authorization": f"bEARER {token}"}
            assert (await http.get(f"/api/{PENDING_COUNT}", headers=any_case)).is_success

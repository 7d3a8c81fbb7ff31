"""Claims, marks and counts, with rows that are written and edited by SQL as outsiders do."""

import asyncio
import io
import json
import random
from decimal import Decimal

import asyncpg
import pytest

from syspool_protocol import outbox_wire
from syspool_server import wakeups
from tests.support.control_plane import TOKEN
from tests.support.waiting import async_wait_until

EXPIRE_LEASES = "update noetl.outbox set locked_at = locked_at - interval '601 s'"
LISTENERS = """
    select pid from pg_stat_activity
    where datname = current_database() and query like 'LISTEN%'
"""


async def insert(sql, *executions):
    """One row for each execution id given. Outbox ids count from 1."""
    await sql.execute(
        """insert into noetl.outbox (execution_id, event_id, subject, payload)
           select execution, noetl.snowflake_id(), 'noetl.events.a', '{}'
           from unnest($1::bigint[]) as execution""",
        executions,
    )


async def claim(server, **body):
    reply = await server.post("internal/outbox/claim", **body)
    assert reply["claimed"] == len(reply["rows"])
    return [row["outbox_id"] for row in reply["rows"]]


async def fail(server, outbox_id, **body):
    body = {"error": "no", "attempts": 9, **body}
    return await server.post("internal/outbox/mark-failed", outbox_id=outbox_id, **body)


async def pending(server):
    return (await server.get("internal/outbox/pending-count"))["pending"]


async def column(server, name):
    rows = await server.sql.fetch(f"select {name} from noetl.outbox order by outbox_id")
    return [row[0] for row in rows]


async def test_payloads_keep_every_digit_and_character(server):
    payload = (
        '{"id": 9007199254740993, "pi": 3.14159265358979323846264338, "s": "é😀\\u2028\\"\\\\"}'
    )
    await server.sql.execute(
        "insert into noetl.outbox (event_id, subject, payload) values (1, $1, $2)", 'a"\n', payload
    )
    response = await server.try_post("internal/outbox/claim")
    [row] = response.json(parse_float=Decimal)["rows"]
    assert row["payload"] == json.loads(payload, parse_float=Decimal)
    assert row["subject"] == 'a"\n'


async def test_only_its_holder_claims_ahead_of_a_lease(server):
    await insert(server.sql, 7, 7, 7, 7, 8)
    first = (await server.post("internal/outbox/claim", limit=1))["lease"]
    assert await claim(server, behind="another's") == []
    second = await server.post("internal/outbox/claim", limit=2, behind=first)
    assert [row["outbox_id"] for row in second["rows"]] == [2, 3]
    assert await claim(server, behind=first) == await claim(server, behind=second["lease"]) == []

    await server.post("internal/outbox/mark-published", outbox_ids=[1])
    assert await claim(server, behind=second["lease"]) == [4, 5]


async def test_no_claim_ahead_passes_a_row_that_backs_off(server):
    await insert(server.sql, 7, 7, 7)
    lease = (await server.post("internal/outbox/claim", limit=2))["lease"]
    await fail(server, 1)
    assert await claim(server, behind=lease) == []


async def test_an_expired_lease_is_pending_again_and_shows_one_more_attempt(server):
    await insert(server.sql, 7, 7)
    assert await claim(server) == [1, 2]
    await server.sql.execute(EXPIRE_LEASES)
    assert await pending(server) == 2
    assert await claim(server) == [1, 2]
    assert await column(server, "attempts") == [2, 2]


async def test_a_late_mark_does_not_undo_a_publish(server):
    await insert(server.sql, 7)
    await claim(server)
    await server.post("internal/outbox/mark-published", outbox_ids=[1])
    await fail(server, 1)
    await fail(server, 1, park=True)
    assert await server.post("internal/outbox/release", outbox_ids=[1]) == {"released": 0}
    assert await column(server, "status") == ["PUBLISHED"]


async def test_a_stale_owner_changes_nothing(server):
    await insert(server.sql, 7)
    stale = (await server.post("internal/outbox/claim"))["lease"]
    await server.sql.execute(EXPIRE_LEASES)
    current = (await server.post("internal/outbox/claim"))["lease"]

    await fail(server, 1, lease=stale)
    await server.post("internal/outbox/release", outbox_ids=[1], lease=stale)
    assert await column(server, "status") == ["IN_FLIGHT"]

    await server.post("internal/outbox/release", outbox_ids=[1], lease=current)
    assert await column(server, "(status, attempts)") == [("PENDING", 1)]


async def test_an_error_is_stored_whatever_it_holds(server):
    await insert(server.sql, 7)
    await fail(server, 1, error="a\0b")
    assert await column(server, "last_error") == ["a\ufffdb"]


async def test_a_leased_or_failing_row_holds_back_only_its_own_execution(server):
    await insert(server.sql, 7, None, 7, None, 8)
    assert await claim(server, limit=2) == [1, 2]
    assert await claim(server) == [4, 5]
    await fail(server, 1)
    assert await claim(server) == []
    await server.sql.execute("update noetl.outbox set available_at = now() where outbox_id = 1")
    assert await claim(server) == [1, 3]


async def test_a_row_locked_by_another_transaction_is_skipped_but_not_overtaken(server):
    await insert(server.sql, 7, 7, 8)
    async with server.sql.transaction():
        await server.sql.execute("select from noetl.outbox where outbox_id = 1 for update")
        assert await claim(server, limit=1) == [3]
        assert await claim(server) == []
    assert await claim(server) == [1, 2]


async def test_a_row_that_commits_late_is_not_skipped(server, settings):
    slow = await asyncpg.connect(settings.database_url)
    async with slow.transaction():
        await insert(slow, 7)
        await insert(server.sql, 8)
        assert await claim(server) == [2]
        await server.post("internal/outbox/mark-published", outbox_ids=[2])
    await slow.close()
    assert await claim(server) == [1]


async def test_a_parked_row_blocks_nothing_and_can_be_listed_and_retried(server):
    await insert(server.sql, 7, 7)
    await claim(server, limit=1)
    await fail(server, 1, error="bad subject", park=True)
    assert await pending(server) == 1
    assert await claim(server) == [2]

    [parked] = (await server.get("internal/outbox/parked"))["rows"]
    assert (parked["outbox_id"], parked["last_error"]) == (1, "bad subject")
    assert await server.get("internal/outbox/parked", after=1) == {"rows": []}
    assert await server.post("internal/outbox/retry", outbox_ids=[1, 2]) == {"retried": 1}
    assert await claim(server) == [1]


async def test_a_claim_is_bounded_in_bytes_and_parks_what_can_never_fit(server):
    third = outbox_wire.MAX_CLAIM_BYTES // 3
    await server.sql.execute(
        """insert into noetl.outbox (execution_id, event_id, payload)
           select 7, place, to_jsonb(repeat('x', size))
           from unnest($1::int[]) with ordinality as sizes(size, place)""",
        [third, outbox_wire.MAX_CLAIM_BYTES, third, third, 1],
    )
    assert await claim(server) == [1, 3]
    assert await column(server, "status") == [
        *("IN_FLIGHT", "PARKED", "IN_FLIGHT", "PENDING", "PENDING")
    ]
    assert "too large" in (await column(server, "last_error"))[1]


async def test_competing_publishers_on_two_servers_keep_each_execution_in_order(start):
    first, second = await start(), await start()
    chance = random.Random(1)
    executions = [chance.randrange(12) for _ in range(400)]
    await insert(first.sql, *executions)
    published = []

    async def publish(server):
        while len(published) < len(executions):
            reply = await server.post(
                "internal/outbox/claim", limit=chance.randint(1, 30), wait_ms=10
            )
            refused = {chance.randrange(12)}
            await asyncio.sleep(chance.random() / 100)  # as long as a publish might take
            rows = reply["rows"]
            sent = [row["outbox_id"] for row in rows if row["execution_id"] not in refused]
            held = [row["outbox_id"] for row in rows if row["execution_id"] in refused]
            published.extend(sent)
            if sent:
                await server.post("internal/outbox/mark-published", outbox_ids=sent)
            await server.post("internal/outbox/release", outbox_ids=held)

    await asyncio.gather(*map(publish, [first, first, second, second]))
    assert sorted(published) == list(range(1, 401))
    for execution in range(12):
        own = [outbox_id for outbox_id in published if executions[outbox_id - 1] == execution]
        assert own == sorted(own)


async def test_the_count_stays_exact_through_every_kind_of_write(server):
    lines = "".join(f"{n}\t{{}}\n" for n in range(5000)).encode()
    await server.sql.copy_to_table(
        "outbox", schema_name="noetl", columns=["event_id", "payload"], source=io.BytesIO(lines)
    )
    assert await pending(server) == 5000
    await claim(server, limit=1000)
    assert await pending(server) == 4000
    for statement, expected in [
        ("update noetl.outbox set locked_at = null where outbox_id <= 10", 4010),
        ("update noetl.outbox set status = 'PENDING' where outbox_id <= 100", 4100),
        ("update noetl.outbox set available_at = 'infinity' where outbox_id > 4900", 4000),
        ("delete from noetl.outbox where outbox_id between 4001 and 4500", 3500),
    ]:
        await server.sql.execute(statement)
        assert await pending(server) == expected

    entries = "select count(*) = 1 from noetl.outbox_tally"
    await async_wait_until(lambda: server.sql.fetchval(entries), "the tally to be folded")
    assert await pending(server) == 3500
    await server.sql.execute("truncate noetl.outbox")
    await insert(server.sql, *range(1500))
    assert await pending(server) == 1500


async def test_an_application_needs_rights_on_the_outbox_alone(server):
    with pytest.raises(asyncpg.InsufficientPrivilegeError, match="outbox_tally"):
        # One transaction, so that the role goes away with it.
        async with server.sql.transaction():
            await server.sql.execute(
                """create role application;
                   grant usage on schema noetl to application;
                   grant insert on noetl.outbox to application;
                   grant usage on sequence noetl.outbox_outbox_id_seq to application;
                   set local role application"""
            )
            inserted = "insert into noetl.outbox (event_id, payload) values (1, '{}')"
            assert await server.sql.execute(inserted) == "INSERT 0 1"
            await server.sql.execute("insert into noetl.outbox_tally values (1)")


async def test_an_empty_claim_takes_no_transaction_id(server):
    await insert(server.sql, 7, 7)
    await claim(server, limit=1)
    async with server.sql.transaction():
        found = "select claimed from noetl.outbox_claim(100, '600 s', 'x', 1000000, 0)"
        assert await server.sql.fetchval(found) == 0
        assert await server.sql.fetchval("select pg_current_xact_id_if_assigned()") is None


@pytest.fixture
def attempts(monkeypatch):
    """What each try of a claim found, so that a test can tell when one has begun to wait."""
    made = []
    poll = wakeups.Wakeups.poll

    async def counting(self, topic, wait_ms, attempt):
        async def counted():
            made.append(await attempt())
            return made[-1]

        # The server's own loops wait in polls too, on other topics.
        return await poll(self, topic, wait_ms, counted if topic == "outbox" else attempt)

    monkeypatch.setattr(wakeups.Wakeups, "poll", counting)
    return made


async def test_a_notification_wakes_a_long_poll_also_after_the_listener_was_lost(
    server, attempts, monkeypatch
):
    monkeypatch.setattr(wakeups, "_POLL_SECONDS", 3600)
    lost = await async_wait_until(lambda: server.sql.fetchval(LISTENERS))
    await server.sql.execute("select pg_terminate_backend($1)", lost)
    again = f"{LISTENERS} and state = 'idle' and pid <> $1"
    await async_wait_until(lambda: server.sql.fetchval(again, lost), "listening to resume")

    waiting = asyncio.create_task(claim(server, wait_ms=30_000))
    await async_wait_until(lambda: attempts)
    await insert(server.sql, 7)
    assert await asyncio.wait_for(waiting, 20) == [1]


async def test_losing_the_listener_replaces_the_connections_that_may_be_dead_too(server):
    await pending(server)
    listener = await async_wait_until(lambda: server.sql.fetchval(LISTENERS))
    sessions = "select array_agg(pid) from pg_stat_activity where datname = current_database()"
    pooled = set(await server.sql.fetchval(sessions)) - {listener}
    await server.sql.execute("select pg_terminate_backend($1)", listener)

    async def one_was_replaced():
        await pending(server)
        return pooled - set(await server.sql.fetchval(sessions))

    await async_wait_until(one_was_replaced)


async def test_a_long_poll_finds_a_row_that_nothing_announces(server, attempts):
    await insert(server.sql, 7)
    await claim(server)
    waiting = asyncio.create_task(claim(server, wait_ms=30_000))
    await async_wait_until(lambda: len(attempts) > 1)
    await server.sql.execute(EXPIRE_LEASES)
    assert await asyncio.wait_for(waiting, 20) == [1]


async def test_a_long_poll_whose_client_has_gone_claims_nothing(server, attempts):
    body = b'{"wait_ms": 30000}'
    _, writer = await asyncio.open_connection(*server.url.removeprefix("http://").split(":"))
    writer.write(
        b"POST /api/internal/outbox/claim HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %b\r\n"
        b"Content-Length: %d\r\n\r\n%b" % (TOKEN.encode(), len(body), body)
    )
    await async_wait_until(lambda: attempts)
    writer.close()
    await async_wait_until(lambda: any(attempts), "the poll to end", timeout=20)
    await insert(server.sql, 7)
    assert await claim(server) == [1]

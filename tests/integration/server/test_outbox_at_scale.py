"""The work of a claim or a count does not grow with the table, whatever the planner believes.

Work is counted in rows and index entries read, which does not depend on the machine.
"""

from datetime import timedelta

import asyncpg
import pytest

from syspool_server import migrate
from syspool_server.database import load_queries

SQL = load_queries("outbox") | {"status": load_queries("status")["outbox"]}
LEASE = timedelta(minutes=10)
ROWS = 40_000
BOUND = 12_000  # the two spans of oldest rows, and a walk

ENTRIES_READ = """
    select sum(pg_stat_get_xact_tuples_returned(oid)) from pg_class
    where relnamespace = 'noetl'::regnamespace
"""


@pytest.fixture
async def sql(database_url):
    await migrate(database_url)
    connection = await asyncpg.connect(database_url)
    await connection.execute(load_queries("session")["set_up"])
    await connection.execute("alter table noetl.outbox set (autovacuum_enabled = off)")
    yield connection
    await connection.close()


async def fill(sql, count, execution="n", status="'PENDING'", available="now()"):
    await sql.execute(
        f"""insert into noetl.outbox (execution_id, event_id, payload, status, available_at)
            select {execution}, noetl.snowflake_id(), '{{}}', {status}, {available}
            from generate_series(1, {count}) as n"""
    )


async def cheaply(sql, query, *arguments):
    async with sql.transaction():
        before = await sql.fetchval(ENTRIES_READ)
        row = await sql.fetchrow(SQL[query], *arguments)
        assert await sql.fetchval(ENTRIES_READ) - before < BOUND, query
    return row


async def claim(sql, walk_from=0):
    return await cheaply(sql, "claim", 100, LEASE, "lease", 2**22, walk_from, None)


BACKLOGS = {
    "waiting": ({}, ROWS + 2, 100),
    "published": ({"status": "'PUBLISHED'"}, 2, 2),
    "one blocked execution": (
        {"execution": "5", "available": "case n when 1 then 'infinity' else now() end"},
        ROWS + 1,
        2,
    ),
    "all backing off": ({"available": "'infinity'"}, 2, 2),
    "all backing off, unordered": ({"execution": "null", "available": "'infinity'"}, 2, 2),
}


@pytest.mark.parametrize("backlog", BACKLOGS)
async def test_work_is_bounded_with_missing_stale_and_fresh_statistics(sql, backlog):
    shape, pending, claimable = BACKLOGS[backlog]

    async def check():
        attempt = sql.transaction()
        await attempt.start()
        assert (await cheaply(sql, "pending_count", LEASE))[0] == pending
        assert (await cheaply(sql, "status"))["pending"] >= pending
        assert (await claim(sql))["claimed"] == claimable
        await cheaply(sql, "release", [1, ROWS + 1], None)
        await cheaply(sql, "mark_published", [2, ROWS + 2])
        await cheaply(sql, "retry_parked", [3], None)
        await attempt.rollback()

    if backlog != "waiting":
        await sql.execute("vacuum analyze noetl.outbox")  # the planner learns that it is empty
    for _ in range(6):  # and plans are cached while it is
        await claim(sql)
        await cheaply(sql, "release", [1], None)
        await cheaply(sql, "mark_published", [1])
    await fill(sql, ROWS, **shape)
    await fill(sql, 2, execution="case n when 1 then 999999999 end")
    await check()
    await sql.execute("analyze noetl.outbox")
    await check()


async def test_an_old_row_behind_many_blocked_executions_gets_its_turn(sql):
    await fill(sql, 6000, available="'infinity'")
    await fill(sql, 1, execution="999999999", available="now() - interval '1 day'")
    await fill(sql, 6000)  # ready, and more recent, but each behind a row that is not

    walk_from, claimed = 0, 0
    for _ in range(7):
        walk_from, more, _ = await claim(sql, walk_from)
        claimed += more
    assert claimed == 1
    leased = "select execution_id from noetl.outbox where status = 'IN_FLIGHT'"
    assert await sql.fetchval(leased) == 999999999

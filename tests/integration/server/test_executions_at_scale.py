"""Starting, claiming and ending an execution read only its rows, however old the cached plans."""

import json
from datetime import timedelta

import asyncpg
import pytest

from syspool_server.database import load_queries

SQL = load_queries("outbox") | load_queries("executions") | load_queries("commands")
ENTRIES_READ = """
    select sum(pg_stat_get_xact_tuples_returned(oid)) from pg_class
    where relnamespace = 'noetl'::regnamespace
"""


@pytest.fixture
async def sql(installed_database_url):
    connection = await asyncpg.connect(installed_database_url)
    await connection.execute(load_queries("session")["set_up"])
    await connection.execute("set plan_cache_mode = force_generic_plan")
    yield connection
    await connection.close()


async def with_events(sql, ids, second_half, records, *arguments):
    events = json.dumps([["subject", {"execution_id": each}] for each in ids])
    statement = SQL["queueing_events"] + SQL[second_half]
    return await sql.fetch(statement, events, json.dumps(records), *arguments)


async def start(sql, ids):
    catalog_id = await sql.fetchval("select min(catalog_id) from noetl.catalog")
    texts = dict.fromkeys(("step", "tool_kind", "pool", "started_by", "namespace"), "a")
    commands = [{"execution_id": n, "command_id": n, "catalog_id": catalog_id} | texts for n in ids]
    await with_events(sql, ids, "and_create", commands, ["{}"] * len(ids))


async def entries_read_by_a_life(sql, execution_id):
    ids, record = [execution_id], {"execution_id": execution_id, "attempt": 1, "step": "a"}
    async with sql.transaction():
        before = await sql.fetchval(ENTRIES_READ)
        await start(sql, ids)
        assert await with_events(sql, ids, "and_claim", [record], timedelta(minutes=1), ids)
        assert await with_events(sql, ids, "and_note_progress", [record], [b"journal"])
        assert await sql.fetch(SQL["finish"], ids, ["COMPLETED"], ["1"], [None], [1])
        return await sql.fetchval(ENTRIES_READ) - before


@pytest.mark.parametrize("analysed", [False, True])
async def test_the_work_does_not_grow_with_the_tables(sql, analysed):
    if analysed:
        await start(sql, [2])
        await sql.execute("analyze noetl.execution, noetl.command")
    alone = await entries_read_by_a_life(sql, 1)
    await start(sql, range(10, 3000))
    assert await entries_read_by_a_life(sql, 5000) <= alone + 10

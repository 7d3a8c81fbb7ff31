"""The pool of connections: what it hands on, and what it drops."""

import asyncio
import contextlib
from urllib.parse import urlsplit

import asyncpg
import pytest

from syspool_server.database import Database
from syspool_server.errors import DatabaseUnavailable
from tests.chaos.proxy import Proxy
from tests.support.waiting import async_wait_until


async def test_a_silent_connection_is_dropped_with_no_roll_back_to_wait_for(
    database_url, monkeypatch
):
    port = urlsplit(database_url).port
    with contextlib.closing(Proxy(port)) as proxy:
        async with Database(database_url.replace(f":{port}/", f":{proxy.port}/")) as database:
            sent = []
            execute = asyncpg.Connection.execute

            async def noted(connection, query, **options):
                if not connection.is_closed():
                    sent.append(query)
                return await execute(connection, query, **options)

            async def time_out():
                async with database.transaction() as connection:
                    proxy.abandon()
                    monkeypatch.setattr(asyncpg.Connection, "execute", noted)
                    await connection.execute("select 1", timeout=0.05)

            with pytest.raises(DatabaseUnavailable):
                await time_out()
            assert sent == ["select 1"]
            assert await database.value("select 2") == 2


async def test_connections_are_shared_bounded_and_never_handed_on_in_use(database_url):
    async with Database(database_url) as database:
        backend = "select pg_backend_pid()"
        assert len(set(await asyncio.gather(*(database.value(backend) for _ in range(50))))) == 10

        async with database.connection() as connection:
            await connection.execute("begin")
            left_open = await connection.fetchval(backend)
        assert await database.value(backend) != left_open

        sleeping = asyncio.create_task(database.value("select pg_sleep(20)"))
        asleep = "select pid from pg_stat_activity where wait_event = 'PgSleep'"
        interrupted = await async_wait_until(lambda: database.value(asleep))
        sleeping.cancel()
        await asyncio.wait([sleeping])
        assert await database.value(backend) != interrupted


async def test_distrusted_connections_are_replaced_even_those_in_use(database_url):
    async with Database(database_url) as database:
        backend = "select pg_backend_pid()"
        async with database.connection() as connection:
            before = {await connection.fetchval(backend), await database.value(backend)}
            await database.distrust_connections()
        after = await asyncio.gather(database.value(backend), database.value(backend))
        assert before.isdisjoint(after)


async def test_a_failed_transaction_is_rolled_back_and_its_connection_kept(database_url):
    async with Database(database_url) as database:
        with pytest.raises(LookupError):
            async with database.transaction() as connection:
                await connection.execute("create table half_done ()")
                used = await connection.fetchval("select pg_backend_pid()")
                raise LookupError
        assert await database.value("select to_regclass('half_done')") is None
        assert await database.value("select pg_backend_pid()") == used

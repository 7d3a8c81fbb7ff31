"""The pool of connections, on a network that goes silent."""

import contextlib
from urllib.parse import urlsplit

import asyncpg
import pytest

from syspool_server.database import Database
from syspool_server.errors import DatabaseUnavailable
from tests.chaos.proxy import Proxy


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

"""The contract tests of the five routes, with NoETL in our server's place."""

import asyncpg
import httpx
import pytest

from tests.integration.server.test_route_contract import TestTheFiveRoutes
from tests.support.control_plane import ControlPlane

__all__ = ["TestTheFiveRoutes"]


@pytest.fixture
async def server(noetl):
    sql = await asyncpg.connect(noetl.cluster.database_url)
    await sql.execute("truncate noetl.outbox restart identity")
    url, headers = noetl.cluster.url, noetl.api.headers
    async with httpx.AsyncClient(
        base_url=url, headers=headers, timeout=60, trust_env=False, verify=False
    ) as http:
        yield ControlPlane(url, http, sql)
    await sql.execute("truncate noetl.outbox")
    await sql.close()

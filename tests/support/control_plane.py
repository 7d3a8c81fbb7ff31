"""A server inside the test's own event loop, on real Postgres and NATS, with no worker."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

import asyncpg
import httpx

from syspool_server import ServerSettings
from syspool_server.process import running

TOKEN = "a-token-for-tests"


def playbook(path: str = "shop/hello", greeting: str = "hello") -> str:
    return (
        "apiVersion: noetl.io/v2\n"
        "kind: Playbook\n"
        f"metadata: {{name: hello, path: {path}}}\n"
        "workflow:\n"
        "  - step: start\n"
        f"    tool: {{kind: noop, result: {{greeting: {greeting}}}}}\n"
    )


def faulty_fields(response: httpx.Response) -> list[str]:
    """The fields that a 422 names, as dotted paths."""
    assert response.status_code == 422, response.text
    return [".".join(map(str, fault["loc"])) for fault in response.json()["detail"]]


@dataclass
class ControlPlane:
    url: str
    http: httpx.AsyncClient
    sql: asyncpg.Connection

    async def get(self, route: str, **query: Any) -> Any:
        return _accepted(await self.http.get(f"/api/{route}", params=query))

    async def post(self, route: str, **body: Any) -> Any:
        return _accepted(await self.try_post(route, **body))

    async def try_post(self, route: str, **body: Any) -> httpx.Response:
        return await self.http.post(f"/api/{route}", json=body)

    async def post_raw(self, route: str, body: bytes) -> httpx.Response:
        headers = {"Content-Type": "application/json"}
        return await self.http.post(f"/api/{route}", content=body, headers=headers)


def _accepted(response: httpx.Response) -> Any:
    assert response.is_success, f"{response.status_code}: {response.text}"
    return response.json()


@asynccontextmanager
async def control_plane(settings: ServerSettings) -> AsyncIterator[ControlPlane]:
    headers = {"Authorization": f"Bearer {TOKEN}"}
    async with (
        running(settings) as url,
        httpx.AsyncClient(
            base_url=url, headers=headers, timeout=60, trust_env=False, verify=False
        ) as http,
    ):
        sql = await asyncpg.connect(settings.database_url)
        try:
            yield ControlPlane(url, http, sql)
        finally:
            sql.terminate()

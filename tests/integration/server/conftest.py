import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import nats
import pytest
from nats.aio.client import Client

from syspool_server import ServerSettings
from tests.support.control_plane import TOKEN, ControlPlane, control_plane
from tests.support.tenants import Tenants, tenants_of


@pytest.fixture
def settings(migrated_database_url: str, nats_url: str, tmp_path: Path) -> ServerSettings:
    """The only shipped playbooks are those that the test puts in `tmp_path`."""
    return ServerSettings(
        database_url=migrated_database_url,
        nats_url=nats_url,
        token=TOKEN,
        port=0,
        outbox_lease_seconds=600,
        command_lease_seconds=600,
        shipped_playbooks=tmp_path,
    )


@pytest.fixture
async def start(settings: ServerSettings) -> AsyncIterator[Callable[..., Awaitable[ControlPlane]]]:
    """Starts servers with changed settings. They stop when the test ends."""
    stop = asyncio.Event()
    holders = []

    # A server's task group must be left by the task that entered it, which pytest does not ensure.
    async def hold(changed: ServerSettings, started: asyncio.Future[ControlPlane]) -> None:
        async with control_plane(changed) as server:
            started.set_result(server)
            await stop.wait()

    async def start(**changes: Any) -> ControlPlane:
        started = asyncio.get_running_loop().create_future()
        holder = asyncio.create_task(hold(settings.model_copy(update=changes), started))
        await asyncio.wait([holder, started], return_when=asyncio.FIRST_COMPLETED)
        if holder.done():
            holder.result()
        holders.append(holder)
        return started.result()

    yield start
    stop.set()
    await asyncio.gather(*holders)


@pytest.fixture
async def server(start: Callable[..., Awaitable[ControlPlane]]) -> ControlPlane:
    return await start()


@pytest.fixture
async def tenants(server: ControlPlane, nats_url: str) -> AsyncIterator[Tenants]:
    async with tenants_of(server, nats_url) as tenants:
        yield tenants


@pytest.fixture
async def broker(nats_url: str) -> AsyncIterator[Client]:
    async def ignore(error: Exception) -> None:
        """Tests stop the broker on purpose."""

    client = await nats.connect(
        nats_url, max_reconnect_attempts=-1, reconnect_time_wait=0.05, error_cb=ignore
    )
    yield client
    await client.close()

"""Tenants of an in-process server. Their requests are decided by the real lane and playbooks.

async def test_something(server, tenants):
    acme = await tenants.create("acme")  # a ControlPlane, like `server`
    await acme.post("catalog/register", content=playbook("acme/hello"))
"""

import asyncio
import dataclasses
import json
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

import httpx

from syspool_protocol import wire
from syspool_protocol.access_wire import TENANT_HEADER
from syspool_worker import Host, Module, Policy, control_plane
from syspool_worker.catalog import ModuleCache
from syspool_worker.decision_lane import DecisionLane
from syspool_worker.health import Health
from syspool_worker.metrics import Metrics
from tests.support.control_plane import TOKEN, ControlPlane
from tests.support.waiting import async_wait_until

SYSTEM = Path(__file__).parents[2] / "playbooks" / "system"

_loaded: dict[str, Module] = {}


def override(path: str, code: str, **metadata: Any) -> str:
    """A playbook of one python step, whose code finds the server's facts in `facts`."""
    tool = {"kind": "python", "input": {"facts": "{{ workload }}"}, "code": code}
    return playbook_of(path, tool, **metadata)


def playbook_of(path: str, tool: object, **metadata: Any) -> str:
    return json.dumps(
        {
            "apiVersion": "noetl.io/v2",
            "kind": "Playbook",
            "metadata": {"name": "test", "path": path, **metadata},
            "workflow": [{"step": "start", "tool": tool}],
        }
    )


def refusal_of(response: httpx.Response, status: int = 403) -> str:
    assert response.status_code == status, response.text
    return wire.describe_refusal(response.content)


class _SharedModules(ModuleCache):
    """Every test's server has the same three modules, and loading them is most of its time."""

    async def get(self, ref: wire.ModuleRef) -> Module:
        if ref.digest not in _loaded:
            _loaded[ref.digest] = await super().get(ref)
        return _loaded[ref.digest]


class Tenants:
    """Use it through `tenants_of`, or the `tenants` fixture."""

    def __init__(self, server: ControlPlane, nats_url: str, resources: AsyncExitStack) -> None:
        self.metrics = Metrics()
        self._server = server
        self._nats_url = nats_url
        self._resources = resources
        self._lane = AsyncExitStack()

    async def create(self, tenant: str, **fields: Any) -> ControlPlane:
        """The server, as a new token of this tenant sees it."""
        return self.bearing((await self._server.post("tokens", tenant=tenant, **fields))["token"])

    def bearing(
        self, token: str, tenant: str | None = None, server: ControlPlane | None = None
    ) -> ControlPlane:
        """The server, or another replica, as seen with any token and `X-Syspool-Tenant`."""
        server = server or self._server
        headers = {"Authorization": f"Bearer {token}"} | ({TENANT_HEADER: tenant} if tenant else {})
        http = httpx.AsyncClient(
            base_url=server.url, headers=headers, timeout=60, trust_env=False, verify=False
        )
        self._resources.push_async_callback(http.aclose)
        return dataclasses.replace(server, http=http)

    @property
    def decisions_run(self) -> int:
        name = "syspool_worker_execution_seconds_count"
        labels = [{"kind": "decision", "outcome": outcome} for outcome in ("completed", "failed")]
        return int(sum(self.metrics.registry.get_sample_value(name, each) or 0 for each in labels))

    async def start_lane(self, policy: Policy | None = None) -> None:
        """In place of the one that runs, if any."""
        await self.stop_lane()
        api = control_plane.ControlPlane(self._server.url, TOKEN)
        self._lane.push_async_callback(api.close)
        modules = _SharedModules(api)
        policy = policy or Policy.from_env({}, server_url=self._server.url)
        host = Host(policy, resolver=modules, nats_url=self._nats_url)
        await self._lane.enter_async_context(host)
        broker, health, stopping = host.brokers.own, Health(), asyncio.Event()
        lane = DecisionLane(broker, modules, host, health, self.metrics, stopping)
        running = asyncio.create_task(lane.run())
        self._lane.push_async_callback(asyncio.wait_for, running, 60)
        self._lane.callback(stopping.set)
        await async_wait_until(lambda: "decisions" not in health.problems, "the decision lane")

    async def stop_lane(self) -> None:
        await self._lane.aclose()


@asynccontextmanager
async def tenants_of(server: ControlPlane, nats_url: str) -> AsyncIterator[Tenants]:
    """Register the three playbooks that decide, unless the server has them, and run a lane."""
    for name in ("auth", "rbac", "dispatch"):
        await server.post("catalog/register", content=(SYSTEM / f"{name}.yaml").read_text())
    async with AsyncExitStack() as resources:
        tenants = Tenants(server, nats_url, resources)
        resources.push_async_callback(tenants.stop_lane)
        await tenants.start_lane()
        yield tenants

"""One server and one host for a module's tests, which deliver the flow playbooks by hand.

No worker takes commands, so a test decides when an execution runs, how often, and where it stalls.
"""

import asyncio
import contextvars
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import nats
import pytest_asyncio
from nats.aio.client import Client

from syspool_protocol import wire
from syspool_protocol.abi import Job
from syspool_protocol.jetstream_queues import JetStreamQueues
from syspool_server import ServerSettings
from syspool_worker import Host, Policy, RunResult
from syspool_worker import control_plane as worker_side
from syspool_worker.catalog import ModuleCache
from syspool_worker.metrics import Metrics
from syspool_worker.processors import Processors
from tests.support.control_plane import TOKEN, ControlPlane, control_plane
from tests.support.flows import playbook, queue_id, queue_streams
from tests.support.servers import NatsServer

# It hears of each effect before it is performed, and may wait or raise.
Watcher = Callable[[str], Awaitable[None]]

_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)


class Stall:
    """Holds up an execution from one of its effects on: the nth, or the first with that name."""

    def __init__(self, at: int | str) -> None:
        self._at = at
        self._seen = 0
        self.reached = asyncio.Event()
        self.resume = asyncio.Event()

    async def __call__(self, effect: str) -> None:
        if self._at in (self._seen, effect):
            self.reached.set()
        self._seen += 1
        if self.reached.is_set():
            await self.resume.wait()


class Order:
    """An execution of a flow playbook, which has not been delivered yet."""

    def __init__(self, rig: "Rig", path: str, payload: dict[str, Any], execution_id: str) -> None:
        self._rig = rig
        self._path = path
        self._payload = payload
        self._id = execution_id

    async def deliver(self, watcher: Watcher | None = None) -> RunResult:
        entry = await self._rig.server.post("catalog/resource", path=self._path)
        module = await self._rig.modules.get(wire.ModuleRef(**entry))
        payload, job = json.dumps(self._payload).encode(), Job(execution_id=self._id)
        token = _watcher.set(watcher)
        try:
            return await self._rig.host.execute(module, payload, job)
        finally:
            _watcher.reset(token)

    async def deliver_until(self, at: int | str) -> "Stalled | None":
        """None if it ended before it got there."""
        stall = Stall(at)
        task = asyncio.create_task(self.deliver(stall))
        reached = asyncio.create_task(stall.reached.wait())
        await asyncio.wait([task, reached], return_when=asyncio.FIRST_COMPLETED)
        reached.cancel()
        if task.done():
            assert task.result().ok, task.result().error
            return None
        return Stalled(stall, task)

    async def end(self) -> None:
        await self._rig.server.post(f"executions/{self._id}/cancel")


class Stalled:
    def __init__(self, stall: Stall, task: asyncio.Task[RunResult]) -> None:
        self._stall = stall
        self._task = task

    async def resume(self) -> RunResult:
        self._stall.resume.set()
        return await self._task

    async def kill(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])


class Rig:
    def __init__(
        self, server: ControlPlane, broker: Client, nats_server: NatsServer, stack: AsyncExitStack
    ) -> None:
        self.server = server
        self.broker = broker
        self.nats_server = nats_server
        self.backend = JetStreamQueues(broker)
        self.api = worker_side.ControlPlane(server.url, TOKEN)
        self.modules = ModuleCache(self.api)
        environ = {
            "NOETL_INTERNAL_API_TOKEN": TOKEN,
            "NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN",
        }
        policy = Policy.from_env(environ, server_url=server.url)
        self.host = Host(policy, resolver=self.modules, nats_url=nats_server.url)
        stack.push_async_callback(self.api.close)
        stack.push_async_exit(self.host)
        _watch(self.host.http, lambda request: request.url.rpartition("/")[2])
        _watch(self.host.queue, lambda request: request.operation)

    async def put(self, workspace: str, blueprint: object, name: str = "plan") -> None:
        """Unchecked, as a seed would."""
        values = {"flow-blueprint": {name: blueprint}}
        await self.server.post("config/put", workspace=workspace, values=values)

    async def register(self, path: str, tool: str) -> None:
        await self.server.post("catalog/register", content=playbook(path, tool))

    async def order(self, verb: str, workspace: str = "", flow_id: str = "", **more: Any) -> Order:
        path = f"system/flow/{verb}"
        payload = {"workspace": workspace, "flow_id": flow_id, "blueprint": "plan", **more}
        started = await self.server.post("execute", path=path, payload=payload)
        return Order(self, path, payload, started["execution_id"])

    async def attempt(self, verb: str, *names: str, **more: Any) -> RunResult:
        order = await self.order(verb, *names, **more)
        ended = await order.deliver()
        await order.end()
        return ended

    async def run(self, verb: str, *names: str, **more: Any) -> Any:
        ended = await self.attempt(verb, *names, **more)
        assert ended.ok, ended.error
        return json.loads(ended.result)

    async def queues(self) -> list[str]:
        return sorted(map(queue_id, await queue_streams(self.broker)))

    async def subscriptions(self) -> int:
        return sum(each["state"]["consumer_count"] for each in await queue_streams(self.broker))

    async def flows(self) -> dict[str, str]:
        listed = (await self.server.post("flows/list"))["flows"]
        return {f"{flow['workspace']}/{flow['flow_id']}": flow["status"] for flow in listed}

    async def config(self, workspace: str) -> dict[str, Any]:
        """The flows' records and their processors' entries."""
        entries = (await self.server.post("config/get", workspace=workspace))["entries"]
        return {
            f"{entry['type']}/{entry['key']}": entry["value"]
            for entry in entries
            if entry["type"] not in ("flow-blueprint", "parameter-type")
        }

    @asynccontextmanager
    async def worker(self) -> AsyncIterator[Metrics]:
        """The processors of one worker of the shared pool."""
        stopping, metrics, broker = asyncio.Event(), Metrics(), self.host.brokers.own
        processors = Processors(
            "shared", self.api, self.modules, self.host, broker, metrics, stopping
        )
        running = asyncio.create_task(processors.run())
        try:
            yield metrics
        finally:
            stopping.set()
            await running

    async def clear(self) -> None:
        await self.server.sql.execute(
            "delete from noetl.flow; delete from noetl.flow_hold; delete from noetl.config"
        )
        for stream in await queue_streams(self.broker):
            await self.broker.jetstream().delete_stream(stream["config"]["name"])


def _watch(capability: Any, name_of: Callable[[Any], str]) -> None:
    perform = capability.perform

    async def watched(request: Any, *rest: Any, **named: Any) -> Any:
        if watcher := _watcher.get():
            await watcher(name_of(request))
        return await perform(request, *rest, **named)

    capability.perform = watched


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_rig(postgres, installed_template, tmp_path_factory) -> AsyncIterator[Rig]:
    nats_server = NatsServer(tmp_path_factory.mktemp("nats"))
    nats_server.start()
    database_url = postgres.url(postgres.create_database(installed_template))
    settings = ServerSettings(
        database_url=database_url, nats_url=nats_server.url, token=TOKEN, port=0
    )
    ready: asyncio.Future[Rig] = asyncio.get_running_loop().create_future()
    done = asyncio.Event()

    async def ignore(error: Exception) -> None:
        """Tests stop the broker on purpose."""

    # A server's task group must be left by the task that entered it, which pytest does not ensure.
    async def hold() -> None:
        async with AsyncExitStack() as stack:
            server = await stack.enter_async_context(control_plane(settings))
            broker = await nats.connect(
                nats_server.url,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.05,
                error_cb=ignore,
            )
            stack.push_async_callback(broker.close)
            ready.set_result(Rig(server, broker, nats_server, stack))
            await done.wait()

    holder = asyncio.create_task(hold())
    try:
        await asyncio.wait([holder, ready], return_when=asyncio.FIRST_COMPLETED)
        if not holder.done():
            yield ready.result()
        done.set()
        await holder
    finally:
        nats_server.kill()


@pytest_asyncio.fixture(loop_scope="module")
async def rig(shared_rig: Rig) -> Rig:
    """With no flow, queue or config."""
    await shared_rig.clear()
    return shared_rig

import asyncio
from types import SimpleNamespace

from syspool_protocol import wire
from syspool_protocol.abi import Capability
from syspool_protocol.errors import InvalidModule
from syspool_protocol.wire import ModuleRef
from syspool_worker import Host, Module, Policy, RunResult, residents
from syspool_worker.catalog import Head, Heads
from syspool_worker.health import Health
from syspool_worker.metrics import Metrics
from tests.support.waiting import async_wait_until
from tests.support.wat import asking, frame, wat_module

PATH = "tests/wat"


def head(version, wasm):
    return Head(ModuleRef(catalog_id=version, path=PATH, version=version, digest=""), Module(wasm))


class SlowCatalog:
    """The server and the module cache. Version 2 loads until told to, and then is invalid."""

    def __init__(self):
        self.first = head(1, wat_module())
        self.latest = self.first.ref
        self.loading, self.finish = asyncio.Event(), asyncio.Event()

    @property
    def dialect(self):
        return self

    async def identify(self):
        pass

    async def heads(self, _):
        return wire.Heads(heads=[self.latest], shard_count=1)

    async def get(self, ref):
        if ref.version == 1:
            return self.first.module
        self.loading.set()
        await self.finish.wait()
        raise InvalidModule("it is corrupt")


async def test_a_version_rests_while_the_next_loads_and_runs_on_if_that_fails(monkeypatch):
    monkeypatch.setattr(residents, "IDLE_PERIOD_SECONDS", 0.001)
    catalog, metrics, stopping = SlowCatalog(), Metrics(), asyncio.Event()
    heads = Heads(catalog, catalog, [PATH], Health())
    started_while_loading = []

    async def execute(*_, **__):
        started_while_loading.append(catalog.loading.is_set() and not catalog.finish.is_set())
        return RunResult()

    async def more_passes():
        before = len(started_while_loading)
        await async_wait_until(lambda: len(started_while_loading) > before + 5)

    host = SimpleNamespace(policy=Policy(), execute=execute)
    resident = residents.Resident(PATH, host, SimpleNamespace(is_up=True), heads, metrics, stopping)
    tasks = [asyncio.create_task(heads.follow()), asyncio.create_task(resident.run())]
    await more_passes()
    catalog.latest = catalog.latest.model_copy(update={"version": 2})
    heads.refresh_soon()
    await catalog.loading.wait()
    asyncio.get_running_loop().call_later(0.05, catalog.finish.set)  # a load of 50 idle periods
    await catalog.finish.wait()
    await more_passes()
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert not any(started_while_loading)


async def test_a_version_that_never_ends_its_pass_is_still_replaced(monkeypatch):
    monkeypatch.setattr(residents, "REPLACED_GRACE_SECONDS", 0.05)
    stuck = head(1, asking(Capability.TIMER, frame(1, b'{"seconds": 900}')))
    heads = SimpleNamespace(latest={PATH: stuck}, loading=None, shard_count=1)
    heads.changed = asyncio.Event()
    metrics, stopping = Metrics(), asyncio.Event()

    def running(version):
        gauge = "syspool_worker_resident_version"
        return lambda: metrics.registry.get_sample_value(gauge, {"path": PATH}) == version

    async with Host(Policy()) as host:
        broker = SimpleNamespace(is_up=True)
        resident = residents.Resident(PATH, host, broker, heads, metrics, stopping)
        task = asyncio.create_task(resident.run())
        await async_wait_until(running(1))
        heads.latest[PATH] = head(2, wat_module())
        changed, heads.changed = heads.changed, asyncio.Event()
        changed.set()
        await async_wait_until(running(2))
        stopping.set()
        await task
    failed = {"kind": "resident", "outcome": "failed"}
    assert metrics.registry.get_sample_value("syspool_worker_execution_seconds_count", failed) == 1

import asyncio
from types import SimpleNamespace

from syspool_protocol.abi import Capability
from syspool_protocol.wire import ModuleRef
from syspool_worker import Host, Module, Policy, residents
from syspool_worker.catalog import Head
from syspool_worker.metrics import Metrics
from tests.support.waiting import async_wait_until
from tests.support.wat import asking, frame, wat_module

PATH = "tests/wat"


def head(version, wasm):
    return Head(ModuleRef(catalog_id=version, path=PATH, version=version, digest=""), Module(wasm))


async def test_a_version_that_never_ends_its_pass_is_still_replaced(monkeypatch):
    monkeypatch.setattr(residents, "REPLACED_GRACE_SECONDS", 0.05)
    stuck = head(1, asking(Capability.TIMER, frame(1, b'{"seconds": 900}')))
    heads = SimpleNamespace(latest={PATH: stuck}, shard_count=1, changed=asyncio.Event())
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

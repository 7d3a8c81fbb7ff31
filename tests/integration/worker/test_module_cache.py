import asyncio
import threading
from functools import partial

import pytest

from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import digest
from syspool_protocol.wire import Heads, ModuleRef, encode
from syspool_worker import catalog, load_cache
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerUnavailable
from syspool_worker.health import Health
from tests.support.recording_site import RecordingSite, Reply
from tests.support.wat import wat_module

WASM = wat_module()


def ref(version=1, **changes):
    fields = {"catalog_id": version, "path": "tests/wat", "digest": digest(WASM), **changes}
    return ModuleRef(version=version, **fields)


@pytest.fixture
def site():
    with RecordingSite() as site:
        site.fallback = lambda _: Reply(WASM)
        yield site


@pytest.fixture
async def cache(site):
    server = ControlPlane(site.url, "token")
    yield catalog.ModuleCache(server)
    await server.close()


async def test_callers_share_one_load(cache, site):
    modules = [*await asyncio.gather(*(cache.get(ref()) for _ in range(5))), await cache.get(ref())]
    assert len(set(modules)) == len(site.received) == 1


async def test_superseded_and_least_used_modules_are_dropped(cache, site, monkeypatch):
    monkeypatch.setattr(load_cache, "CACHED_MODULES", 2)
    for version in (1, 3, 1, 3, 2, 3, 1):
        await cache.get(ref(version))
    assert [request.target.split("/")[-2] for request in site.received] == list("13121")


async def test_a_failed_load_is_tried_again(cache, site):
    site.routes["/api/internal/catalog/1/module"] = Reply(status=503)
    with pytest.raises(ServerUnavailable):
        await cache.get(ref())
    site.routes.clear()
    assert (await cache.get(ref())).manifest.path == "tests/wat"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"digest": "0" * 64}, "does not match its digest"), ({"path": "system/x"}, "calls itself")],
)
async def test_a_module_must_be_the_one_that_was_named(cache, change, message):
    with pytest.raises(InvalidModule, match=message):
        await cache.get(ref(**change))


async def test_a_namespace_with_many_modules_evicts_only_its_own(monkeypatch):
    monkeypatch.setattr(load_cache, "CACHED_MODULES", 3)
    cache, loaded = load_cache.LoadCache(), []
    kept = ["system/a", "system/b", "system/c", "quiet/a"]
    paths = [*kept, *(f"noisy/{number}" for number in range(20))]

    async def load(path):
        loaded.append(path)

    for path in paths + kept:
        await cache.get(load_cache.Key(path, 1, ""), partial(load, path))
    assert loaded == paths


async def test_a_tenants_slow_compilations_hold_up_nobody_else():
    release = threading.Event()
    slow = [asyncio.create_task(compile_in_turn("noisy", release.wait)) for _ in range(50)]
    await asyncio.sleep(0)  # they are all in line now
    try:
        async with asyncio.timeout(60):
            assert [await compile_in_turn(owner, int) for owner in (None, "quiet")] == [0, 0]
    finally:
        release.set()
    await asyncio.gather(*slow)


async def test_a_resident_that_is_removed_from_the_catalog_is_let_go(cache, site):
    server = ControlPlane(site.url, "token")
    heads = catalog.Heads(server, cache, ["tests/wat"], Health())
    following, known = asyncio.create_task(heads.follow()), []
    for refs in ([ref()], []):
        changed = heads.changed
        site.routes["/api/internal/catalog/heads"] = Reply(encode(Heads(heads=refs, shard_count=1)))
        await heads.refresh_soon().wait()
        known.append((list(heads.latest), changed.is_set()))
    following.cancel()
    await server.close()
    assert known == [(["tests/wat"], True), ([], True)]

"""`system/dispatch` picking the pool of a tenant's command."""

import json

import pytest

from syspool_server import ServerSettings
from syspool_server.errors import StartupError
from tests.support.control_plane import playbook
from tests.support.tenants import override, playbook_of, refusal_of
from tests.support.waiting import async_wait_until

NOOP = {"kind": "noop"}


@pytest.fixture
def settings(settings):
    return ServerSettings(**dict(settings) | {"extra_pools": "gpu, fast:acme"})


async def pool_of(caller, path):
    started = await caller.post("execute", path=path)
    query = "select pool from noetl.command where execution_id = $1"
    return await caller.sql.fetchval(query, int(started["execution_id"]))


async def test_a_playbook_runs_on_the_shared_pool_unless_it_asks_for_another(server, tenants):
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    await acme.post("catalog/register", content=playbook("acme/plain"))
    await acme.post("catalog/register", content=playbook_of("acme/job", NOOP, pool="fast"))
    assert await pool_of(acme, "acme/plain") == "shared"
    assert await pool_of(acme, "acme/job") == "fast"

    await globex.post("catalog/register", content=playbook_of("globex/job", NOOP, pool="fast"))
    assert refusal_of(await globex.try_post("execute", path="globex/job")) == (
        "starting globex/job is refused: system/dispatch chose the pool 'fast', "
        "but the pools that run globex's playbooks are shared, gpu"
    )


async def test_an_override_routes_its_own_tenants_commands_only(server, tenants):
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    code = "return {'pool': 'gpu' if 'http' in facts['capabilities'] else 'shared'}"
    await acme.post("catalog/register", content=override("acme/system/dispatch", code))
    fetch = {"kind": "http", "url": "http://service.example"}
    await acme.post("catalog/register", content=playbook_of("acme/fetch", fetch))
    await acme.post("catalog/register", content=playbook("acme/plain"))
    await globex.post("catalog/register", content=playbook_of("globex/fetch", fetch))

    assert await pool_of(acme, "acme/fetch") == "gpu"
    assert await pool_of(acme, "acme/plain") == "shared"
    assert await pool_of(globex, "globex/fetch") == "shared"
    for path in ("system/auth", "system/dispatch", "acme/system/dispatch"):
        assert await pool_of(acme, path) == "system"
    await tenants.stop_lane()
    assert await pool_of(server, "acme/fetch") == "shared"  # the operator asks no playbook


async def test_a_bad_choice_is_refused_and_strands_no_command(server, tenants):
    acme = await tenants.create("acme")
    echo = override("acme/system/dispatch", "return facts['metadata']['answer']")
    await acme.post("catalog/register", content=echo)
    for answer, reason in [
        ({"pool": "system"}, "chose the pool 'system'"),
        ({"pool": "nowhere"}, "chose the pool 'nowhere'"),
        ({"pool": "shared.>"}, "chose the pool 'shared.>'"),
        ({"pool": ["shared"]}, "result.pool: "),
        ({}, "names no pool"),
        ({"allow": False, "reason": "not on Fridays"}, "not on Fridays"),
    ]:
        await acme.post("catalog/register", content=playbook_of("acme/job", NOOP, answer=answer))
        assert reason in refusal_of(await acme.try_post("execute", path="acme/job"))
    assert await server.sql.fetchval("select count(*) from noetl.execution") == 0


async def test_metadata_too_large_for_a_message_does_not_stop_a_playbook(tenants):
    acme = await tenants.create("acme")
    content = playbook_of("acme/job", NOOP, description="x" * 2**21, pool="gpu")
    await acme.post("catalog/register", content=content)
    assert await pool_of(acme, "acme/job") == "gpu"


async def test_an_extra_pool_has_a_consumer_and_a_lost_notification_is_sent_again(
    server, tenants, broker
):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=playbook_of("acme/job", NOOP, pool="gpu"))
    started = await acme.post("execute", path="acme/job")
    jetstream = broker.jetstream()
    await jetstream.purge_stream("NOETL_COMMANDS")
    await server.sql.execute("update noetl.command set notified_at = now() - interval '1 minute'")

    async def waiting():
        info = await jetstream.consumer_info("NOETL_COMMANDS", "noetl_worker_pool_gpu")
        return info.num_pending

    await async_wait_until(waiting)
    message = await jetstream.get_last_msg("NOETL_COMMANDS", "noetl.commands.gpu.>")
    assert str(json.loads(message.data)["execution_id"]) == started["execution_id"]


@pytest.mark.parametrize("pools", ["system", "a.b", "gpu:", "gpu:System", ":acme"])
def test_a_faulty_list_of_pools_stops_the_start(monkeypatch, pools):
    monkeypatch.setenv("SYSPOOL_EXTRA_POOLS", pools)
    with pytest.raises(StartupError, match=r"^SYSPOOL_EXTRA_POOLS: "):
        ServerSettings.from_env(database_url="postgresql://")

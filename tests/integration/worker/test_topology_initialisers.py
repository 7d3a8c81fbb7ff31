"""`pulsar_topology` against a double of Pulsar, and `nats_topology` against NATS."""

import json
from functools import cache
from pathlib import Path

import nats
import pytest

from syspool import compile_playbook
from syspool_server import ServerSettings
from syspool_worker import Host, Module, Policy
from tests.support.control_plane import TOKEN, control_plane
from tests.support.pulsar_admin import PulsarAdmin
from tests.support.recording_site import Reply
from tests.support.servers import NatsServer

FOLDER = Path(__file__).parents[3] / "playbooks" / "system" / "bootstrap"
RETENTION = {"retentionTimeInMinutes": 3, "retentionSizeInMB": -1}
NAMESPACES = {
    "tg/flow": {},
    "tg/request": {},
    "tg/response": {"retention_policies": RETENTION, "subscription_expiration_time_minutes": 30},
    "tg/notify": {"retention_policies": RETENTION, "subscription_expiration_time_minutes": 5},
}


@cache
def shipped(name):
    return Module(compile_playbook((FOLDER / f"{name}.yaml").read_bytes()).wasm)


@pytest.fixture
def pulsar():
    with PulsarAdmin() as double:
        yield double


async def set_up(pulsar):
    async with Host(Policy.from_env({}, allow_http=[pulsar.url])) as host:
        payload = json.dumps({"admin_url": f"{pulsar.url}/"}).encode()
        return await host.execute(shipped("pulsar_topology"), payload)


async def test_pulsar_gets_a_tenant_and_four_namespaces_once(pulsar):
    assert (await set_up(pulsar)).error is None
    assert pulsar.tenants == {"tg": {"adminRoles": [], "allowedClusters": ["east", "west"]}}
    assert pulsar.namespaces == NAMESPACES
    pulsar.received.clear()
    assert (await set_up(pulsar)).error is None
    assert {request.method for request in pulsar.received} == {"GET"}


async def test_a_run_that_failed_half_way_is_completed_by_the_next(pulsar):
    pulsar.routes["/admin/v2/namespaces/tg/response"] = Reply(status=500)
    assert "500" in (await set_up(pulsar)).error
    assert list(pulsar.namespaces) == ["tg/flow", "tg/request"]
    pulsar.routes.clear()
    pulsar.namespaces["tg/flow"] = tuned = {"retention_policies": RETENTION}
    assert (await set_up(pulsar)).error is None
    assert pulsar.namespaces == NAMESPACES | {"tg/flow": tuned}


async def test_what_another_creates_meanwhile_is_no_failure(pulsar):
    answer = pulsar.fallback

    def overtaken(request):
        if request.method == "PUT":
            answer(request)
        return answer(request)

    pulsar.fallback = overtaken
    assert (await set_up(pulsar)).error is None
    assert pulsar.namespaces == NAMESPACES


async def test_an_empty_broker_gets_what_the_server_would_give_it(
    database_url, nats_url, jetstream, tmp_path
):
    """The server has a broker of its own, or it would be there first."""
    servers_own = NatsServer(tmp_path)
    servers_own.start()
    settings = ServerSettings(
        database_url=database_url,
        nats_url=servers_own.url,
        token=TOKEN,
        port=0,
        projector_shards=2,
        shipped_playbooks=tmp_path,
    )
    token = "NOETL_INTERNAL_API_TOKEN"
    try:
        async with control_plane(settings) as server:
            policy = Policy.from_env(
                {token: TOKEN, "NOETL_KEYCHAIN_ENV_VARS": token}, server_url=server.url
            )
            async with Host(policy, nats_url=nats_url) as host:

                async def run():
                    ended = await host.execute(shipped("nats_topology"))
                    return ended.error or json.loads(ended.result)

                assert (await run())["created"] > 0
                assert await run() == {"created": 0}
                async with await nats.connect(servers_own.url) as client:
                    assert await topology_of(jetstream) == await topology_of(client.jetstream())

                await jetstream.delete_stream("PROVISIONING_DAG")
                await jetstream.add_stream(name="OWN", subjects=["provisioning.>"])
                assert await run() == {"created": 0}
                await jetstream.delete_stream("NOETL_EVENTS")
                await jetstream.add_stream(name="GREEDY", subjects=["noetl.events.>"])
                assert "SUBJECTS_TAKEN" in await run()
    finally:
        servers_own.kill()


async def topology_of(jetstream):
    return [
        (
            stream.config,
            [each.config for each in await jetstream.consumers_info(stream.config.name)],
        )
        for stream in await jetstream.streams_info()
    ]

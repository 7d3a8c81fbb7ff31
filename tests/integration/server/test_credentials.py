"""OAuth2 tokens, shared by several hosts through a real server. The provider is a double."""

import asyncio
import base64
import contextlib
import functools
import json
import time
from pathlib import Path

import pytest

from syspool_compiler import compile_playbook
from syspool_worker import Host, Module, Policy, oauth_tokens
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerUnavailable
from tests.support.control_plane import TOKEN, faulty_fields
from tests.support.playbook_text import one_step
from tests.support.recording_site import Reply
from tests.support.token_provider import VARIABLES, TokenProvider
from tests.support.waiting import async_wait_until

ROTATE = (Path(__file__).parents[3] / "playbooks/system/credential_rotate.yaml").read_text()
FETCH = one_step(
    "acme/fetch", "{kind: http, url: '{{ workload.url }}', auth: '{{ workload.alias }}'}"
)


@functools.cache
def loaded(source: str) -> Module:
    return Module(compile_playbook(source).wasm)


class Replica:
    def __init__(self, host: Host, provider: TokenProvider, link: ControlPlane | None) -> None:
        self.host, self.provider, self.link = host, provider, link

    async def fetch(self, route="/api", alias="CRM"):
        payload = {"url": self.provider.url + route, "alias": alias}
        return await self.host.execute(loaded(FETCH), json.dumps(payload).encode())

    async def rotate(self, **workload):
        return await self.host.execute(loaded(ROTATE), json.dumps(workload).encode())


@pytest.fixture
def provider(monkeypatch):
    monkeypatch.setattr(oauth_tokens, "_PAUSE_AFTER_FAILURE_SECONDS", 0)
    with TokenProvider() as provider:
        yield provider


@pytest.fixture
async def replica(provider, tmp_path_factory):
    async with contextlib.AsyncExitStack() as stack:

        async def make(server, policy=None, **variables):
            file = tmp_path_factory.mktemp("policy") / "policy.yml"
            file.write_text(policy or provider.policy())
            link = server and ControlPlane(server.url, TOKEN)
            if link:
                stack.push_async_callback(link.close)
            host = Host(Policy(VARIABLES | variables, file=file), server=link)
            return Replica(await stack.enter_async_context(host), provider, link)

        yield make


async def is_due(server) -> bool:
    return await server.sql.fetchval("select noetl.credentials_due()")


async def test_first_use_fetches_one_token_and_a_renewal_reaches_all(server, replica, provider):
    first, second = await replica(server), await replica(server)
    runs = await asyncio.gather(*(each.fetch() for each in (first, second) * 3))
    assert {json.loads(run.result)["data"]["you_sent"] for run in runs} == {"[secret]"}
    assert len(provider.issued) == 1
    assert await is_due(server)

    early = json.loads((await first.rotate()).result)
    assert early["renewed"] == []
    assert 3000 < early["due_in"]["acme/CRM"] <= 3300
    assert not await is_due(server)

    late = await first.rotate(margin_seconds=3600, margin_share=1)
    assert json.loads(late.result)["renewed"] == ["acme/CRM"]
    for each in (first, second, await replica(server)):
        assert (await each.fetch()).ok
    old, new = provider.issued
    assert provider.used() == [old] * 6 + [new] * 3


async def test_a_refresh_token_is_spent_once_and_its_successor_is_kept(server, replica, provider):
    policy = provider.policy(refresh=True, client_auth="body", scope="a b")
    replicas = [await replica(server, policy) for _ in range(3)]
    provider.open.clear()
    racing = asyncio.gather(*(each.rotate() for each in replicas), replicas[0].fetch())
    await async_wait_until(lambda: provider.hits("/token"))
    provider.open.set()
    assert all(run.ok for run in await racing)
    assert len(provider.hits("/token")) == 1
    assert b"scope=a+b" in provider.received[0].body

    assert (await (await replica(server, policy)).rotate(force=True)).ok
    assert len(provider.hits("/token")) == len(provider.issued) == 2
    sealed = await server.sql.fetchval("select sealed from noetl.credential")
    assert not any(each.encode() in base64.b64decode(sealed) for each in provider.secrets())


async def test_a_cancelled_execution_loses_no_refresh_token(server, replica, provider):
    policy = provider.policy(refresh=True)
    provider.open.clear()
    running = asyncio.create_task((await replica(server, policy)).fetch())
    await async_wait_until(lambda: provider.hits("/token"))
    running.cancel()
    await asyncio.wait([running])
    provider.open.set()
    assert (await (await replica(server, policy)).fetch()).ok
    assert len(provider.hits("/token")) == 1


async def test_a_failing_provider_leaves_the_old_token_in_use_and_due(server, replica, provider):
    worker = await replica(server, provider.policy(refresh=True))
    await worker.rotate()
    provider.is_down = True
    error = (await worker.rotate(force=True)).error
    assert f"acme/CRM: no token for crm from {provider.url}: it answered 503" in error
    assert not any(secret in error for secret in provider.secrets())
    assert await is_due(server)
    assert (await worker.fetch()).ok
    provider.is_down = False
    assert (await worker.rotate(force=True)).ok
    assert (len(provider.issued), await is_due(server)) == (2, False)


async def test_use_outlasts_the_server_and_the_token(server, replica, provider, monkeypatch):
    worker = await replica(server)
    await worker.fetch()

    async def away(*_):
        raise ServerUnavailable("away")

    with monkeypatch.context() as patch:
        patch.setattr(worker.link, "post", away)
        assert (await worker.fetch()).ok
    assert len(provider.issued) == 1
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 4000)
    assert (await worker.fetch()).ok
    assert len(provider.issued) == 2


async def test_a_dead_holders_lease_lapses_and_a_forged_row_is_replaced(server, replica, provider):
    worker = await replica(server)
    await worker.fetch()
    await server.sql.execute(
        "update noetl.credential "
        "set sealed = 'AAAA', holder = 'dead', held_until = now() + interval '0.3 s'"
    )
    assert (await worker.fetch()).ok
    assert len(provider.issued) == 2


async def test_a_token_that_another_replica_sent_is_masked(server, replica, provider):
    await (await replica(server)).fetch()
    provider.routes["/history"] = Reply(json.dumps(provider.used()).encode())
    ended = await (await replica(server)).fetch("/history", alias=None)
    assert json.loads(ended.result)["data"] == ["[secret]"]


async def test_with_no_client_nothing_is_written_and_nothing_stays_due(server, replica):
    without = await replica(server, "version: 1")
    assert (await without.rotate()).ok
    assert await server.sql.fetchval("select count(*) from noetl.credential") == 0
    await (await replica(server)).fetch()
    lacking = await (await replica(server, CRM_SECRET="")).rotate()
    assert json.loads(lacking.result)["unset"] == ["acme/CRM"]
    assert not await is_due(server)
    bad = await server.try_post("internal/credentials/store", credential_id="\0", revision=-1)
    assert faulty_fields(bad) == ["body.credential_id", "body.revision", "body.sealed"]


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (Reply(b'{"error": "invalid_client"}', 401), "it answered 401, invalid_client"),
        (Reply(status=307, headers={"Location": "/elsewhere"}), "it answered 307"),
        (Reply(b"<html>"), "not a token"),
        (Reply(b'{"access_token": "a\\r\\nb"}'), "not a token"),
    ],
)
async def test_a_bad_answer_says_why(replica, provider, reply, reason):
    provider.routes["/token"] = reply
    assert reason in (await (await replica(None)).fetch()).error
    assert len(provider.received) == 1


async def test_with_no_server_client_credentials_work_but_no_refresh_token_is_spent(
    replica, provider
):
    alone = await replica(None)
    assert (await alone.fetch()).ok and (await alone.fetch()).ok
    ended = await (await replica(None, provider.policy(refresh=True))).fetch()
    assert "only on a pool" in ended.error
    assert len(provider.hits("/token")) == 1


async def test_only_system_playbooks_have_the_capability(replica):
    module = loaded(one_step("acme/x", "{kind: credential, operation: list}"))
    assert (
        "would need the capability credential"
        in (await (await replica(None)).host.execute(module)).error
    )

"""TLS and logins, one connection at a time. tests/acceptance/deploy has all of them at once."""

import contextlib
from urllib.parse import quote

import httpx
import pytest

from syspool_protocol.errors import SyspoolError
from syspool_protocol.nats_access import NatsSecurity
from syspool_server import migrate
from syspool_server.process import running
from syspool_worker.broker import Broker
from syspool_worker.errors import BrokerUnavailable
from tests.support.certificates import Authority
from tests.support.control_plane import TOKEN
from tests.support.nats_operator import operator_mode
from tests.support.relays import postgres_tls
from tests.support.waiting import async_wait_until

PASSWORD = "p@ss, w/rd%41"


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def stranger(tmp_path):
    return Authority(tmp_path, "stranger")


def require_tls(nats_server, authority, host="127.0.0.1"):
    cert, key = authority.issue("nats", host)
    nats_server.config["tls"] = {"cert_file": cert, "key_file": key, "timeout": 10}
    nats_server.config["tls"] |= {"ca_file": authority.file, "verify": True}
    nats_server.restart()


async def worker_connects(url, security=None):
    async with contextlib.AsyncExitStack() as stack:
        broker = Broker(url, "NATS_URL", security)
        stack.push_async_callback(broker.close)
        return (await broker.link()).is_up


async def has_broker(server):
    return (await server.get("ready"))["broker"]


@pytest.mark.parametrize("login", ["url", "variables", "token", "creds"])
async def test_server_and_worker_log_in_alike(start, nats_server, tmp_path, login):
    prefix, security = "", NatsSecurity()
    nats_server.config["authorization"] = {"user": "ann", "password": PASSWORD}
    if login == "url":
        prefix = f"ann:{quote(PASSWORD, safe='')}@"
    elif login == "variables":
        prefix, security = "overruled:too@", NatsSecurity("ann", PASSWORD)
    elif login == "token":
        prefix, nats_server.config["authorization"] = "hush@", {"token": "hush"}
    else:
        del nats_server.config["authorization"]
        nats_server.config |= operator_mode(tmp_path / "user.creds")
        security = NatsSecurity(creds=str(tmp_path / "user.creds"))
    nats_server.restart()
    address = f"127.0.0.1:{nats_server.port}"

    assert await has_broker(
        await start(nats_url=f"nats://{prefix}{address}", nats_security=security)
    )
    assert await worker_connects(f"nats://{prefix}{address}", security)
    with pytest.raises(BrokerUnavailable, match="Authorization"):
        await worker_connects(f"nats://{address}")


async def test_no_login_goes_to_a_broker_that_is_not_the_trusted_one(
    nats_server, authority, stranger
):
    cert, key = authority.issue("client")
    security = NatsSecurity(ca=authority.file, cert=cert, key=key)
    with pytest.raises(BrokerUnavailable, match="secure connection"):
        await worker_connects(nats_server.url, security)
    require_tls(nats_server, stranger)
    with pytest.raises(BrokerUnavailable, match="certificate verify failed"):
        await worker_connects(nats_server.url, security)
    require_tls(nats_server, authority, host="elsewhere.test")
    with pytest.raises(BrokerUnavailable, match="not valid for '127"):
        await worker_connects(nats_server.url, security)


async def test_renewed_files_for_nats_need_no_restart(start, nats_server, authority, tmp_path):
    require_tls(nats_server, authority)
    cert, key = authority.issue("client")
    security = NatsSecurity(ca=authority.file, cert=cert, key=key)
    server = await start(nats_security=security)
    worker = Broker(nats_server.url, "NATS_URL", security)
    assert await has_broker(server)
    lost = (await worker.link()).lost

    successor = Authority(tmp_path)  # the same files, with other keys
    successor.issue("client")
    require_tls(nats_server, successor)
    await lost
    assert (await worker.link()).is_up
    await worker.close()
    await async_wait_until(lambda: has_broker(server))


async def test_the_server_takes_up_a_renewed_certificate(settings, authority, stranger, tmp_path):
    async def answers(trusted):
        async with httpx.AsyncClient(verify=trusted.trust(), trust_env=False) as client:
            with contextlib.suppress(httpx.ConnectError):
                return (await client.get(f"{url}/api/health")).is_success
        return False

    cert, key = authority.issue("server")
    async with running(settings.model_copy(update={"tls_cert": cert, "tls_key": key})) as url:
        assert url.startswith("https://")
        assert (await answers(authority), await answers(stranger)) == (True, False)
        (tmp_path / "server.key").write_text("half written")
        assert await answers(authority)
        stranger.issue("server")
        assert (await answers(authority), await answers(stranger)) == (False, True)


async def test_postgres_is_verified_as_its_url_says(database_url, postgres, authority, stranger):
    with postgres_tls(postgres.port, authority) as port:
        url = database_url.replace(f":{postgres.port}/", f":{port}/")
        await migrate(f"{url}?sslmode=verify-full&sslrootcert={authority.file}")
        with pytest.raises(SyspoolError, match=r"no TLS with Postgres.*verify failed"):
            await migrate(f"{url}?sslmode=verify-full&sslrootcert={stranger.file}")
    with pytest.raises(SyspoolError, match="SYSPOOL_DATABASE_URL: `sslmode` parameter must be"):
        await migrate(f"{database_url}?sslmode=yes")


async def test_a_file_that_cannot_work_stops_the_start(start, authority, stranger):
    cert, key = authority.issue("one")
    other_key = stranger.issue("other").key
    for changes, message in [
        ({"tls_cert": cert}, "SYSPOOL_TLS_CERT and SYSPOOL_TLS_KEY go together"),
        ({"tls_cert": cert, "tls_key": other_key}, "must be a PEM certificate and its key"),
        ({"nats_security": NatsSecurity(ca=key)}, r"NATS_CA \(.*\) must be a PEM file"),
        ({"nats_security": NatsSecurity(ca=f"{cert}.x")}, "cannot read NATS_CA .*No such file"),
        ({"nats_security": NatsSecurity(key=key)}, "NATS_CERT and NATS_KEY go together"),
        ({"nats_security": NatsSecurity(creds=cert)}, "NATS_CREDS .* must be a .creds file"),
    ]:
        with pytest.raises(SyspoolError, match=message):
            await start(**changes)


async def test_each_step_of_a_rotation_accepts_the_tokens_of_its_neighbours(start):
    async def accepted(server):
        route = "/api/internal/outbox/pending-count"
        return [
            token
            for token in (TOKEN, "new", "other")
            if (
                await server.http.get(route, headers={"Authorization": f"Bearer {token}"})
            ).is_success
        ]

    assert await accepted(await start(second_token="new")) == [TOKEN, "new"]
    assert await accepted(await start(token="new", second_token=TOKEN)) == [TOKEN, "new"]
    assert await accepted(await start(token="new")) == ["new"]

"""A policy's guards, met by arguments that only run time shows. Every server is on loopback."""

import datetime
import json
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from syspool_compiler import compile_playbook
from syspool_protocol.effects import HttpRequest, Outcome
from syspool_worker import Host, Module, Policy
from syspool_worker.connections import Connections
from syspool_worker.errors import EffectFailed
from syspool_worker.http_capability import HttpCapability
from syspool_worker.keychain import Keychain
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply

KEY = "acme/key+value"
HOOK = "/services/T0/B0/a-long-and-secret-part"


class World:
    """Two sites, and a resolver that sends every name to loopback."""

    def __init__(self, site: RecordingSite, other: RecordingSite, folder) -> None:
        self.site, self.other = site, other
        self.named = f"http://shop.test:{site.port}"
        self.secure = f"https://shop.test:{other.port}"
        self.looked_up: list[str] = []
        acme = {
            "http": [
                other.url,
                {"origin": site.url, "methods": ["GET"], "routes": ["/", "/open/*"]},
                {"origin": site.url, "methods": ["POST"], "routes": ["/orders"]},
                {"origin": self.named, "private": True},
                {"origin": self.secure, "private": True},
            ],
            "secrets": {
                "KEY": {"env": "KEY", "origins": [site.url]},
                "HOOK": {"env": "HOOK", "url": True},
            },
            "limits": {"cpu": "200ms"},
        }
        namespaces = {"acme": acme, "plain": {"http": [self.named, site.url]}}
        (folder / "policy.yml").write_text(json.dumps({"version": 1, "namespaces": namespaces}))
        environ = {"KEY": KEY, "HOOK": f"http://ann:pw@hooks.test:{other.port}{HOOK}"}
        self.policy = Policy(environ, file=folder / "policy.yml")
        self.http = HttpCapability(self.policy, Keychain(self.policy), Connections(self._resolve))

    async def _resolve(self, host: str, port: int) -> list[str]:
        self.looked_up.append(host)
        return ["127.0.0.1"]

    async def call(self, url: str, path="acme/x", tenant=None, **fields) -> Outcome:
        grant = self.policy.grant_for(path, tenant)
        try:
            return await self.http.perform(HttpRequest(url=url, **fields), b"", grant)
        except EffectFailed as failure:
            return Outcome(error=failure.error)


@pytest.fixture
async def world(tmp_path):
    with RecordingSite(keep_alive=True) as site, RecordingSite() as other:
        world = World(site, other, tmp_path)
        yield world
        await world.http.close()


async def test_a_name_is_resolved_once_and_its_connection_serves_no_other_grant(world):
    for _ in range(2):
        assert (await world.call(world.named)).error is None
    assert world.looked_up == ["shop.test"]
    assert world.site.received[0].headers["Host"] == f"shop.test:{world.site.port}"
    for owner, tenant in (("plain/x", None), ("acme/x", "plain")):
        error = (await world.call(world.named, owner, tenant)).error
        assert error.code == "DENIED"
        assert f"`{{origin: {world.named}, private: true}}` under namespaces." in error.message
    assert len(world.site.received) == 2


async def test_a_redirect_to_a_private_name_is_denied(world):
    world.site.routes["/"] = Reply(status=302, headers={"Location": f"{world.named}/inner"})
    error = (await world.call(world.site.url, "plain/x", follow_redirects=True)).error
    assert "resolves to a private address" in error.message
    assert world.site.hits("/inner") == []


async def test_tls_checks_the_name_and_not_the_address(world, tmp_path, monkeypatch):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=shop.test"), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("shop.test")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, tmp_path / "site.pem"
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    file.write_bytes(certificate.public_bytes(pem) + private)
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(file)
    context.sni_callback = lambda _, name, __: names.append(name)
    world.other.use_tls(context)
    monkeypatch.setenv("SSL_CERT_FILE", str(file))
    assert (await world.call(world.secure)).error is None
    assert names == ["shop.test"]


async def test_other_spellings_of_an_allowed_address_are_other_origins(world):
    for host in ("2130706433", "0x7f.1", "127.1", "[::ffff:127.0.0.1]", "localhost", "127.0.0.1."):
        outcome = await world.call(f"http://{host}:{world.site.port}/")
        assert outcome.error.code == "DENIED", host
    assert world.looked_up == world.site.received == []


async def test_methods_and_routes_hold_through_disguises_and_redirects(world):
    url = world.site.url
    world.site.routes["/orders"] = Reply(status=307, headers={"Location": "/open/a"})
    world.site.routes["/open/b"] = Reply(status=302, headers={"Location": "../closed"})
    for route, fields in [
        ("/open/a", {"method": "POST"}),
        ("/orders", {}),
        ("/open/../closed", {}),
        ("/open/%2E%2E/closed", {}),
        ("/open/..%2fclosed", {}),
        ("/open/..;/closed", {}),
        ("/open/%252e%252e/closed", {}),
        ("/open/a", {"headers": [("X-HTTP-Method-Override", "delete")]}),
        ("/open/a", {"headers": [("X_HTTP_Method_Override", "delete")]}),
        ("/open/a", {"headers": [("X-Original-URL", "/closed")]}),
        ("/orders", {"method": "POST", "follow_redirects": True}),
        ("/open/b", {"follow_redirects": True}),
    ]:
        error = (await world.call(url + route, **fields)).error
        assert error.code == "DENIED" and "namespaces.acme.http" in error.message, route
    assert [sent.target for sent in world.site.received] == ["/orders", "/open/b"]


async def test_a_secret_goes_only_to_its_own_origins(world):
    error = (await world.call(world.other.url, auth={"credential": "KEY"})).error
    assert f"`{world.other.url}` under namespaces.acme.secrets.KEY.origins" in error.message
    assert (await world.call("credential:KEY")).error.code == "DENIED"
    assert (await world.call("credential:HOOK", auth={"credential": "KEY"})).error.code == "DENIED"
    assert world.other.received == []


async def test_an_echo_is_masked_in_a_request_that_carried_nothing(world):
    world.other.routes["/"] = Reply(
        KEY.encode("utf-16"), 500, {"Content-Type": "text/plain; charset=utf-16", "X-Was": KEY}
    )
    outcome = await world.call(world.other.url)
    assert (outcome.bodies, outcome.result["headers"]["x-was"]) == ((b"[secret]",), "[secret]")
    assert outcome.error.message.endswith("500: [secret]")


async def test_a_reply_that_is_slow_to_mask_is_refused_unseen(world):
    world.other.routes["/"] = Reply((b"\\%41" * 2000 + KEY.encode()) * 1000)
    outcome = await world.call(world.other.url)
    assert "CPU limit of 0.2 s for masking" in outcome.error.message
    assert outcome.bodies == ()


async def test_no_error_quotes_a_secret_from_the_server(world):
    world.site.routes["/"] = Reply(status=302, headers={"Location": f"/closed/{KEY}"})
    world.site.routes["/open/a"] = Reply(headers={f"Not a header {KEY}": ""})
    denied = (await world.call(world.site.url + "/", follow_redirects=True)).error
    assert "[secret]" in denied.message and KEY not in denied.message
    malformed = (await world.call(world.site.url + "/open/a")).error
    assert malformed.message.endswith("failed: the reply is not HTTP/1.1: Invalid header token")


async def test_a_secret_url_is_called_and_never_shown(world):
    world.other.routes[HOOK] = Reply(f"no hook {HOOK}".encode(), 307, {"Location": "/elsewhere"})
    outcome = await world.call("credential:HOOK", method="POST", follow_redirects=True)
    assert outcome.error.message == "POST credential:HOOK answered 307: no hook /[secret]"
    [sent] = world.other.received
    assert (sent.target, sent.headers["Authorization"]) == (HOOK, "Basic YW5uOnB3")


async def test_the_servers_own_replies_pass_unchanged(world):
    environ = {"NOETL_KEYCHAIN_ENV_VARS": "KEY", "KEY": KEY}
    policy = Policy(environ, server_url=world.other.url)
    world.other.routes["/api/internal/rows"] = Reply(KEY.encode())
    async with Host(policy) as host:
        request = HttpRequest(url="/api/internal/rows")
        outcome = await host.http.perform(request, b"", policy.grant_for("system/x"))
    assert outcome.bodies == (KEY.encode(),)


@pytest.mark.parametrize(("path", "seen"), [("acme/x", "[secret]"), ("system/x", KEY)])
async def test_a_message_is_masked_unless_the_platform_reads_its_own_broker(
    nats_url, jetstream, tmp_path, path, seen
):
    entry = {"secrets": {"KEY": {"env": "KEY", "origins": ["https://shop.example"]}}}
    file = tmp_path / "policy.yml"
    file.write_text(json.dumps({"version": 1, "namespaces": {"acme": entry, "system": entry}}))
    await jetstream.add_stream(name="tenant-acme--s", subjects=["s"])
    await jetstream.publish("s", KEY.encode())
    call = "{kind: nats, operation: js_get_msg, stream: tenant-acme--s, last: true}"
    async with Host(Policy({"KEY": KEY}, file=file), nats_url=nats_url) as host:
        ended = await host.execute(Module(compile_playbook(one_step(path, call)).wasm))
    assert json.loads(ended.result)["data"] == seen

import base64
import gzip
import itertools
import json
import time
import tracemalloc

import pytest

from syspool._ports import free_port
from syspool_protocol.effects import HttpRequest, Outcome
from syspool_worker import Limits, Policy
from syspool_worker.errors import EffectFailed
from syspool_worker.grant import MIB
from syspool_worker.http_capability import HttpCapability
from syspool_worker.keychain import Keychain
from tests.support.recording_site import RecordingSite, Reply

TOKEN = "NOETL_INTERNAL_API_TOKEN"
SHOP_KEY = 'shop/"key"'


class World:
    """The syspool server, two allowed sites and one that is not, seen by a system playbook."""

    def __init__(self, server, shop, partner, stranger):
        self.server, self.shop, self.partner, self.stranger = server, shop, partner, stranger
        self.closed = f"http://127.0.0.1:{free_port()}"
        environment = {
            "NOETL_SERVER_URL": server.url,
            "NOETL_KEYCHAIN_ENV_VARS": f"{TOKEN},SHOP_KEY",
            TOKEN: "internal-token",
            "SHOP_KEY": SHOP_KEY,
        }
        policy = Policy.from_env(environment, allow_http=[shop.url, partner.url, self.closed])
        self.grant = policy.grant_for("system/test")
        self.http = HttpCapability(policy, Keychain(policy))

    async def call(self, url: str, body: bytes = b"", **fields) -> Outcome:
        try:
            return await self.http.perform(HttpRequest(url=url, **fields), body, self.grant)
        except EffectFailed as failure:
            return Outcome(error=failure.error)


@pytest.fixture
async def world():
    with RecordingSite() as a, RecordingSite() as b, RecordingSite() as c, RecordingSite() as d:
        world = World(a, b, c, d)
        yield world
        await world.http.close()


def redirect(location: str, status: int = 302) -> Reply:
    return Reply(status=status, headers={"Location": location})


async def test_a_request_and_its_reply_pass_unchanged(world):
    exact = '{"id":9223372036854775807,"n":0.10000000000000000000001,"s":"é😀"}'.encode()
    world.shop.routes["/orders"] = Reply(exact, 201, {"X-Trace": "7"})
    outcome = await world.call(
        f"{world.shop.url}/orders?a=1",
        exact,
        method="POST",
        query=[("b", "x y&z")],
        headers=[("X-Mine", "1"), ("Host", "other.example")],
    )
    [sent] = world.shop.received
    assert (sent.method, sent.target, sent.body) == ("POST", "/orders?a=1&b=x+y%26z", exact)
    assert (sent.headers["X-Mine"], sent.headers["Host"]) == ("1", f"127.0.0.1:{world.shop.port}")
    assert (outcome.error, outcome.bodies) == (None, (exact,))
    assert outcome.result["status_code"] == 201
    assert outcome.result["headers"]["x-trace"] == "7"


async def test_a_form_is_encoded(world):
    await world.call(world.shop.url, method="POST", form=[("a", "1 2"), ("b", "é")])
    [sent] = world.shop.received
    assert sent.body == b"a=1+2&b=%C3%A9"
    assert sent.headers["Content-Type"] == "application/x-www-form-urlencoded"


@pytest.mark.parametrize(
    ("status", "retryable"), [(302, False), (404, False), (429, True), (503, True)]
)
async def test_a_bad_status_has_both_a_result_and_an_error(world, status, retryable):
    world.shop.routes["/"] = Reply(b'{"detail":"why"}', status, {"Location": "/next"})
    outcome = await world.call(world.shop.url)
    assert outcome.result["status_code"] == status
    assert (outcome.error.code, outcome.error.retryable) == (f"HTTP_{status}", retryable)
    assert "why" in outcome.error.message


async def test_a_request_whose_connection_breaks_is_not_sent_again():
    def hang_up(_):
        raise ConnectionResetError

    with RecordingSite(keep_alive=True) as site:
        site.routes["/break"] = hang_up
        world = World(site, site, site, site)
        assert (await world.call(site.url)).error is None  # so that the connection is a reused one
        error = (await world.call(f"{site.url}/break", method="PUT")).error
        await world.http.close()
    assert (error.code, error.retryable) == ("CONNECTION_FAILED", True)
    assert len(site.hits("/break")) == 1


async def test_a_refused_connection_is_worth_a_retry(world):
    error = (await world.call(world.closed)).error
    assert (error.code, error.retryable) == ("CONNECTION_FAILED", True)


@pytest.mark.parametrize(
    ("body", "headers", "response_type", "expected"),
    [
        (b'{"a":1}', {}, "text", '{"a":1}'),
        (b"\xff\x00", {}, "binary", {"base64": "/wA=", "size": 2}),
        (b'"caf\xe9"', {"Content-Type": "application/json; charset=latin-1"}, "json", "café"),
        ('"é"'.encode("utf-16"), {"Content-Type": "text/plain; charset=utf-16"}, "json", "é"),
        (b'\xef\xbb\xbf"\xff"', {"Content-Type": "text/plain; charset=zip"}, "json", "\ufffd"),
        (gzip.compress(b"[1]"), {"Content-Encoding": "gzip"}, "json", [1]),
    ],
    ids=["text", "binary", "latin-1", "utf-16", "BOM and bad bytes", "gzip"],
)
async def test_the_guest_gets_utf8_json(world, body, headers, response_type, expected):
    world.shop.routes["/"] = Reply(body, headers=headers)
    outcome = await world.call(world.shop.url, response_type=response_type)
    assert json.loads(outcome.bodies[0].decode()) == expected


async def test_a_denial_names_the_setting_and_sends_nothing(world):
    error = (await world.call(world.stranger.url)).error
    assert (error.kind, error.retryable) == ("denied", False)
    assert f"adding {world.stranger.url} to the worker's SYSPOOL_ALLOW_HTTP" in error.message
    assert world.stranger.received == []


async def test_urls_are_judged_as_they_would_be_sent(world):
    shop, stranger = (f"127.0.0.1:{site.port}" for site in (world.shop, world.stranger))
    refused = {
        f"http://{shop}@{stranger}/": "INVALID_URL",
        f"http://{stranger}#@{shop}/": "DENIED",
        f"https://{shop}/": "DENIED",
        f"http://{shop}/a\r\nb": "INVALID_URL",
        f"ftp://{shop}/": "INVALID_URL",
        "http://": "INVALID_URL",
        "http://127.0.0.1:port/": "INVALID_URL",
        "": "INVALID_URL",
        f"//{stranger}/api/internal/x": "DENIED",
        "/api/catalog/register": "DENIED",
        "/api/internal/../catalog/register": "DENIED",
        "/api/internal/%2e%2e/catalog/register": "DENIED",
        "/api/internal/..%2Fcatalog": "DENIED",
        "/api/internalx": "DENIED",
        "/x?/api/internal/": "DENIED",
    }
    assert {url: (await world.call(url)).error.code for url in refused} == refused
    assert world.shop.received == world.stranger.received == world.server.received == []


async def test_the_internal_token_goes_to_the_server_alone(world):
    auth = {"credential": TOKEN}
    assert (await world.call(world.shop.url, auth=auth)).error.kind == "denied"
    assert world.shop.received == []
    await world.call("/api/internal/outbox/claim", auth=auth)
    assert world.server.received[0].headers["Authorization"] == "Bearer internal-token"


@pytest.mark.parametrize(
    ("auth", "header", "value"),
    [
        ({"type": "bearer"}, "Authorization", f"Bearer {SHOP_KEY}"),
        ({"type": "api_key", "header": "X-Key"}, "X-Key", SHOP_KEY),
        (
            {"type": "basic", "username": "ann"},
            "Authorization",
            "Basic " + base64.b64encode(f"ann:{SHOP_KEY}".encode()).decode(),
        ),
    ],
    ids=["bearer", "api_key", "basic"],
)
async def test_a_secret_is_attached_and_its_echo_is_masked(world, auth, header, value):
    world.shop.routes["/"] = lambda sent: Reply(
        json.dumps(sent.headers[header]).encode(), 401, {"X-Echo": sent.headers[header]}
    )
    outcome = await world.call(world.shop.url, auth={**auth, "credential": "SHOP_KEY"})
    assert world.shop.received[0].headers[header] == value
    assert json.loads(outcome.bodies[0]).endswith("[secret]")
    assert outcome.result["headers"]["x-echo"].endswith("[secret]")
    assert outcome.error.message.endswith('[secret]"')


async def test_a_line_break_in_a_header_is_refused(world):
    outcome = await world.call(world.shop.url, headers=[("X-A", "1\r\nX-B: 2")])
    assert outcome.error.code == "INVALID_HEADER"
    assert world.shop.received == []


async def test_each_redirect_is_checked(world):
    world.shop.routes["/"] = redirect(world.stranger.url)
    assert (await world.call(world.shop.url, follow_redirects=True)).error.kind == "denied"
    assert world.stranger.received == []


async def test_a_redirect_to_another_origin_leaves_the_credential_behind(world):
    world.shop.routes["/"] = redirect("/moved", 307)
    world.shop.routes["/moved"] = redirect(world.partner.url, 303)
    auth = {"type": "api_key", "credential": "SHOP_KEY"}
    await world.call(world.shop.url, b"x", method="POST", auth=auth, follow_redirects=True)
    [moved], [final] = world.shop.hits("/moved"), world.partner.received
    assert (moved.method, moved.body, moved.headers["X-API-Key"]) == ("POST", b"x", SHOP_KEY)
    assert (final.method, final.body, final.headers["X-API-Key"]) == ("GET", b"", None)


async def test_a_redirect_loop_ends(world):
    world.shop.routes["/"] = redirect("/")
    outcome = await world.call(world.shop.url, follow_redirects=True)
    assert outcome.error.code == "TOO_MANY_REDIRECTS"


async def test_cookies_are_not_kept(world):
    world.shop.routes["/"] = Reply(headers={"Set-Cookie": "session=1"})
    await world.call(world.shop.url)
    await world.call(world.shop.url)
    assert [sent.headers["Cookie"] for sent in world.shop.received] == [None, None]


async def test_proxy_variables_are_ignored(world, monkeypatch):
    for name in ("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, world.stranger.url)
        monkeypatch.setenv(name.lower(), world.stranger.url)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    assert (await world.call("/api/internal/x", auth={"credential": TOKEN})).error is None
    assert world.stranger.received == []


async def test_a_dripping_body_ends_at_the_deadline(world):
    world.shop.routes["/"] = Reply(time.sleep(0.02) or b" " for _ in itertools.count())
    error = (await world.call(world.shop.url, timeout=0.2)).error
    assert (error.code, error.retryable) == ("TIMEOUT", True)


@pytest.mark.parametrize("compressed", [False, True])
async def test_a_huge_reply_fails_near_the_size_limit(world, compressed):
    world.shop.routes["/"] = Reply(itertools.repeat(bytes(65536)))
    if compressed:
        body = gzip.compress(bytes(60 * MIB), 6)
        world.shop.routes["/"] = Reply(body, headers={"Content-Encoding": "gzip"})
    world.grant = world.grant.model_copy(update={"limits": Limits(response_bytes=MIB)})
    await world.call(world.partner.url)  # so that imports are not counted
    tracemalloc.start()
    error = (await world.call(world.shop.url)).error
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error.message == "the response size limit of 1 MiB was exceeded"
    assert peak < 8 * MIB

"""The `http` capability: check a request against the grant, attach its secret, follow it."""

import asyncio
import base64
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urlencode

import httpx

from syspool_protocol import tracing
from syspool_protocol.effects import HttpAuth, HttpRequest, Outcome, ToolError
from syspool_worker import http_guards as guards
from syspool_worker import spans
from syspool_worker.bodies import decode_for_guest, read_bounded
from syspool_worker.budget import Budget
from syspool_worker.connections import AddressRefused, Connections, Reach
from syspool_worker.errors import Denied, EffectFailed, InvalidRequest
from syspool_worker.grant import Grant
from syspool_worker.http_connection import ExchangeFailed, Reply
from syspool_worker.http_guards import SECRET_URL_PREFIX, origin_of_url
from syspool_worker.keychain import Keychain
from syspool_worker.masking import BLOCK_BYTES, Masker
from syspool_worker.policy import Policy

MAX_REDIRECTS = 10

_REDIRECTS = (301, 302, 303, 307, 308)
_CHARSET = re.compile(r""";\s*charset\s*=\s*["']?([\w.:-]{1,40})""", re.IGNORECASE | re.ASCII)


@dataclass
class _Exchange:
    """A request, as it stands at the current hop."""

    method: str
    url: httpx.URL
    headers: httpx.Headers
    body: bytes
    reach: Reach = "public"
    follows_redirects: bool = False
    origin_bound_headers: list[str] = field(default_factory=lambda: ["authorization", "cookie"])
    carried_secrets: list[str] = field(default_factory=list)
    has_left_the_server: bool = False


class HttpCapability:
    def __init__(
        self, policy: Policy, keychain: Keychain, connections: Connections | None = None
    ) -> None:
        self._policy = policy
        self._keychain = keychain
        self._connections = connections or Connections(server_ca=policy.server_ca)

    async def close(self) -> None:
        await self._connections.close()

    async def perform(
        self,
        request: HttpRequest,
        body: bytes,
        grant: Grant,
        budget: Budget | None = None,
    ) -> Outcome:
        budget = budget or Budget(grant.limits)
        with budget.reading() as on_read:
            return await self._perform(request, body, grant, budget, on_read)

    async def _perform(
        self,
        request: HttpRequest,
        body: bytes,
        grant: Grant,
        budget: Budget,
        on_read: Callable[[int], None],
    ) -> Outcome:
        exchange, target = await self._prepare(request, body, grant)
        is_secret = request.url.startswith(SECRET_URL_PREFIX)
        spans.describe_http_call(
            request.method, None if is_secret else exchange.url, exchange.headers
        )
        try:
            # One deadline for it all, or a server could send a byte at a time for ever.
            async with asyncio.timeout(request.timeout):
                await self._authenticate(exchange, request.auth, grant)
                response, content = await self._follow(exchange, request, grant, on_read)
        except TimeoutError:
            message = f"{target} did not finish within {request.timeout:g} s"
            error = ToolError("timeout", "TIMEOUT", message, retryable=True)
        except ExchangeFailed as failure:
            message = f"{target} failed: {failure}"
            error = ToolError("http", "CONNECTION_FAILED", message, retryable=True)
        except AddressRefused as refusal:
            error = _address_denial(refusal, exchange, request, grant).error
        except EffectFailed as failure:
            error = failure.error
        else:
            tracing.current().describe({"http.response.status_code": response.status})
            masker = self._masker(exchange, grant, budget)
            outcome = partial(_outcome, target, request, response, content, masker)
            is_slow = exchange.has_left_the_server and grant.masked and len(content) > BLOCK_BYTES
            return await asyncio.to_thread(outcome) if is_slow else outcome()
        # A redirect's target, or a reply too malformed to read, may hold a secret.
        message = self._masker(exchange, grant, budget).text(error.message)
        raise EffectFailed(error.kind, error.code, message, retryable=error.retryable)

    async def _prepare(
        self, request: HttpRequest, body: bytes, grant: Grant
    ) -> tuple[_Exchange, str]:
        """The first hop, and its name in messages."""
        headers = guards.checked_headers(request)
        headers.setdefault("accept", "*/*")
        headers.setdefault("user-agent", "syspool")
        headers["accept-encoding"] = "gzip"
        if request.form is not None:
            body = urlencode(request.form).encode()
            headers.setdefault("content-type", "application/x-www-form-urlencoded")
        if request.url.startswith(SECRET_URL_PREFIX):
            url = await self._secret_url(
                request.url.removeprefix(SECRET_URL_PREFIX), headers, grant
            )
            exchange = _Exchange(
                request.method, _with_query(url, request), headers, body, "private"
            )
            exchange.has_left_the_server = True
            return exchange, f"{request.method} {request.url}"
        url = _with_query(guards.absolute_url(request.url, self._policy), request)
        exchange = _Exchange(request.method, url, headers, body)
        exchange.follows_redirects = request.follow_redirects
        self._check_hop(exchange, grant)
        return exchange, f"{request.method} {origin_of_url(url)}{url.path}"

    async def _secret_url(self, alias: str, headers: httpx.Headers, grant: Grant) -> httpx.URL:
        """The operator chose the whole URL, so its origin needs no entry of its own."""
        value = await self._keychain.value(
            guards.check_secret_url(alias, grant, self._policy).source
        )
        try:
            url = httpx.URL(value)
            if url.userinfo:
                headers["authorization"] = f"Basic {_basic_pair(url.username, url.password)}"
            return guards.parse_url(url, userinfo=b"")
        except (httpx.InvalidURL, ValueError, InvalidRequest):
            raise InvalidRequest(f"{alias} does not hold an HTTP URL", "INVALID_URL") from None

    def _check_hop(self, exchange: _Exchange, grant: Grant) -> None:
        rules = guards.check_request(
            exchange.method, exchange.url, exchange.headers, grant, self._policy
        )
        if origin_of_url(exchange.url) == self._policy.server_origin:
            exchange.reach = "server"
        else:
            exchange.reach = "private" if any(rule.private for rule in rules) else "public"
            exchange.has_left_the_server = True

    async def _authenticate(self, exchange: _Exchange, auth: HttpAuth | None, grant: Grant) -> None:
        origin = origin_of_url(exchange.url)
        if auth is None or auth.type == "none" or auth.credential is None:
            await self._keychain.learn_tokens(grant, origin)
        if auth is None or auth.type == "none":
            return
        guards.check_auth_header(auth)
        value = auth.password if auth.type == "basic" else auth.token
        if auth.credential is not None:
            secret = guards.check_credential(auth.credential, origin, grant, self._policy)
            value = await self._keychain.value(secret.source)
            exchange.carried_secrets.append(value)
        if value is None:
            raise InvalidRequest(f"auth of type {auth.type} needs a credential")
        header = auth.header if auth.type == "api_key" else "authorization"
        if auth.type == "basic":
            value = _basic_pair(auth.username or "", value)
            exchange.carried_secrets += [value] if auth.credential else []
        sent = {"basic": "Basic ", "bearer": "Bearer ", "api_key": ""}[auth.type] + value
        guards.check_header(header, sent)
        exchange.headers[header] = sent.strip()
        exchange.origin_bound_headers.append(header)

    async def _follow(
        self,
        exchange: _Exchange,
        request: HttpRequest,
        grant: Grant,
        on_read: Callable[[int], None],
    ) -> tuple[Reply, bytes]:
        for _ in range(MAX_REDIRECTS + 1):
            headers = [(name.decode(), value.decode()) for name, value in exchange.headers.raw]
            outgoing = guards.request_for(exchange.method, exchange.url, headers, exchange.body)
            sending = self._connections.send(outgoing, exchange.reach, verify=request.verify_ssl)
            async with sending as response:
                redirects = response.status in _REDIRECTS and "location" in response.headers
                if not (exchange.follows_redirects and redirects):
                    return response, await read_bounded(
                        response, grant.limits.response_bytes, on_read
                    )
            _redirect(exchange, response)
            self._check_hop(exchange, grant)
        origin = origin_of_url(exchange.url)
        message = f"{request.method} {origin} was redirected more than {MAX_REDIRECTS} times"
        raise EffectFailed("http", "TOO_MANY_REDIRECTS", message)

    def _masker(self, exchange: _Exchange, grant: Grant, budget: Budget) -> Masker:
        # The server echoes no token, and an outbox payload must pass through unchanged.
        if not exchange.has_left_the_server:
            return Masker()
        return self._keychain.masker(grant, budget, exchange.carried_secrets)


def _with_query(url: httpx.URL, request: HttpRequest) -> httpx.URL:
    if not request.query:
        return url
    added = urlencode(request.query).encode()
    try:
        return url.copy_with(query=url.query + b"&" + added if url.query else added)
    except httpx.InvalidURL as error:
        raise InvalidRequest(f"the query is not usable: {error}", "INVALID_URL") from None


def _basic_pair(user: str, password: str) -> str:
    return base64.b64encode(f"{user}:{password}".encode()).decode()


def _redirect(exchange: _Exchange, response: Reply) -> None:
    origin = origin_of_url(exchange.url)
    try:
        exchange.url = guards.parse_url(exchange.url.join(response.headers["location"]))
    except (httpx.InvalidURL, ValueError, InvalidRequest):
        raise InvalidRequest(f"{origin} redirects to a bad URL", "INVALID_URL") from None
    if origin_of_url(exchange.url) != origin:
        for name in exchange.origin_bound_headers:
            exchange.headers.pop(name, None)
    method, status = exchange.method, response.status
    if (status == 303 and method != "HEAD") or (status in (301, 302) and method == "POST"):
        exchange.method, exchange.body = "GET", b""
        exchange.headers.pop("content-type", None)


def _address_denial(
    refusal: AddressRefused, exchange: _Exchange, request: HttpRequest, grant: Grant
) -> Denied:
    is_secret = request.url.startswith(SECRET_URL_PREFIX)
    origin = request.url if is_secret else origin_of_url(exchange.url)
    remedy = grant.remedy("http", f"{{origin: {origin}, private: true}}")
    if refusal.kind == "link-local":
        remedy = "the policy can allow one only by an origin that is the address itself"
    return Denied(f"HTTP to {origin}", f"its name resolves to a {refusal.kind} address; {remedy}")


def _outcome(
    target: str, request: HttpRequest, response: Reply, content: bytes, masker: Masker
) -> Outcome:
    status = response.status
    charset = _CHARSET.search(response.headers.get("content-type", ""))
    data = decode_for_guest(content, request.response_type, charset[1] if charset else None, masker)
    headers = {masker.text(name): masker.text(value) for name, value in response.headers.items()}
    error = None
    if status >= 300:
        excerpt = " ".join(data[:300].decode(errors="ignore").split())
        message = f"{target} answered {status}" + (f": {excerpt}" if content else "")
        error = ToolError("http", f"HTTP_{status}", message, status == 429 or status >= 500)
    return Outcome({"status_code": status, "headers": headers}, error, ("data",), (data,))

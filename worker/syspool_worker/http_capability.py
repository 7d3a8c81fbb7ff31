"""The `http` capability: check a request against the grant, attach its secret, follow it through.

Requests go straight to httpx's transport. Its client would add what a sandbox must not have: a
cookie jar shared between executions, proxies from the environment, and unchecked redirects.
"""

import asyncio
import base64
import re
from typing import NamedTuple
from urllib.parse import urlencode

import httpx

from syspool_protocol.effects import HttpAuth, HttpRequest, Outcome, ToolError
from syspool_worker.bodies import decode_for_guest, mask, read_bounded
from syspool_worker.errors import Denied, EffectFailed, InvalidRequest
from syspool_worker.grant import Grant
from syspool_worker.policy import Policy, format_origin, origin_of

MAX_REDIRECTS = 10

_HEADER_NAME = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
# The host frames the message and names its target, whatever the playbook says.
_HOST_OWNED_HEADERS = frozenset(
    {"host", "content-length", "transfer-encoding", "connection", "upgrade", "accept-encoding"}
)
_ORIGIN_BOUND_HEADERS = ("authorization", "cookie")
# Spellings that a server or a proxy might resolve to a route outside the granted prefix.
_DISGUISED_PATH = re.compile(r"%2e|%2f|%5c|%25|\\|/\.\.", re.IGNORECASE)
# uvicorn drops an idle connection after 5 s, and a request must not race that.
_POOL_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=32, keepalive_expiry=3)


class _Credential(NamedTuple):
    header: str
    value: str
    secrets: tuple[str, ...]  # the forms in which a reply might echo it


class HttpCapability:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._server_origin = origin_of(policy.server_url) if policy.server_url else None
        self._server_path = httpx.URL(policy.server_url or "").path.rstrip("/")
        self._transports: dict[tuple[bool, bool], httpx.AsyncHTTPTransport] = {}

    async def close(self) -> None:
        for transport in self._transports.values():
            await transport.aclose()

    async def perform(self, request: HttpRequest, body: bytes, grant: Grant) -> Outcome:
        url = self._url(request)
        self._check(url, grant)
        headers = _headers(request)
        if request.form is not None:
            body = urlencode(request.form).encode()
            headers.setdefault("content-type", "application/x-www-form-urlencoded")
        credential = self._credential(request.auth, _origin(url), grant)
        # The server echoes no token, and an outbox payload must pass through unchanged.
        trusted = _origin(url) == self._server_origin
        secrets = credential.secrets if credential and not trusted else ()
        target = f"{request.method} {_origin(url)}{url.path}"
        try:
            # One deadline for it all: httpx's time-outs start again with every chunk.
            async with asyncio.timeout(request.timeout):
                response, content = await self._follow(
                    request, url, headers, body, credential, grant
                )
        except TimeoutError:
            message = f"{target} did not finish within {request.timeout:g} s"
            raise EffectFailed("timeout", "TIMEOUT", message, retryable=True) from None
        except httpx.TransportError as error:
            message = mask(f"{target} failed: {_root_cause(error)}", secrets)
            raise EffectFailed("http", "CONNECTION_FAILED", message, retryable=True) from None
        except EffectFailed as failure:  # a redirect's target may hold the secret
            kind, code, message, retryable = failure.error
            raise EffectFailed(kind, code, mask(message, secrets), retryable=retryable) from None
        return _outcome(target, request, response, content, secrets)

    def _url(self, request: HttpRequest) -> httpx.URL:
        text = request.url
        if text.startswith("/"):
            if self._policy.server_url is None:
                raise InvalidRequest(
                    f"{text!r} is a route of the syspool server, but NOETL_SERVER_URL is not set",
                    "INVALID_URL",
                )
            text = self._policy.server_url + text
        url = _parse_url(text)
        if request.query:
            added = urlencode(request.query).encode()
            url = _parse_url(url, query=url.query + b"&" + added if url.query else added)
        return url

    def _check(self, url: httpx.URL, grant: Grant) -> None:
        """Judge the URL as parsed, since that is what is sent."""
        origin = _origin(url)
        if origin in grant.origins:
            return
        remedy = self._policy.how_to_allow(origin)
        if origin != self._server_origin or not grant.server_routes:
            raise Denied(f"HTTP to {origin}", remedy)
        path = url.raw_path.decode().partition("?")[0]
        routes = tuple(self._server_path + route for route in grant.server_routes)
        if not path.startswith(routes) or _DISGUISED_PATH.search(path):
            granted = ", ".join(f"{route}*" for route in routes)
            raise Denied(f"the server's route {path}", f"the grant has {granted}; {remedy}")

    def _credential(self, auth: HttpAuth | None, origin: str, grant: Grant) -> _Credential | None:
        if auth is None or auth.type == "none":
            return None
        value = auth.password if auth.type == "basic" else auth.token
        if auth.credential is not None:
            value = self._policy.secret(grant, auth.credential)
            if origin not in grant.secrets[auth.credential]:
                raise Denied(
                    f"sending the credential {auth.credential} to {origin}",
                    "it goes only to the origin of NOETL_SERVER_URL",
                )
        if value is None:
            raise InvalidRequest(f"auth of type {auth.type} needs a credential")
        if auth.type == "basic":
            pair = base64.b64encode(f"{auth.username or ''}:{value}".encode()).decode()
            header, sent, forms = "authorization", f"Basic {pair}", [pair, value]
        elif auth.type == "bearer":
            header, sent, forms = "authorization", f"Bearer {value}", [value]
        else:
            header, sent, forms = auth.header, value, [value]
        _check_header(header, sent)
        if header.lower() in _HOST_OWNED_HEADERS:
            raise InvalidRequest(f"a credential cannot go in the header {header}", "INVALID_HEADER")
        return _Credential(header, sent.strip(), tuple(forms) if auth.credential else ())

    async def _follow(
        self,
        request: HttpRequest,
        url: httpx.URL,
        headers: httpx.Headers,
        body: bytes,
        credential: _Credential | None,
        grant: Grant,
    ) -> tuple[httpx.Response, bytes]:
        method: str = request.method
        if credential is not None:
            headers[credential.header] = credential.value
        for _ in range(MAX_REDIRECTS + 1):
            outgoing = httpx.Request(method, url, headers=headers, content=body)
            transport = self._transport(url, request.verify_ssl)
            response = await transport.handle_async_request(outgoing)
            try:
                if not (request.follow_redirects and response.has_redirect_location):
                    return response, await read_bounded(response, grant.limits.response_bytes)
            finally:
                await response.aclose()
            previous, url = url, _redirect_target(url, response.headers["location"])
            self._check(url, grant)
            if _origin(url) != _origin(previous):
                for name in (*_ORIGIN_BOUND_HEADERS, *([credential.header] if credential else [])):
                    headers.pop(name, None)
            if _becomes_get(method, response.status_code):
                method, body = "GET", b""
                headers.pop("content-type", None)
        message = f"{request.method} {_origin(url)} was redirected more than {MAX_REDIRECTS} times"
        raise EffectFailed("http", "TOO_MANY_REDIRECTS", message)

    def _transport(self, url: httpx.URL, verify_ssl: bool) -> httpx.AsyncHTTPTransport:
        # Loading the trusted roots is slow, so plain HTTP does without. The server has a pool
        # to itself, so that a crowd of other requests does not evict the residents' connections.
        verify = verify_ssl and url.scheme == "https"
        key = (verify, _origin(url) == self._server_origin)
        if key not in self._transports:
            self._transports[key] = httpx.AsyncHTTPTransport(verify=verify, limits=_POOL_LIMITS)
        return self._transports[key]


def _origin(url: httpx.URL) -> str:
    return format_origin(url.scheme, url.raw_host.decode(), url.port)


def _parse_url(source: str | httpx.URL, **changes: bytes) -> httpx.URL:
    try:
        url = httpx.URL(source, **changes)
        if url.scheme not in ("http", "https") or not url.host:
            raise ValueError("it must start with http:// or https:// and name a host")
        if url.port is not None and not 0 < url.port < 65536:
            raise ValueError("its port is out of range")
    except (httpx.InvalidURL, ValueError) as error:
        shown = str(source)[:200]
        raise InvalidRequest(f"{shown!r} is not a usable URL: {error}", "INVALID_URL") from None
    if url.userinfo:
        raise InvalidRequest(
            f"the URL for {_origin(url)} holds a user name; put credentials in auth", "INVALID_URL"
        )
    return url


def _redirect_target(url: httpx.URL, location: str) -> httpx.URL:
    try:
        return _parse_url(url.join(location))
    except (httpx.InvalidURL, ValueError):
        raise InvalidRequest(f"{_origin(url)} redirects to a bad URL", "INVALID_URL") from None


def _becomes_get(method: str, status: int) -> bool:
    return (status == 303 and method != "HEAD") or (status in (301, 302) and method == "POST")


def _headers(request: HttpRequest) -> httpx.Headers:
    for name, value in request.headers:
        _check_header(name, value)
    kept = [(n, v.strip()) for n, v in request.headers if n.lower() not in _HOST_OWNED_HEADERS]
    headers = httpx.Headers(kept, encoding="utf-8")
    headers.setdefault("accept", "*/*")
    headers.setdefault("user-agent", "syspool")
    headers["accept-encoding"] = "gzip"
    return headers


def _check_header(name: str, value: str) -> None:
    if not _HEADER_NAME.fullmatch(name):
        raise InvalidRequest(f"{name!r} is not a header name", "INVALID_HEADER")
    if _CONTROL_CHARACTER.search(value):
        raise InvalidRequest(
            f"the header {name} holds a line break or another control character", "INVALID_HEADER"
        )


def _root_cause(error: BaseException) -> str:
    """httpx wraps the operating system's reason in layers that say less."""
    reason = str(error) or type(error).__name__
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
        reason = str(error) or reason
    return reason


def _outcome(
    target: str,
    request: HttpRequest,
    response: httpx.Response,
    content: bytes,
    secrets: tuple[str, ...],
) -> Outcome:
    status = response.status_code
    data = decode_for_guest(content, request.response_type, response.charset_encoding, secrets)
    headers = {name: mask(value, secrets) for name, value in response.headers.items()}
    error = None
    if not response.is_success:
        excerpt = " ".join(data[:300].decode(errors="ignore").split())
        message = f"{target} answered {status}" + (f": {excerpt}" if content else "")
        error = ToolError("http", f"HTTP_{status}", message, status == 429 or status >= 500)
    return Outcome({"status_code": status, "headers": headers}, error, ("data",), (data,))

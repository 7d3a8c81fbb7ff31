"""The checks on an HTTP effect's arguments, all made before any I/O and again for each redirect."""

import functools
import re
from collections.abc import Iterable

import httpx

from syspool_protocol.effects import HttpAuth, HttpRequest
from syspool_worker.errors import Denied, InvalidRequest
from syspool_worker.grant import Grant, HttpRule, Secret
from syspool_worker.http_connection import Origin, Request
from syspool_worker.origins import format_origin
from syspool_worker.patterns import has_name
from syspool_worker.policy import Policy
from syspool_worker.policy_file import INTERNAL_TOKEN

SECRET_URL_PREFIX = "credential:"

_LONGEST_REMEMBERED_URL = 256
_HEADER_NAME = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
# The host frames the message and names its target, whatever the playbook says.
_HOST_OWNED_HEADERS = frozenset(
    {"host", "content-length", "transfer-encoding", "connection", "upgrade", "accept-encoding"}
)
# Some servers take these for the method or the route, in place of those that were checked.
_METHOD_HEADERS = ("x-http-method-override", "x-http-method", "x-method-override")
_ROUTE_HEADERS = ("x-original-url", "x-rewrite-url")
# Spellings that a server or a proxy might resolve to a route outside the granted prefix.
_DISGUISED_PATH = re.compile(r"%2e|%2f|%5c|%25|\\|/\.\.", re.IGNORECASE)


def origin_of_url(url: httpx.URL) -> str:
    return format_origin(url.scheme, url.raw_host.decode(), url.port)


def request_for(
    method: str, url: httpx.URL, headers: Iterable[tuple[str, str]], body: bytes
) -> Request:
    """It goes to the very origin and target that the checks here have seen."""
    origin = Origin(url.scheme, url.raw_host.decode(), url.port)
    return Request(method, origin, url.raw_path.decode(), headers, body)


def parse_url(source: str | httpx.URL, **changes: bytes) -> httpx.URL:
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
        message = f"the URL for {origin_of_url(url)} holds a user name; put credentials in auth"
        raise InvalidRequest(message, "INVALID_URL")
    return url


def absolute_url(text: str, policy: Policy) -> httpx.URL:
    """A path alone is a route of the syspool server."""
    if text.startswith("/"):
        if not policy.server_url:
            message = f"{text!r} is a route of the syspool server, but NOETL_SERVER_URL is not set"
            raise InvalidRequest(message, "INVALID_URL")
        text = policy.server_url + text
    return _parse_common_url(text) if len(text) <= _LONGEST_REMEMBERED_URL else parse_url(text)


@functools.lru_cache(maxsize=256)
def _parse_common_url(text: str) -> httpx.URL:
    """A resident asks for the same few routes again and again, and parsing is slow."""
    return parse_url(text)


def check_origin(origin: str, method: str | None, grant: Grant, policy: Policy) -> list[HttpRule]:
    """The rules that allow a method there, or any method."""
    rules = [rule for rule in grant.http if rule.origin == origin]
    if not rules:
        raise Denied(f"HTTP to {origin}", policy.how_to_allow(grant, origin))
    rules = [rule for rule in rules if method is None or method in rule.methods]
    if not rules:
        entry = f"{{origin: {origin}, methods: [{method}]}}"
        raise Denied(f"{method} to {origin}", grant.remedy("http", entry))
    return rules


def check_target(
    method: str | None, url: httpx.URL, grant: Grant, policy: Policy
) -> list[HttpRule]:
    """The rules that allow a request. The URL is judged as parsed, since that is what is sent."""
    origin, path = origin_of_url(url), url.raw_path.decode().partition("?")[0]
    rules = check_origin(origin, method, grant, policy)
    is_disguised = _DISGUISED_PATH.search(path) is not None
    allowing = [
        rule
        for rule in rules
        if "*" in rule.routes or (has_name(rule.routes, path) and not is_disguised)
    ]
    if not allowing:
        granted = ", ".join(route for rule in rules for route in rule.routes)
        entry = origin if is_disguised else f"{{origin: {origin}, routes: [{path}]}}"
        remedy = f"the grant has {granted}; {grant.remedy('http', entry)}"
        raise Denied(f"the route {path} of {origin}", remedy)
    return allowing


def check_request(
    method: str, url: httpx.URL, headers: httpx.Headers, grant: Grant, policy: Policy
) -> list[HttpRule]:
    """As `check_target`, and also for what the headers would turn the request into."""
    rules = check_target(method, url, grant, policy)
    for name, value in headers.multi_items():
        name = name.replace("_", "-")  # CGI and its heirs cannot tell the two apart
        if name in _METHOD_HEADERS:
            check_target(value.upper(), url, grant, policy)
        elif name in _ROUTE_HEADERS and not any("*" in rule.routes for rule in rules):
            raise Denied(f"the header {name}", grant.remedy("http", origin_of_url(url)))
    return rules


def check_credential(alias: str, origin: str, grant: Grant, policy: Policy) -> Secret:
    secret = policy.secret(grant, alias)
    if origin not in secret.origins:
        remedy = grant.remedy(f"secrets.{alias}.origins", origin)
        if alias == INTERNAL_TOKEN:
            remedy = "it goes only to the origin of NOETL_SERVER_URL"
        raise Denied(f"sending the credential {alias} to {origin}", remedy)
    return secret


def check_secret_url(alias: str, grant: Grant, policy: Policy) -> Secret:
    secret = policy.secret(grant, alias)
    if not secret.url:
        raise Denied(f"using {alias} as a URL", grant.remedy(f"secrets.{alias}", "url: true"))
    return secret


def checked_headers(request: HttpRequest) -> httpx.Headers:
    for name, value in request.headers:
        check_header(name, value)
    kept = [(n, v.strip()) for n, v in request.headers if n.lower() not in _HOST_OWNED_HEADERS]
    return httpx.Headers(kept, encoding="utf-8")


def check_auth_header(auth: HttpAuth) -> None:
    if auth.type == "api_key" and auth.header.lower() in _HOST_OWNED_HEADERS:
        message = f"a credential cannot go in the header {auth.header}"
        raise InvalidRequest(message, "INVALID_HEADER")


def check_header(name: str, value: str) -> None:
    if not _HEADER_NAME.fullmatch(name):
        raise InvalidRequest(f"{name!r} is not a header name", "INVALID_HEADER")
    if _CONTROL_CHARACTER.search(value):
        message = f"the header {name} holds a line break or another control character"
        raise InvalidRequest(message, "INVALID_HEADER")

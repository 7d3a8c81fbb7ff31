"""The worker's own calls to its server. A playbook's calls go through its grant instead."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple, TypeVar
from urllib.parse import quote, urlsplit

from pydantic import ValidationError

from syspool_protocol import tracing, wire
from syspool_protocol.exact_json import MalformedJson
from syspool_worker.connections import Connections
from syspool_worker.dialect import Dialect
from syspool_worker.errors import ServerRefused, ServerUnavailable
from syspool_worker.http_connection import ExchangeFailed, Origin, Request
from syspool_worker.origins import origin_of
from syspool_worker.syspool_dialect import SyspoolDialect

T = TypeVar("T")

_TIMEOUT_SECONDS = 10
# 401 and 403 say nothing about the request: they end when an operator mends the token.
_TEMPORARY_STATUSES = (401, 403, 408, 429, 502, 503, 504)
_PUNCTUATION_OF_A_TARGET = "/?%:@!$&'()*+,;="


class Answer(NamedTuple):
    headers: dict[str, str]  # by lower-case name
    content: bytes


class ControlPlane:
    def __init__(self, url: str, token: str, ca_file: str | None = None) -> None:
        self._url = url.rstrip("/")
        parts = urlsplit(origin_of(url))
        self._origin = Origin(parts.scheme, parts.hostname or "", parts.port)
        self._prefix = urlsplit(self._url).path
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._connections = Connections(server_ca=ca_file)
        self.dialect: Dialect = SyspoolDialect(self)
        self.identified = asyncio.Event()  # until then, `dialect` is a guess

    async def identify(self) -> None:
        """Find out whether the server has our additions to NoETL's protocol."""
        request = wire.HeadsRequest(paths=[])
        try:
            await self._request("POST", "/api/internal/catalog/heads", wire.encode(request))
            self.dialect = SyspoolDialect(self)
        except ServerRefused as refusal:
            if refusal.status != HTTPStatus.NOT_FOUND:
                raise
            from syspool_worker.noetl_dialect import NoetlDialect  # which loads the compiler

            # A proxy with nothing behind it answers 404 too. This also tries the token.
            await self._request("GET", "/api/internal/outbox/pending-count")
            if not isinstance(self.dialect, NoetlDialect):
                self.dialect = NoetlDialect(self)
        self.identified.set()

    async def close(self) -> None:
        await self._connections.close()

    async def post(self, route: str, request: wire.Message, reply: type[wire.M]) -> wire.M:
        body = wire.encode(request)
        if len(body) > wire.MAX_BODY_BYTES:
            limit = wire.MAX_BODY_BYTES // 2**20
            raise ServerRefused(413, f"{len(body)} bytes are over the limit of {limit} MiB")
        content = (await self.send("POST", route, body)).content
        try:
            return wire.decode(reply, content)
        except (MalformedJson, ValidationError) as error:
            message = f"{self._url} does not answer {route} as a syspool server does: {error}"
            raise ServerUnavailable(message) from error

    async def send(
        self,
        method: str,
        route: str,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> Answer:
        self.dialect.check_route(route)
        return await self._request(method, route, body, headers)

    async def _request(
        self,
        method: str,
        route: str,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> Answer:
        headers = self._headers | tracing.carrier() | (headers or {})
        target = quote(self._prefix + route, _PUNCTUATION_OF_A_TARGET)
        request = Request(method, self._origin, target, headers.items(), body or b"")
        chunks = []
        try:
            async with (
                asyncio.timeout(_TIMEOUT_SECONDS),
                self._connections.send(request, "server") as response,
            ):
                while chunk := await response.read():
                    chunks.append(chunk)
        except (ExchangeFailed, TimeoutError) as error:
            reason = str(error) or f"no answer within {_TIMEOUT_SECONDS} s"
            raise ServerUnavailable(f"cannot reach the server at {self._url}: {reason}") from error
        status, content = response.status, b"".join(chunks)
        if status < HTTPStatus.MULTIPLE_CHOICES or status == HTTPStatus.NOT_MODIFIED:
            return Answer(response.headers, content)
        reason = wire.describe_refusal(content)
        if status in _TEMPORARY_STATUSES:
            raise ServerUnavailable(f"the server answered {status}: {reason}")
        raise ServerRefused(status, reason)


async def patiently(call: Callable[[], Awaitable[T]]) -> T:
    """Repeat a call for as long as the server is away."""
    pause = 0.1
    while True:
        try:
            return await call()
        except ServerUnavailable:
            await asyncio.sleep(pause)
            pause = min(2 * pause, 2)

"""Outgoing HTTP connections, each made to an address that has been checked.

A name is resolved once for a connection, and the socket is opened to one of the addresses that
were judged, so a second answer from DNS has nothing to change. TLS and `Host` still see the name.

Requests and responses are httpx's models, whose URLs the guards judge. aiohttp carries them, at a
quarter of the cost of httpx's own client. All that it would do by itself is switched off: cookies,
proxies from the environment, redirects, decompression and retries.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import Literal

import aiohttp
import httpx
import yarl
from aiohttp.abc import AbstractResolver, ResolveResult
from aiohttp.http import HttpProcessingError

from syspool_protocol.errors import SyspoolError
from syspool_protocol.tls import trusting_the_server
from syspool_worker.origins import AddressKind, kind_of_address

Resolve = Callable[[str, int], Awaitable[Sequence[str]]]
# What a name may resolve to. The syspool server is wherever the operator has put it.
Reach = Literal["public", "private", "server"]

_KEEP_ALIVE_SECONDS = 3  # uvicorn drops an idle connection after 5 s; a request must not race that
_MOST_HEADER_BYTES = 64 * 1024
_AUTOMATIC_HEADERS = ("Accept", "Accept-Encoding", "Content-Type", "User-Agent")


class ExchangeFailed(SyspoolError):
    """There was no connection, or it broke. The message is the operating system's reason."""


class NotHttp(ExchangeFailed):
    """The message may quote what the other side sent."""


class AddressRefused(SyspoolError):
    """The address is left out of the message, which a tenant may read."""

    def __init__(self, host: str, kind: AddressKind) -> None:
        super().__init__(f"{host} resolves to a {kind} address")
        self.host = host
        self.kind = kind


async def resolve_name(host: str, port: int) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(address[0]) for *_, address in found))


def check_addresses(host: str, addresses: Iterable[str], reach: Reach) -> None:
    """One address out of bounds refuses the name, since any of them might be the one to answer."""
    if reach == "server":
        return
    for kind in map(kind_of_address, addresses):
        if kind == "link-local" or (
            kind == "private" and reach == "public" and host != "localhost"
        ):
            raise AddressRefused(host, kind)


class Connections:
    def __init__(self, resolve: Resolve = resolve_name, server_ca: str | None = None) -> None:
        self._resolve = resolve
        self._server_ca = server_ca
        self._sessions: dict[tuple[Reach, bool], aiohttp.ClientSession] = {}

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    @contextlib.asynccontextmanager
    async def send(
        self, request: httpx.Request, reach: Reach, *, verify: bool = True
    ) -> AsyncIterator[httpx.Response]:
        """One exchange, whose body is read inside the block. The caller bounds its time."""
        url = request.url
        session = self._session(reach, verify and url.scheme == "https")
        # `encoded` keeps the target as it was checked.
        target = yarl.URL(f"{url.scheme}://{(url.netloc + url.raw_path).decode()}", encoded=True)
        headers = [(name.decode(), value.decode()) for name, value in request.headers.raw]
        try:
            async with session.request(
                request.method,
                target,
                headers=headers,
                data=request.content or None,
                allow_redirects=False,
            ) as reply:
                yield httpx.Response(reply.status, headers=reply.raw_headers, stream=_Body(reply))
        except (aiohttp.ClientResponseError, HttpProcessingError) as error:
            raise NotHttp(" ".join(error.message.split())) from error
        except aiohttp.ClientError as error:
            raise ExchangeFailed(_root_cause(error)) from error

    def _session(self, reach: Reach, verify: bool) -> aiohttp.ClientSession:
        # A connection is reused only by requests that could have opened it themselves.
        if (reach, verify) not in self._sessions:
            connector = aiohttp.TCPConnector(
                resolver=_CheckedNames(self._resolve, reach),
                use_dns_cache=False,
                ssl=self._trust(reach) if verify else False,
                limit=0,
                keepalive_timeout=_KEEP_ALIVE_SECONDS,
            )
            self._sessions[reach, verify] = aiohttp.ClientSession(
                connector=connector,
                cookie_jar=aiohttp.DummyCookieJar(),
                trust_env=False,
                auto_decompress=False,
                skip_auto_headers=_AUTOMATIC_HEADERS,
                timeout=aiohttp.ClientTimeout(),
                max_line_size=_MOST_HEADER_BYTES,
                max_field_size=_MOST_HEADER_BYTES,
                middlewares=[_only_once],
            )
        return self._sessions[reach, verify]

    def _trust(self, reach: Reach) -> ssl.SSLContext:
        if reach == "server":
            return trusting_the_server(self._server_ca)
        return httpx.create_ssl_context()


class _Body(httpx.AsyncByteStream):
    def __init__(self, reply: aiohttp.ClientResponse) -> None:
        self._reply = reply

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._reply.content.iter_any()


class _CheckedNames(AbstractResolver):
    """An address never comes here. It is in a grant only if the operator wrote that very one."""

    def __init__(self, resolve: Resolve, reach: Reach) -> None:
        self._resolve = resolve
        self._reach = reach

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        try:
            addresses = await self._resolve(host, port)
        except (OSError, UnicodeError) as error:
            raise ExchangeFailed(f"cannot resolve {host}: {_root_cause(error)}") from error
        check_addresses(host, addresses, self._reach)
        return [
            ResolveResult(
                hostname=host,
                host=address,
                port=port,
                family=socket.AF_INET6 if ":" in address else socket.AF_INET,
                proto=0,
                flags=socket.AI_NUMERICHOST,
            )
            for address in addresses
        ]

    async def close(self) -> None:
        """It holds nothing."""


async def _only_once(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would repeat a request whose connection broke. That is for a retry rule to say."""
    try:
        return await send(request)
    except aiohttp.ClientConnectionError as error:
        raise ExchangeFailed(_root_cause(error)) from error


def _root_cause(error: BaseException) -> str:
    """The operating system's reason comes wrapped in layers that say less."""
    reason = str(error) or type(error).__name__
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
        reason = str(error) or reason
    return reason

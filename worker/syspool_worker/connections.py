"""Outgoing HTTP connections, each made to an address that has been checked.

A name is resolved once for a connection, and the socket is opened to one of the addresses that
were judged, so a second answer from DNS has nothing to change. TLS and `Host` still see the name.

Requests go straight to httpcore. httpx's client would add what a sandbox must not have: a cookie
jar shared between executions, proxies from the environment, and unchecked redirects.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import Literal

import httpcore
import httpx

from syspool_protocol.errors import SyspoolError
from syspool_protocol.tls import trusting_the_server
from syspool_worker.origins import AddressKind, is_address, kind_of_address

Resolve = Callable[[str, int], Awaitable[Sequence[str]]]
# What a name may resolve to. The syspool server is wherever the operator has put it.
Reach = Literal["public", "private", "server"]

TRANSPORT_ERRORS = (httpcore.NetworkError, httpcore.ProtocolError, httpcore.TimeoutException)

_SECONDS_BEFORE_THE_NEXT_ADDRESS = 2
_KEEP_ALIVE_SECONDS = 3  # uvicorn drops an idle connection after 5 s; a request must not race that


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
        self._pools: dict[tuple[Reach, bool], httpcore.AsyncConnectionPool] = {}

    async def close(self) -> None:
        for pool in self._pools.values():
            await pool.aclose()

    @contextlib.asynccontextmanager
    async def send(
        self, request: httpx.Request, reach: Reach, *, verify: bool = True
    ) -> AsyncIterator[httpx.Response]:
        """One exchange, whose body is read inside the block. The caller bounds its time."""
        url = request.url
        target = httpcore.URL(
            scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path
        )
        pool = self._pool(reach, verify and url.scheme == "https")
        async with pool.stream(
            request.method, target, headers=request.headers.raw, content=request.content
        ) as reply:
            yield httpx.Response(reply.status, headers=reply.headers, stream=_Body(reply))

    def _pool(self, reach: Reach, verify: bool) -> httpcore.AsyncConnectionPool:
        # A connection is reused only by requests that could have opened it themselves. That also
        # keeps a crowd of other requests from evicting the residents' connections to the server.
        if (reach, verify) not in self._pools:
            self._pools[reach, verify] = httpcore.AsyncConnectionPool(
                ssl_context=self._trust(reach, verify),
                max_connections=None,
                max_keepalive_connections=32,
                keepalive_expiry=_KEEP_ALIVE_SECONDS,
                network_backend=_CheckedSockets(self._resolve, reach),
            )
        return self._pools[reach, verify]

    def _trust(self, reach: Reach, verify: bool) -> ssl.SSLContext:
        if verify and reach == "server":
            return trusting_the_server(self._server_ca)
        # Loading the trusted roots is slow, so plain HTTP does without.
        return httpx.create_ssl_context(verify=verify)


class _Body(httpx.AsyncByteStream):
    def __init__(self, reply: httpcore.Response) -> None:
        self._reply = reply

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._reply.aiter_stream()


class _CheckedSockets(httpcore.AsyncNetworkBackend):
    def __init__(self, resolve: Resolve, reach: Reach) -> None:
        self._resolve = resolve
        self._reach = reach
        self._sockets = httpcore.AnyIOBackend()

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        *earlier, last = await self._addresses(host, port)
        for address in earlier:
            with contextlib.suppress(httpcore.ConnectError, httpcore.ConnectTimeout):
                return await self._sockets.connect_tcp(
                    address, port, _SECONDS_BEFORE_THE_NEXT_ADDRESS
                )
        return await self._sockets.connect_tcp(last, port)

    async def _addresses(self, host: str, port: int) -> Sequence[str]:
        if is_address(host):  # it is in the grant only if the operator wrote this very address
            return [host]
        try:
            addresses = await self._resolve(host, port)
        except (OSError, UnicodeError) as error:
            raise httpcore.ConnectError(f"cannot resolve {host}") from error
        check_addresses(host, addresses, self._reach)
        return addresses


def root_cause(error: BaseException) -> str:
    """httpcore wraps the operating system's reason in layers that say less."""
    reason = str(error) or type(error).__name__
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
        reason = str(error) or reason
    return reason

"""Outgoing HTTP connections, each made to an address that has been checked.

A name is resolved once for a connection, and the socket is opened to one of the addresses that
were judged, so a second answer from DNS has nothing to change. TLS and `Host` still see the name.

There are no cookies, proxies from the environment, redirects, decompression or retries here. The
general clients have to be talked out of each, and even the fastest of them, aiohttp, took a quarter
of a worker's time under load and a quarter of its start.
"""

import asyncio
import contextlib
import ipaddress
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import Literal, NamedTuple

import aiohappyeyeballs

from syspool_protocol.errors import SyspoolError
from syspool_protocol.tls import trusting_the_server, trusting_the_web
from syspool_worker.http_connection import Connection, ExchangeFailed, Origin, Reply, Request
from syspool_worker.origins import AddressKind, kind_of_address

Resolve = Callable[[str, int], Awaitable[Sequence[str]]]
# What a name may resolve to. The syspool server is wherever the operator has put it.
Reach = Literal["public", "private", "server"]

_KEEP_ALIVE_SECONDS = 3  # uvicorn drops an idle connection after 5 s; a request must not race that
_NEXT_ADDRESS_SECONDS = 0.25  # RFC 8305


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


class _Way(NamedTuple):
    """A connection is reused only by requests that could have opened it themselves."""

    origin: Origin
    reach: Reach
    verify: bool


class Connections:
    def __init__(self, resolve: Resolve = resolve_name, server_ca: str | None = None) -> None:
        self._resolve = resolve
        self._server_ca = server_ca
        self._idle: dict[_Way, dict[Connection, asyncio.TimerHandle]] = {}
        self._contexts: dict[tuple[Reach, bool], ssl.SSLContext] = {}

    async def close(self) -> None:
        for way, idle in list(self._idle.items()):
            for connection in list(idle):
                self._retire(way, connection)

    @contextlib.asynccontextmanager
    async def send(
        self, request: Request, reach: Reach, *, verify: bool = True
    ) -> AsyncIterator[Reply]:
        """One exchange, whose body is read inside the block. The caller bounds its time."""
        way = _Way(request.origin, reach, verify)
        connection = self._take_idle(way) or await self._connect(way)
        try:
            reply = connection.begin(request)
            await reply.wait_for_head()
            yield reply
        finally:
            connection.finish()
            if connection.is_open:
                self._idle.setdefault(way, {})[connection] = asyncio.get_running_loop().call_later(
                    _KEEP_ALIVE_SECONDS, self._retire, way, connection
                )

    def _take_idle(self, way: _Way) -> Connection | None:
        while way in self._idle:
            connection = next(reversed(self._idle[way]))
            self._forget(way, connection)
            if connection.is_open:
                return connection
        return None

    def _retire(self, way: _Way, connection: Connection) -> None:
        self._forget(way, connection)
        connection.close()

    def _forget(self, way: _Way, connection: Connection) -> None:
        self._idle[way].pop(connection).cancel()
        if not self._idle[way]:
            del self._idle[way]

    async def _connect(self, way: _Way) -> Connection:
        scheme, host, port = way.origin
        is_tls = scheme == "https"
        port = port or (443 if is_tls else 80)
        addresses = await self._addresses(host, port, way.reach)
        context = self._context(way) if is_tls else None
        try:
            opened = await aiohappyeyeballs.start_connection(
                [_address_info(address, port) for address in addresses],
                happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS,
            )
            _, connection = await asyncio.get_running_loop().create_connection(
                Connection,
                sock=opened,
                ssl=context,
                server_hostname=host.rstrip(".") if is_tls else None,
            )
        except OSError as error:
            raise ExchangeFailed(_root_cause(error)) from error
        return connection

    async def _addresses(self, host: str, port: int, reach: Reach) -> Sequence[str]:
        # An address is in a grant only if the operator wrote that very one.
        with contextlib.suppress(ValueError):
            return [str(ipaddress.ip_address(host))]
        try:
            addresses = await self._resolve(host, port)
        except (OSError, UnicodeError) as error:
            raise ExchangeFailed(f"cannot resolve {host}: {_root_cause(error)}") from error
        check_addresses(host, addresses, reach)
        return addresses

    def _context(self, way: _Way) -> ssl.SSLContext:
        key = (way.reach, way.verify)
        if key not in self._contexts:
            is_own = way.reach == "server" and way.verify
            self._contexts[key] = (
                trusting_the_server(self._server_ca) if is_own else trusting_the_web(way.verify)
            )
        return self._contexts[key]


def _address_info(address: str, port: int) -> aiohappyeyeballs.AddrInfoType:
    if ":" in address:
        return socket.AF_INET6, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (address, port, 0, 0)
    return socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (address, port)


def _root_cause(error: BaseException) -> str:
    """The operating system's reason comes wrapped in layers that say less."""
    reason = str(error) or type(error).__name__
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
        reason = str(error) or reason
    return reason

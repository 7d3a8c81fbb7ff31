"""TCP relays on loopback, which stand for what a cluster puts between two programs."""

import asyncio
import contextlib
import random
import ssl
import struct
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tests.support.certificates import Authority

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

_SSL_REQUEST = struct.pack("!II", 8, 80877103)


def postgres_tls(port: int, authority: Authority) -> contextlib.AbstractContextManager[int]:
    """The embedded Postgres is built without TLS, so this ends it, as a pooler would.

    It hangs up on any client that does not ask for TLS.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue("postgres"))

    async def handle(reader, writer):
        if await reader.readexactly(len(_SSL_REQUEST)) == _SSL_REQUEST:
            writer.write(b"S")
            await writer.start_tls(context)
            await _relay(reader, writer, port)

    return _listening(handle)


def service(port: int, endpoints: list[int]) -> contextlib.AbstractContextManager[int]:
    """Like a Kubernetes Service, it gives each connection to any port that is in the list then."""
    return _listening(lambda reader, writer: _relay(reader, writer, random.choice(endpoints)), port)


@contextlib.contextmanager
def _listening(handle: Handler, port: int = 0) -> Iterator[int]:
    async def accept(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            await handle(reader, writer)

    async def serve():
        with contextlib.closing(await asyncio.start_server(accept, "127.0.0.1", port)) as server:
            listening.set_result(server.sockets[0].getsockname()[1])
            await asyncio.wrap_future(finished)

    listening, finished = Future(), Future()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, serve())
        try:
            yield listening.result(timeout=60)
        finally:
            finished.set_result(None)


async def _relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, port: int) -> None:
    answers, requests = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(_copy(reader, requests), _copy(answers, writer))


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer):
        while chunk := await reader.read(2**16):
            writer.write(chunk)
            await writer.drain()

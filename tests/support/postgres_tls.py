"""TLS in front of the embedded Postgres, which is built without it. It works as a pooler's does."""

import asyncio
import contextlib
import ssl
import struct
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tests.support.certificates import Authority

_SSL_REQUEST = struct.pack("!II", 8, 80877103)


@contextlib.contextmanager
def tls_in_front_of(port: int, authority: Authority) -> Iterator[int]:
    """The port of a relay that hangs up on any client without TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue("postgres"))

    async def relay(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            if await reader.readexactly(len(_SSL_REQUEST)) == _SSL_REQUEST:
                writer.write(b"S")
                await writer.start_tls(context)
                from_postgres, to_postgres = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(_copy(reader, to_postgres), _copy(from_postgres, writer))

    async def serve():
        with contextlib.closing(await asyncio.start_server(relay, "127.0.0.1", 0)) as server:
            listening.set_result(server.sockets[0].getsockname()[1])
            await asyncio.wrap_future(finished)

    listening, finished = Future(), Future()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, serve())
        try:
            yield listening.result(timeout=60)
        finally:
            finished.set_result(None)


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer):
        while chunk := await reader.read(2**16):
            writer.write(chunk)
            await writer.drain()

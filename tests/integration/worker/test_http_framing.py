"""Replies as servers really frame them, well or badly, from a server that plays back bytes."""

import asyncio
import contextlib
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import uvloop

from syspool_worker.connections import Connections
from syspool_worker.http_connection import ExchangeFailed, NotHttp, Origin, Request
from tests.support.certificates import Authority
from tests.support.servers import run_apart

OK = b"HTTP/1.1 200 OK\r\n"
HI = OK + b"Content-Length: 2\r\n\r\nhi"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


class Playback:
    """Answers the first request with `script`, and any later one with `HI`."""

    def __init__(self, script: bytes, hang_up: bool, piece: int) -> None:
        self.script, self.hang_up, self.piece = script, hang_up, piece
        self.heads, self.writers = [], []
        self.connections = Connections()

    async def serve(self, reader, writer):
        self.writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while True:
                self.heads.append(await reader.readuntil(b"\r\n\r\n"))
                is_first = len(self.heads) == 1
                answer = self.script if is_first else HI
                for start in range(0, len(answer), self.piece):
                    writer.write(answer[start : start + self.piece])
                    await writer.drain()
                    await asyncio.sleep(0)
                if is_first and self.hang_up:
                    return

    async def fetch(self, method="GET", headers=()):
        request = Request(method, self.origin, "/", headers)
        async with self.connections.send(request, "private") as reply:
            content = b""
            while chunk := await reply.read():
                content += chunk
        return reply.status, reply.headers, content


@contextlib.asynccontextmanager
async def playing(script: bytes, *, hang_up: bool = False, piece: int = 2**30):
    playback = Playback(script, hang_up, piece)
    async with await asyncio.start_server(playback.serve, "127.0.0.1", 0) as server:
        playback.origin = Origin("http", *server.sockets[0].getsockname())
        try:
            yield playback
        finally:
            await playback.connections.close()


SOUND = {
    "a length": (HI, 200, b"hi", 1),
    "chunks and a trailer": (CHUNKED + b"1;x\r\nh\r\n1 \r\ni\r\n0\r\nT: 1\r\n\r\n", 200, b"hi", 1),
    "interim replies": (b"HTTP/1.1 103 Hints\r\nT: 1\r\n\r\n" * 2 + HI, 200, b"hi", 1),
    "no content": (b"HTTP/1.1 204 No Content\r\n\r\n", 204, b"", 1),
    "not modified": (b"HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n", 304, b"", 1),
    "bare line feeds": (HI.replace(b"\r", b""), 200, b"hi", 1),
    "a wish to close": (HI.replace(OK, OK + b"Connection: close\r\n"), 200, b"hi", 2),
    "HTTP/1.0": (HI.replace(b"1.1", b"1.0"), 200, b"hi", 2),
}


@pytest.mark.parametrize("piece", [1, 2**30], ids=["byte by byte", "at once"])
@pytest.mark.parametrize(("script", "status", "content", "sockets"), SOUND.values(), ids=SOUND)
async def test_a_reply_is_read_and_its_connection_kept_if_it_may_be(
    script, status, content, sockets, piece
):
    async with playing(script, piece=piece) as site:
        got_status, headers, got_content = await site.fetch()
        assert (got_status, got_content, headers.get("t")) == (status, content, None)
        assert (await site.fetch())[2] == b"hi"
        assert len(site.writers) == sockets


async def test_a_body_with_no_length_ends_with_its_connection():
    async with playing(OK + b"\r\nall of it", hang_up=True) as site:
        assert (await site.fetch())[2] == b"all of it"


async def test_a_large_body_arrives_whole_twice_on_one_connection():
    body = bytes(range(256)) * 20_000
    async with playing(OK + b"Content-Length: %d\r\n\r\n" % len(body) + body) as site:
        assert [(await site.fetch())[2] for _ in range(2)] == [body, b"hi"]
        assert len(site.writers) == 1


async def test_the_reply_to_head_has_no_body_whatever_its_length():
    async with playing(OK + b"Content-Length: 900\r\n\r\n") as site:
        assert await site.fetch("HEAD") == (200, {"content-length": "900"}, b"")
        assert (await site.fetch())[2] == b"hi"


async def test_headers_are_joined_and_decoded():
    extra = b"A: 1\r\na: 2 \r\nB: caf\xc3\xa9\r\nC: caf\xe9\r\nD:\r\n"
    async with playing(HI.replace(OK, OK + extra)) as site:
        _, headers, _ = await site.fetch()
    assert headers == {"a": "1, 2", "b": "café", "c": "café", "d": "", "content-length": "2"}


async def test_what_follows_a_reply_never_answers_the_next_request():
    async with playing(HI + HI.replace(b"hi", b"no")) as site:
        assert [(await site.fetch())[2] for _ in range(2)] == [b"hi", b"hi"]
        assert len(site.writers) == 2


@pytest.mark.parametrize(
    "script", [b"", OK, HI[:-1], CHUNKED + b"2\r\nhi\r\n"], ids=["none", "head", "body", "chunks"]
)
async def test_a_reply_that_is_cut_short_fails(script):
    async with playing(script, hang_up=True) as site:
        with pytest.raises(ExchangeFailed, match="closed before the reply ended"):
            await site.fetch()


MALFORMED = {
    "another protocol": b"SSH-2.0-server\r\n",
    "two lengths": HI.replace(OK, OK + b"Content-Length: 3\r\n"),
    "a bad chunk": CHUNKED + b"zz\r\n",
    "an upgrade": b"HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
    "an endless header": OK + b"A: " + b"x" * 2**20,
    "endless headers": OK + b"A: 1\r\n" * 200,
    "endless interim replies": b"HTTP/1.1 100 Wait\r\n\r\n" * 20_000,
    "an endless trailer": CHUNKED + b"0\r\nA: " + b"x" * 2**20,
}


@pytest.mark.parametrize("script", MALFORMED.values(), ids=MALFORMED)
async def test_a_malformed_reply_fails_without_a_wait(script):
    async with playing(script) as site:
        with pytest.raises(NotHttp):
            await site.fetch()
        assert (await site.fetch())[2] == b"hi"


async def test_a_line_break_in_a_header_sends_nothing():
    async with playing(HI) as site:
        with pytest.raises(ExchangeFailed, match="line break"):
            await site.fetch(headers=[("a", "1\r\nb: 2")])
        await site.fetch("POST")
    host = site.origin.authority.encode()
    assert site.heads == [b"POST / HTTP/1.1\r\nhost: %b\r\ncontent-length: 0\r\n\r\n" % host]


@pytest.mark.parametrize("length", [True, False], ids=["with a length", "without"])
def test_a_large_body_over_tls_outlasts_its_connection(tmp_path, length):
    authority, body = Authority(tmp_path), bytes(range(256)) * 20_000
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*authority.issue("server"))
    head = OK + (b"Content-Length: %d\r\n" % len(body) if length else b"")

    async def fetch():
        site = Playback(head + b"\r\n" + body, hang_up=True, piece=2**30)
        connections = Connections(server_ca=str(authority.file))
        async with await asyncio.start_server(site.serve, "127.0.0.1", 0, ssl=context) as server:
            request = Request("GET", Origin("https", *server.sockets[0].getsockname()), "/", ())
            async with connections.send(request, "server") as reply:
                chunks = [await reply.read()]
                while chunks[-1]:
                    chunks.append(await reply.read())
        await connections.close()
        return b"".join(chunks)

    assert run_apart(fetch()) == body
    with ThreadPoolExecutor(1) as thread:  # a worker's loop has a TLS layer of its own
        assert thread.submit(uvloop.run, fetch()).result() == body

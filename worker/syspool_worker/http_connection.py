"""HTTP/1.1 on one socket, an exchange at a time. llhttp, through httptools, parses the replies."""

import asyncio
import re
from collections.abc import Iterable
from typing import NamedTuple, cast

import httptools

from syspool_protocol.errors import SyspoolError

_MOST_HEADERS = 128
_MOST_BYTES_BETWEEN_CONTENT = 256 * 1024  # a head, a chunk's size line, or trailers
_MOST_UNREAD_BYTES = 1024 * 1024
_METHODS_WITH_A_BODY = ("POST", "PUT", "PATCH")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class ExchangeFailed(SyspoolError):
    """There was no connection, or it broke. The message is the operating system's reason."""


class NotHttp(ExchangeFailed):
    """What came back is malformed."""


class Origin(NamedTuple):
    scheme: str
    host: str  # in ASCII, and without brackets
    port: int | None

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port is None else f"{host}:{self.port}"


class Request(NamedTuple):
    method: str
    origin: Origin
    target: str  # the path and the query, which are sent as they are
    headers: Iterable[tuple[str, str]]  # but for Host and Content-Length
    body: bytes = b""

    def head(self) -> bytes:
        lines = [f"{self.method} {self.target} HTTP/1.1", f"host: {self.origin.authority}"]
        lines += [f"{name}: {value}" for name, value in self.headers]
        if self.body or self.method in _METHODS_WITH_A_BODY:
            lines.append(f"content-length: {len(self.body)}")
        if _CONTROL_CHARACTER.search("".join(lines)):
            raise ExchangeFailed("a header holds a line break or another control character")
        return "\r\n".join([*lines, "\r\n"]).encode()


class Reply:
    """The answer to one request, as it arrives. The `on_` methods are the parser's to call."""

    def __init__(self, transport: asyncio.Transport, method: str) -> None:
        self.status = 0  # until the head is complete
        self.headers: dict[str, str] = {}  # by lower-case name, with repeats joined
        self.leaves_connection_usable = False
        self._transport = transport
        self._has_no_body = method == "HEAD"
        self._parser = httptools.HttpResponseParser(self)
        # Faults that real servers have, and that mislead no client.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        self._header_count = self._bytes_since_content = self._unread_bytes = 0
        self._unread: list[bytes] = []
        self._is_complete = False
        self._failure: ExchangeFailed | None = None
        self._progress = asyncio.Event()

    async def wait_for_head(self) -> None:
        while not self.status:
            await self._wait()

    async def read(self) -> bytes:
        """What has arrived of the body since the last call. At its end, nothing."""
        while not self._unread and not self._is_complete:
            await self._wait()
        content = b"".join(self._unread)
        if self._unread_bytes > _MOST_UNREAD_BYTES and not self._transport.is_closing():
            self._transport.resume_reading()
        self._unread.clear()
        self._unread_bytes = 0
        return content

    async def _wait(self) -> None:
        if self._failure is not None:
            raise self._failure
        self._progress.clear()
        await self._progress.wait()

    def feed(self, data: bytes) -> None:
        self._bytes_since_content += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self._fail(NotHttp(f"the reply is not HTTP/1.1: {error.__context__ or error}"))
        if self._bytes_since_content > _MOST_BYTES_BETWEEN_CONTENT:
            self._fail(NotHttp("the reply's headers are too large"))
        elif self._unread_bytes > _MOST_UNREAD_BYTES and not self._transport.is_closing():
            self._transport.pause_reading()
        self._progress.set()

    def end(self, error: Exception | None) -> None:
        """The connection is gone."""
        is_chunked = "chunked" in self.headers.get("transfer-encoding", "").lower()
        if self.status and not (error or is_chunked or "content-length" in self.headers):
            self._is_complete = self._is_complete or self._failure is None
        self._fail(ExchangeFailed(str(error or "the connection closed before the reply ended")))
        self._progress.set()

    def _fail(self, failure: ExchangeFailed) -> None:
        self._failure = self._failure or failure
        self.leaves_connection_usable = False
        self._transport.abort()

    def release(self) -> None:
        del self._parser  # it refers back to this reply

    def on_message_begin(self) -> None:
        if self._is_complete:
            raise ValueError("it goes on after its end")

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        self._header_count += 1
        if self._header_count > _MOST_HEADERS:
            raise ValueError(f"it has more than {_MOST_HEADERS} headers")
        if not self.status:  # else it is a trailer
            name, value = _text(raw_name).lower(), _text(raw_value).strip(" \t")
            earlier = self.headers.get(name)
            self.headers[name] = value if earlier is None else f"{earlier}, {value}"

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            self.headers.clear()  # the real reply follows
            return
        self.status, self._bytes_since_content = status, 0
        self._is_complete = self._has_no_body  # the parser cannot be told, and would wait for one

    def on_body(self, content: bytes) -> None:
        if not self._is_complete:
            self._unread.append(content)
            self._unread_bytes += len(content)
            self._bytes_since_content = 0

    def on_message_complete(self) -> None:
        if self.status and not self._is_complete:
            self._is_complete = True
            self.leaves_connection_usable = self._parser.should_keep_alive()


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self._transport: asyncio.Transport
        self._reply: Reply | None = None

    @property
    def is_open(self) -> bool:
        return not self._transport.is_closing()

    def begin(self, request: Request) -> Reply:
        """Send a request. `finish` must follow."""
        head = request.head()
        if not self.is_open:
            raise ExchangeFailed("the connection closed before the request was sent")
        self._reply = Reply(self._transport, request.method)
        self._transport.writelines((head, request.body))
        return self._reply

    def finish(self) -> None:
        """Close the connection, unless the exchange left nothing over in either direction."""
        reply, self._reply = self._reply, None
        if reply is not None:
            reply.release()
        is_usable = reply is not None and reply.leaves_connection_usable and self.is_open
        if is_usable and not self._transport.get_write_buffer_size():
            self._transport.resume_reading()
        else:
            self.close()

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._reply is None:
            self.close()  # or the next request would take this for its answer
        else:
            self._reply.feed(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self._reply is not None:
            self._reply.end(error)


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")

"""uvicorn's HTTP/1.1, with a bound on a request's line and headers.

It would otherwise keep any amount of them in memory, before any token could be checked.
"""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEAD_BYTES = 64 * 2**10

_TOO_LARGE = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\n"
    b"Connection: close\r\nContent-Type: application/json\r\n\r\n"
    b'{"detail":"the request line and headers are larger than %d bytes"}' % MAX_HEAD_BYTES
)


class BoundedHttp(HttpToolsProtocol):
    _unparsed_bytes = 0  # since the parser last came to the end of a head or to a piece of body

    def data_received(self, data: bytes) -> None:
        self._unparsed_bytes += len(data)
        super().data_received(data)
        if self._unparsed_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            self.transport.write(_TOO_LARGE)
            self.transport.close()

    def on_headers_complete(self) -> None:
        self._unparsed_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

"""A loopback HTTP server that stands in for an outside service, and records what it is sent."""

import contextlib
import ssl
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple, Self


class Received(NamedTuple):
    method: str
    target: str
    headers: Message
    body: bytes


@dataclass
class Reply:
    body: bytes | Iterable[bytes] = b"{}"  # an iterable is sent piece by piece
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)


class RecordingSite:
    """`routes` maps a path to a reply, or to a function that makes one. The rest get `{}`."""

    def __init__(self, *, keep_alive: bool = False) -> None:
        self.routes: dict[str, Reply | Callable[[Received], Reply]] = {}
        self.fallback: Callable[[Received], Reply] = lambda _: Reply()
        self.received: list[Received] = []
        self._gates: list[threading.Event] = []
        self._server = _Server(("127.0.0.1", 0), _LastingHandler if keep_alive else _Handler)
        self._server.site = self
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        for gate in self._gates:
            gate.set()
        self._server.shutdown()
        self._server.server_close()

    def use_tls(self, context: ssl.SSLContext) -> None:
        self._server.tls = context

    def hits(self, path: str) -> list[Received]:
        return [request for request in self.received if request.target.partition("?")[0] == path]

    def gate(self, path: str) -> threading.Event:
        """Hold every request for `path` until the returned event is set."""
        gate = threading.Event()
        self._gates.append(gate)

        def hold(request: Received) -> Reply:
            gate.wait()
            return self.fallback(request)

        self.routes[path] = hold
        return gate


class _Server(ThreadingHTTPServer):
    request_queue_size = 256
    site: RecordingSite
    tls: ssl.SSLContext | None = None

    def get_request(self):
        connection, address = super().get_request()
        if self.tls is not None:
            connection = self.tls.wrap_socket(connection, server_side=True)
        return connection, address


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def answer(self) -> None:
        site = self.server.site
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Received(self.command, self.path, self.headers, body)
        site.received.append(request)
        reply = site.routes.get(self.path.partition("?")[0], site.fallback)
        if not isinstance(reply, Reply):
            reply = reply(request)
        with contextlib.suppress(OSError):  # the client may have given up
            self.send_response(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            if not self.close_connection:
                self.send_header("Content-Length", str(len(reply.body)))
            self.end_headers()
            for piece in [reply.body] if isinstance(reply.body, bytes) else reply.body:
                self.wfile.write(piece)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def log_message(self, format: str, *args: object) -> None:
        pass


class _LastingHandler(_Handler):
    protocol_version = "HTTP/1.1"

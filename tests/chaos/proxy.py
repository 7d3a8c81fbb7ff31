"""A loopback TCP proxy that can cut, stall or abandon the connections that pass through it."""

import contextlib
import socket
import struct
import threading

from syspool._ports import LOOPBACK, free_port

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class _Connection:
    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.ends = (client, server)
        self.abandoned = False

    def shut_down(self) -> None:
        for end in self.ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    """Listens on `port`, and passes everything on to another port of this machine."""

    def __init__(self, target_port: int) -> None:
        self.port = free_port()
        self.refusing = False
        # Clearing one of these holds back the bytes of that direction until it is set again.
        self.requests_flow = threading.Event()
        self.replies_flow = threading.Event()
        self._target = (LOOPBACK, target_port)
        self._connections: set[_Connection] = set()
        self._listener = socket.create_server((LOOPBACK, self.port), backlog=256)
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        """Close every connection. What was held back is lost."""
        for connection in self._connections.copy():
            connection.shut_down()

    def abandon(self) -> None:
        """Drop for good all that the present connections carry, and tell neither end.

        That is what a firewall does when it forgets them. New connections work.
        """
        for connection in self._connections.copy():
            connection.abandoned = True

    def mend(self) -> None:
        self.refusing = False
        self.requests_flow.set()
        self.replies_flow.set()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
        self.mend()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):  # the listener was closed
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, contextlib.suppress(OSError):
            if self.refusing:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                return
            with socket.create_connection(self._target) as server:
                connection = _Connection(client, server)
                for end in connection.ends:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._connections.add(connection)
                arguments = (connection, server, client, self.replies_flow)
                replies = threading.Thread(target=_pass_on, args=arguments, daemon=True)
                replies.start()
                _pass_on(connection, client, server, self.requests_flow)
                replies.join()
                self._connections.remove(connection)


def _pass_on(
    connection: _Connection, source: socket.socket, sink: socket.socket, flow: threading.Event
) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            flow.wait()
            if not connection.abandoned:
                sink.sendall(data)
    flow.wait()  # a stalled link does not carry the news of a close either
    if not connection.abandoned:
        connection.shut_down()

"""Choosing loopback ports for servers that must be able to come back on the same one."""

import random
import socket
from collections.abc import Container

from syspool._errors import StackError

LOOPBACK = "127.0.0.1"

# Below the range from which the kernel gives ports to outgoing connections, one of which could
# otherwise take a server's port while the server restarts.
_CANDIDATES = range(12_000, 30_000)


def why_unusable(port: int) -> str | None:
    """The system's reason for which a server could not listen there, if there is one."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError as error:
            return error.strerror
    return None


def free_port(preferred: int | None = None, *, avoid: Container[int] = ()) -> int:
    # Not the module's generator: a test runner may seed that alike in several processes.
    candidates = random.SystemRandom().sample(_CANDIDATES, 100)
    for port in [preferred, *candidates]:
        if port and port not in avoid and why_unusable(port) is None:
            return port
    raise StackError(f"found no free port on {LOOPBACK}")

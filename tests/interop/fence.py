"""Runs NoETL's server as it is, in an interpreter that reaches only the loopback ports given.

Some of NoETL's defaults are cluster host names and cloud storage. All that we know of are set, and
this stops any other before a packet or a DNS query leaves. It runs in NoETL's own environment:

    python fence.py PORT,PORT [the server's arguments]
"""

import runpy
import sys

LOOPBACK = "127.0.0.1"
REFUSAL = "fence: refused"


def is_allowed(event: str, arguments: tuple, ports: set[int]) -> bool:
    """The events are those of `sys.addaudithook`."""
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        address = arguments[1]
        if event == "socket.bind" and address == ("::1", 0):  # how urllib3 looks for IPv6
            return True
        return address[0] == LOOPBACK and address[1] in ports
    if event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        return arguments[0] == LOOPBACK
    return True


def main() -> None:
    ports = set(map(int, sys.argv.pop(1).split(",")))

    def guard(event: str, arguments: tuple) -> None:
        if not is_allowed(event, arguments, ports):
            print(REFUSAL, event, arguments, file=sys.stderr, flush=True)
            raise PermissionError(f"{event} is outside the test's own servers")

    sys.addaudithook(guard)
    runpy.run_module("noetl.server", run_name="__main__")


if __name__ == "__main__":
    main()

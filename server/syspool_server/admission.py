"""Bounds on the requests that a server has in hand. One that finds no room gets a 429 at once.

A request waits in memory, with its body, for a connection to Postgres or for a decision. So each
takes a place in one or more rooms, and holds it until it is answered. Workers have a room of their
own: theirs are the requests that make a backlog shrink, so no client may crowd them out.
"""

from collections import Counter
from typing import NamedTuple, Self

from syspool_protocol.outbox_wire import MAX_PROJECTION_BYTES
from syspool_protocol.wire import MAX_BODY_BYTES
from syspool_server.errors import Overloaded

# So much of each body is not counted, and so large bodies never shut out small ones.
_FREE_BYTES = 32 * 2**10


class Room(NamedTuple):
    whose: str
    requests: int
    body_bytes: int
    key: str = ""  # tells apart rooms of one kind


WORKERS = Room("the workers", 2048, 2 * MAX_PROJECTION_BYTES)
OPERATOR = Room("the operator", 1024, 4 * MAX_BODY_BYTES)
TENANTS = Room("all tenants together", 1024, 4 * MAX_BODY_BYTES)


def room_of_tenant(tenant: str) -> Room:
    return Room(f"the tenant {tenant}", 256, 2 * MAX_BODY_BYTES)


def room_of_token(authorization: str) -> Room:
    """Finding a token's tenant means waiting too, and one caller must not fill `TENANTS` so."""
    return room_of_tenant("")._replace(whose="this token", key=authorization)


class Admission:
    """What is in each room. An empty room is forgotten, since callers can invent tokens."""

    def __init__(self) -> None:
        self.requests: Counter[Room] = Counter()
        self.body_bytes: Counter[Room] = Counter()


class Visit:
    """One request's places, which it gives up on leaving the `with` block."""

    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._rooms: list[Room] = []
        self._held_bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        requests, body_bytes = self._admission.requests, self._admission.body_bytes
        for room in self._rooms:
            requests[room] -= 1
            body_bytes[room] -= self._held_bytes
            if not requests[room]:
                del requests[room], body_bytes[room]

    def enter(self, room: Room) -> None:
        """Call this before any of the body is read."""
        if self._admission.requests[room] >= room.requests:
            raise Overloaded(f"{room.requests} requests of {room.whose} are under way already")
        self._admission.requests[room] += 1
        self._rooms.append(room)

    def hold(self, body_bytes: int) -> None:
        """Note how much of the body has arrived. What a header only announces costs nothing."""
        more = body_bytes - _FREE_BYTES - self._held_bytes
        if more <= 0:
            return
        for room in self._rooms:
            if self._admission.body_bytes[room] + more > room.body_bytes:
                size = room.body_bytes // 2**20
                raise Overloaded(f"requests of {room.whose} with {size} MiB are under way already")
        for room in self._rooms:
            self._admission.body_bytes[room] += more
        self._held_bytes += more

"""Bounds on what plug-ins, and their tenants, may keep in Postgres."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from syspool_server.database import Connection, load_queries
from syspool_server.errors import TooLarge

_SQL = load_queries("plugins")
_MIB = 2**20


class Quota(NamedTuple):
    things: str
    most: int
    most_bytes: int


PLUGINS_OF_A_TENANT = Quota("plugins", 1000, 256 * _MIB)
OBJECTS_OF_A_TENANT = Quota("objects", 10_000, 256 * _MIB)
RESULTS_OF_AN_EXECUTION = Quota("results", 1000, 64 * _MIB)


@asynccontextmanager
async def within(
    connection: Connection, quota: Quota, owner: str | int | None
) -> AsyncIterator[None]:
    """Undo the caller's transaction if its writes leave `owner`, if any, over the quota."""
    if owner is None:
        yield
        return
    await connection.execute(_SQL["lock"], f"{quota.things} {owner}")
    yield
    [(count, size)] = await connection.fetch(_SQL[f"{quota.things}_used"], owner)
    if count > quota.most or size > quota.most_bytes:
        limit = f"{quota.most:,} {quota.things} and {quota.most_bytes // _MIB} MiB"
        raise TooLarge((), f"would take {owner} over its limit of {limit}")

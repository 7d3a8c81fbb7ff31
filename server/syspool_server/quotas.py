"""Bounds on what tenants, and their plug-ins, may keep in Postgres."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from syspool_server.database import Connection, load_queries
from syspool_server.errors import TooLarge

_SQL = load_queries("quotas")
_MIB = 2**20


class Quota(NamedTuple):
    things: str
    most: int
    most_bytes: int
    reclaim: str | None = None  # the query that deletes what is of no more use, if room is short


VERSIONS_OF_A_TENANT = Quota("versions", 10_000, 256 * _MIB, "delete_removed_versions")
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
    if not await _is_over(connection, quota, owner):
        return
    if quota.reclaim is not None:
        await connection.execute(_SQL[quota.reclaim], owner)
    if await _is_over(connection, quota, owner):
        limit = f"{quota.most:,} {quota.things} and {quota.most_bytes // _MIB} MiB"
        raise TooLarge((), f"would take {owner} over its limit of {limit}")


async def _is_over(connection: Connection, quota: Quota, owner: str | int) -> bool:
    [(count, size)] = await connection.fetch(_SQL[f"{quota.things}_used"], owner)
    return bool(count > quota.most or size > quota.most_bytes)

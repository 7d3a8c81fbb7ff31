"""Which version in the catalog a request means, and what a tenant's overrides make of that.

Nothing is cached, so a lookup is never stale.
"""

from dataclasses import dataclass

from syspool_protocol import wire
from syspool_protocol.tenants import is_system_path, namespace_of
from syspool_server.database import Connection, load_queries
from syspool_server.errors import Forbidden, NotFound

_SQL = load_queries("entries")


@dataclass(frozen=True)
class Entry:
    catalog_id: int
    path: str
    version: int
    digest: str | None
    kind: str
    tenant: str | None  # its owner
    overrides: str | None
    overridable: bool

    @property
    def runs_on_system_pool(self) -> bool:
        return is_system_path(self.path) or self.overrides is not None

    def module(self) -> wire.ModuleRef:
        if self.digest is None:
            raise NotFound(f"'{self.path}' has no compiled module; register it again")
        return wire.ModuleRef.model_validate(self, from_attributes=True)


async def resolve(connection: Connection, wanted: wire.EntryRequest) -> Entry:
    """The version that a request names, whoever owns it."""
    version = wanted.version if isinstance(wanted.version, int) else None
    row = await connection.fetchrow(_SQL["resolve"], wanted.catalog_id, wanted.path, version)
    if row is None:
        raise _not_found(wanted)
    return Entry(**row)


async def resolve_own(
    connection: Connection, wanted: wire.EntryRequest, tenant: str | None
) -> Entry:
    """As `resolve`, but to a tenant another's entry is as good as absent."""
    entry = await resolve(connection, wanted)
    if tenant not in (None, entry.tenant):
        raise _not_found(wanted)
    return entry


async def resolve_for(
    connection: Connection, wanted: wire.EntryRequest, tenant: str | None
) -> Entry:
    """What runs when `tenant` asks: its own entry, or what it gets for a system playbook."""
    if tenant is None or wanted.catalog_id is not None or not is_system_path(wanted.path or ""):
        return await resolve_own(connection, wanted, tenant)
    row = await connection.fetchrow(_SQL["for_tenant"], wanted.path, tenant)
    entry = None if row is None else Entry(**row)
    if entry is None or not (entry.overridable or entry.overrides):
        raise Forbidden(f"a tenant cannot start {wanted.path}: it is not an overridable playbook")
    if isinstance(wanted.version, int):
        # An old version may be one that the operator replaced for a reason.
        raise Forbidden(f"a tenant cannot choose the version of {wanted.path}")
    return entry


async def resolve_call(connection: Connection, call: wire.CallRequest) -> Entry:
    """What runs when one playbook calls another. The worker's policy judges the answer."""
    if call.tenant is None or call.catalog_id is not None or not is_system_path(call.path or ""):
        entry = await resolve(connection, call)
        # A denial would tell whose playbook an id is, and at which path.
        is_strangers = namespace_of(entry.path) not in (call.tenant, namespace_of(call.caller))
        is_hidden = is_system_path(entry.path) or (call.catalog_id is not None and is_strangers)
        if call.tenant is not None and is_hidden:
            raise _not_found(call)
        return entry
    if is_system_path(call.caller) and not await is_overridable(connection, call.path or ""):
        return await resolve(connection, call)  # the platform's code chose it, not the tenant
    entry = await resolve_for(connection, call, call.tenant)
    # An override may call the playbook that it replaces.
    return await resolve(connection, call) if entry.path == call.caller else entry


async def is_overridable(connection: Connection, path: str) -> bool:
    return bool(await connection.fetchval(_SQL["is_overridable"], path))


async def other_overrides(connection: Connection, target: str, path: str) -> list[str]:
    """The other entries of `path`'s namespace that override `target`."""
    return [row["path"] for row in await connection.fetch(_SQL["other_overrides"], target, path)]


def _not_found(wanted: wire.EntryRequest) -> NotFound:
    if wanted.catalog_id is not None:
        return NotFound(f"the catalog has no entry with catalog_id {wanted.catalog_id}")
    what = f"version {wanted.version}" if isinstance(wanted.version, int) else "entry"
    return NotFound(f"the catalog has no {what} with path '{wanted.path}'")

"""Reads and writes the config store, inside the caller's transaction.

A write that changes something takes the next version and leaves a notice owed. After the commit,
call `config_notices.announce`.
"""

from collections.abc import Mapping, Sequence

import asyncpg

from syspool_protocol import exact_json
from syspool_protocol.config_wire import (
    ConfigCopy,
    ConfigEntry,
    ConfigPage,
    ConfigQuery,
    ConfigWritten,
    is_flow_type,
    is_reserved,
)
from syspool_server.database import Connection, load_queries
from syspool_server.errors import NotFound
from syspool_server.replies import spliced

_SQL = load_queries("config")

_PAGE_BYTES = 4 * 2**20


async def read(connection: Connection, query: ConfigQuery) -> ConfigPage:
    """One page. Its values are undecoded JSON, ready for a reply."""
    after = query.after or ("", "", "")
    rows = await connection.fetch(
        _SQL["page"], query.workspace, query.type, query.key, *after, query.limit, _PAGE_BYTES
    )
    entries = [
        ConfigEntry(**{**row, "value": spliced(row["value"])}) for row in rows if row["fits"]
    ]
    last = entries[-1] if 0 < len(entries) < len(rows) else None
    return ConfigPage(
        version=rows[0]["store_version"],
        entries=entries,
        next=(last.workspace, last.type, last.key) if last else None,
    )


async def lock(connection: Connection) -> int:
    """Keep other writers out until the commit, and return the version. Readers never wait."""
    version: int = await connection.fetchval(_SQL["lock"])
    return version


async def write(
    connection: Connection,
    workspace: str,
    *,
    put: Mapping[str, Mapping[str, object]] | None = None,
    delete: Sequence[tuple[str, str]] = (),
    overwrite: bool = True,
) -> ConfigWritten:
    """Put `{type: {key: value}}` and delete `(type, key)` pairs, as one version."""
    entries = [
        (type_, key, exact_json.dumps(value).decode())
        for type_, values in (put or {}).items()
        for key, value in values.items()
    ]
    version = await lock(connection) + 1
    changed = []
    if delete:
        changed += await connection.fetch(_SQL["delete"], workspace, *zip(*delete, strict=True))
    if entries:
        columns = zip(*entries, strict=True)
        changed += await connection.fetch(_SQL["put"], workspace, version, overwrite, *columns)
    return await _conclude(connection, workspace, version, changed)


async def copy(connection: Connection, request: ConfigCopy) -> ConfigWritten:
    """Copy one workspace into another as one version, so that nobody sees half of it."""
    version = await lock(connection) + 1
    rows = await connection.fetch(_SQL["types"], request.source)
    types = [row["type"] for row in rows if not is_flow_type(row["type"])]
    if not types:
        raise NotFound(f"the workspace '{request.source}' holds nothing to copy")
    changed = await connection.fetch(
        _SQL["copy"], request.workspace, version, request.overwrite, request.source, types
    )
    return await _conclude(connection, request.workspace, version, changed)


async def _conclude(
    connection: Connection, workspace: str, version: int, changed: list[asyncpg.Record]
) -> ConfigWritten:
    if not changed:
        return ConfigWritten(version=version - 1, changed=0)
    await connection.execute(_SQL["set_version"], version)
    if not is_reserved(workspace):
        types = sorted({row["type"] for row in changed})
        await connection.execute(_SQL["owe_notice"], version, workspace, types)
    return ConfigWritten(version=version, changed=len(changed))

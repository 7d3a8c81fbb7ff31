"""What `system/dispatch` is told about the playbook that is to run."""

import asyncio
from contextlib import suppress

from syspool_protocol import exact_json, wire
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import read_manifest
from syspool_server.database import load_queries
from syspool_server.entries import Entry
from syspool_server.services import Services

_SQL = load_queries("access")

MAX_METADATA_BYTES = 32 * 1024  # the facts travel in one NATS message


async def facts_about(services: Services, entry: Entry) -> wire.JsonObject:
    [row] = await services.database.fetch(_SQL["described"], entry.catalog_id)
    return {
        "path": entry.path,
        "version": entry.version,
        **await asyncio.to_thread(_read, row["meta"], row["wasm"]),
    }


def _read(meta: str | None, wasm: bytes | None) -> wire.JsonObject:
    capabilities: list[str] = []
    with suppress(InvalidModule):  # the worker will say what is wrong with it
        capabilities += read_manifest(wasm or b"").capabilities
    return {"metadata": _within_bounds(meta or "{}"), "capabilities": capabilities}


def _within_bounds(meta: str) -> wire.JsonObject:
    """The members of the metadata that fit, the shortest first."""
    members = exact_json.loads(meta.encode()).items()
    kept, room = {}, MAX_METADATA_BYTES
    for size, key, value in sorted((len(exact_json.dumps([k, v])), k, v) for k, v in members):
        if (room := room - size) < 0:
            break
        kept[key] = value
    return kept

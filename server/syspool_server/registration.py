"""Storing a compiled playbook as the next version of its path."""

import asyncio

from syspool_compiler import CompiledPlaybook, CompileError, compile_playbook, fingerprint
from syspool_protocol import wire
from syspool_protocol.logs import get_logger
from syspool_protocol.manifest import digest
from syspool_server import quotas
from syspool_server.database import load_queries
from syspool_server.errors import StartupError
from syspool_server.services import Services
from syspool_server.storable import storable_json

log = get_logger(__name__)
_SQL = load_queries("catalog")


async def register_shipped(services: Services) -> None:
    """Register this release's system playbooks, wherever the operator has not put their own."""
    folder = services.settings.shipped_playbooks
    # Compiling them all would add a second or two to every start.
    compiled = await services.database.fetch(_SQL["compiled_by"], fingerprint())
    up_to_date = {row["content"].encode() for row in compiled}
    for file in sorted(folder.rglob("*.yaml")):
        source, name = file.read_bytes(), file.relative_to(folder).as_posix()
        if source in up_to_date:
            continue
        try:
            playbook = await asyncio.to_thread(compile_playbook, source, name)
        except CompileError as error:
            raise StartupError(f"a shipped playbook does not compile:\n{error}") from error
        await store(services, playbook, shipped=True)


async def store(
    services: Services, playbook: CompiledPlaybook, shipped: bool, tenant: str | None = None
) -> tuple[wire.ModuleRef, bool]:
    """Return the version that is now the latest, and whether it is new.

    `tenant` is the one that asks, and whose quota applies.
    """
    path = playbook.manifest.path
    module_digest = digest(playbook.wasm)
    compiler = fingerprint() if shipped else None
    async with services.database.transaction() as connection:
        await connection.execute(_SQL["lock_path"], path)
        latest = await connection.fetchrow(_SQL["latest"], path)
        if latest is not None and latest["digest"] is not None and not latest["removed"]:
            is_same = latest["digest"] == module_digest
            if shipped:
                # By module rather than by text: a new compiler also makes an upgrade. A release
                # that the operator has rolled back from does not come back at a restart.
                released = await connection.fetchval(_SQL["last_released"], path)
                keep = not latest["shipped"] or is_same or released == module_digest
            elif playbook.kind == "playbook":
                keep = latest["content"] == playbook.text
            else:
                keep = is_same  # it covers the text, and the files that the text names
            if keep:
                if shipped and latest["shipped"] and is_same:
                    await connection.execute(_SQL["note_compiler"], latest["catalog_id"], compiler)
                return wire.ModuleRef(path=path, **latest), False
        version = 1 if latest is None else latest["version"] + 1
        async with quotas.within(connection, quotas.VERSIONS_OF_A_TENANT, tenant):
            catalog_id = await connection.fetchval(
                _SQL["add_version"],
                path,
                version,
                playbook.text,
                storable_json(playbook.document),
                playbook.manifest.abi,
                module_digest,
                playbook.wasm,
                shipped,
                compiler,
                playbook.overrides,
                playbook.overridable,
                playbook.kind,
                playbook.structure.model_dump_json(exclude_none=True),
            )
    module = wire.ModuleRef(catalog_id=catalog_id, path=path, version=version, digest=module_digest)
    log.info("registered", path=path, version=version, digest=module_digest, shipped=shipped)
    await services.broker.announce(module)
    return module, True

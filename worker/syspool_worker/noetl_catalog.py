"""A NoETL server's catalog. It holds only source, so the worker compiles each version itself."""

import asyncio
import base64
from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path

from pydantic import ValidationError

from syspool_compiler import CompileError, compile_playbook
from syspool_protocol import noetl_envelope, wire
from syspool_protocol.errors import InvalidModule, SyspoolError
from syspool_protocol.logs import get_logger
from syspool_protocol.manifest import digest
from syspool_protocol.shipped import shipped_playbooks
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerRefused

log = get_logger(__name__)


def built_in() -> dict[str, Path]:
    """The playbooks that stand in for NoETL's pods, by catalog path."""
    files = (shipped_playbooks().parent / "noetl").glob("*.yaml")
    return {f"system/{file.stem}": file for file in files}


class NoetlCatalog:
    def __init__(self, server: ControlPlane) -> None:
        self._server = server
        self._built_in = built_in()
        self._faults: dict[wire.ModuleRef, str] = {}  # of the versions that do not compile

    async def heads(self, paths: Sequence[str]) -> wire.Heads:
        """NoETL registers what we cannot compile, so a head is the latest not known to be such."""
        heads = []
        for path in paths:
            versions = await self._versions(path)
            if not versions and path in self._built_in:
                await self._register_built_in(path)
                versions = await self._versions(path)
            usable = [ref for ref in versions if ref not in self._faults]
            heads += (usable or versions)[:1]
        return wire.Heads(heads=heads, shard_count=1)

    async def find(self, wanted: wire.EntryRequest) -> wire.ModuleRef:
        if wanted.catalog_id is not None or isinstance(wanted.version, int):
            return _ref(await self._entry(wanted))
        # NoETL caches its own answer to "the latest" for five minutes.
        versions = await self._versions(str(wanted.path))
        if not versions:
            raise ServerRefused(HTTPStatus.NOT_FOUND, f"{wanted.path} is not in the catalog")
        return versions[0]

    async def wasm(self, ref: wire.ModuleRef) -> bytes:
        if ref not in self._faults:
            entry = await self._entry(wire.EntryRequest(catalog_id=ref.catalog_id))
            try:
                wasm = await asyncio.to_thread(self._compile, entry)
            except (CompileError, InvalidModule) as error:
                self._faults[ref] = f"version {ref.version} does not compile:\n{error}"
            else:
                log.info("compiled", path=ref.path, version=ref.version, digest=digest(wasm))
                return wasm
        raise InvalidModule(self._faults[ref])

    def _compile(self, entry: wire.CatalogEntry) -> bytes:
        envelope = self._unpack(entry)

        def beside(name: str) -> bytes:
            if name not in envelope.files:
                raise SyspoolError(f"the file `{name}` is missing: use `syspool register`")
            return envelope.files[name]

        source = envelope.source
        if source is None:
            if entry.path not in self._built_in:
                raise InvalidModule(f"this release has no built-in {entry.path}")
            source = self._built_in[entry.path].read_text(encoding="utf-8")
        playbook = compile_playbook(source, entry.path, beside)
        if playbook.kind == "composition":
            raise InvalidModule("a Composition needs a syspool server to keep its run")
        return playbook.wasm

    @staticmethod
    def _unpack(entry: wire.CatalogEntry) -> noetl_envelope.Envelope:
        try:
            envelope = noetl_envelope.unpack(entry.payload)
        except ValidationError as error:
            [fault, *_] = error.errors()
            field = ".".join(map(str, (noetl_envelope.KEY, *fault["loc"])))
            raise InvalidModule(f"{field}: {fault['msg']}") from None
        # Not `payload`, to which NoETL has added a step.
        return envelope or noetl_envelope.Envelope(source=entry.content or "")

    async def _entry(self, wanted: wire.EntryRequest) -> wire.CatalogEntry:
        return await self._server.post("/api/catalog/resource", wanted, wire.CatalogEntry)

    async def _versions(self, path: str) -> list[wire.ModuleRef]:
        """Newest first."""
        request = wire.CatalogListRequest(path=path, resource_type="playbook")
        found = await self._server.post("/api/catalog/list", request, wire.CatalogList)
        return sorted(map(_ref, found.entries), key=lambda ref: ref.version, reverse=True)

    async def _register_built_in(self, path: str) -> None:
        """The entry holds no source, so an upgrade of the worker needs no new version of it."""
        text = noetl_envelope.pack(path, noetl_envelope.Envelope())
        request = wire.RegisterRequest(content=base64.b64encode(text.encode()).decode())
        entry = await self._server.post("/api/catalog/register", request, wire.Registered)
        log.info("registered", path=path, version=entry.version)


def _ref(entry: wire.CatalogEntry) -> wire.ModuleRef:
    """Its digest is that of the text, since there is no module yet."""
    return wire.ModuleRef(
        catalog_id=entry.catalog_id,
        path=entry.path,
        version=entry.version,
        digest=digest((entry.content or "").encode()),
    )

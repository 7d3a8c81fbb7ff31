"""The worker's view of the catalog: a cache of modules, and the residents' latest versions."""

import asyncio
import contextlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pydantic import ValidationError

from syspool_protocol import wire
from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.effects import PlaybookRequest
from syspool_protocol.errors import InvalidModule
from syspool_protocol.logs import get_logger
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import Denied, PlaybookNotFound, ServerRefused, ServerUnavailable
from syspool_worker.health import Health
from syspool_worker.load_cache import Key, LoadCache
from syspool_worker.resolver import Resolved
from syspool_worker.sandbox import Module

log = get_logger(__name__)

POLL_SECONDS = 2  # behind the announcements, which can be missed
_RETRY_SECONDS = 0.25


class ModuleCache:
    """The most recently used modules. It is also the worker's resolver of sub-playbooks."""

    def __init__(self, server: ControlPlane) -> None:
        self._server = server
        self._cache: LoadCache[Module] = LoadCache()
        self.counts = self._cache.counts

    async def get(self, ref: wire.ModuleRef) -> Module:
        return await self._cache.get(
            Key(ref.path, ref.version, ref.digest), partial(self._load, ref)
        )

    def loaded(self) -> list[Key]:
        return self._cache.loaded()

    async def _load(self, ref: wire.ModuleRef) -> Module:
        name = f"version {ref.version} of {ref.path}"
        wasm = await self._server.dialect.wasm(ref)
        module = await compile_in_turn(ref.tenant, partial(Module, wasm))
        # The grant follows from the path in the manifest.
        if module.manifest.path != ref.path:
            raise InvalidModule(f"the module of {name} calls itself {module.manifest.path}")
        return module

    async def resolve(self, request: PlaybookRequest, caller: str, tenant: str | None) -> Resolved:
        named = request.model_dump(
            include={"catalog_id"} if request.catalog_id else {"path", "version"}
        )
        try:
            call = wire.CallRequest(**named, caller=caller, tenant=tenant)
            ref = await self._server.dialect.callee(call)
            return Resolved(await self.get(ref), ref.tenant)
        except (ValidationError, ServerRefused) as error:
            if isinstance(error, ServerRefused) and error.status == 409:
                raise Denied(f"calling {request.path}", str(error)) from error
            wanted = ", ".join(f"{name} {value}" for name, value in named.items())
            raise PlaybookNotFound(f"the catalog has no playbook with {wanted}") from error


class Head(NamedTuple):
    ref: wire.ModuleRef
    module: Module


class Heads:
    """The latest version of some paths that could be loaded."""

    def __init__(
        self, server: ControlPlane, modules: ModuleCache, paths: Sequence[str], health: Health
    ) -> None:
        self._server = server
        self._modules = modules
        self._paths = paths
        self._health = health
        self._stale = asyncio.Event()
        self._next_refreshed = asyncio.Event()
        self._complaints: dict[str, str] = {}
        self.latest: dict[str, Head] = {}
        self.loading: str | None = None  # the path whose entry in `latest` is being replaced
        self.shard_count = 1
        self.known = asyncio.Event()  # set once the server has answered
        self.changed = asyncio.Event()  # set at the next change, and then replaced

    def refresh_soon(self) -> asyncio.Event:
        """The event is set when a refresh that began after this call has ended."""
        self._stale.set()
        return self._next_refreshed

    async def follow(self) -> None:
        while True:
            self._stale.clear()
            refreshed, self._next_refreshed = self._next_refreshed, asyncio.Event()
            try:
                await self._refresh()
                if "server" in self._health.problems:
                    self._health.passing("server")
                    self._announce()  # which ends the residents' back-off
                self.known.set()
                pause: float = POLL_SECONDS
            except (ServerUnavailable, ServerRefused) as error:
                self._health.failing("server", str(error))
                pause = _RETRY_SECONDS
            refreshed.set()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._stale.wait()

    async def _refresh(self) -> None:
        # After an outage, the same URL may lead to another kind of server.
        if "server" in self._health.problems:
            await self._server.identify()
        reply = await self._server.dialect.heads(self._paths)
        if reply.shard_count != self.shard_count:
            self.shard_count = reply.shard_count
            self._announce()
        refs = {ref.path: ref for ref in reply.heads}
        for path in self._paths:
            if path not in refs:
                self._complain(path, "it is not in the catalog")
                if self.latest.pop(path, None):  # it was removed
                    self._announce()
            elif path not in self.latest or self.latest[path].ref != refs[path]:
                await self._adopt(refs[path])

    async def _adopt(self, ref: wire.ModuleRef) -> None:
        self.loading = ref.path
        try:
            self.latest[ref.path] = Head(ref, await self._modules.get(ref))
        except InvalidModule as error:  # the version before it runs on
            self._complain(ref.path, str(error))
        finally:
            self.loading = None
            self._announce()

    def _announce(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def _complain(self, path: str, reason: str) -> None:
        if self._complaints.get(path) != reason:
            self._complaints[path] = reason
            log.warning("resident_unavailable", path=path, reason=reason)

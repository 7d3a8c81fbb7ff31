"""A worker's plug-ins, from the server's registry.

Every call asks whether the version is still the same, so one that was overwritten is used at once.
Its bytes travel, and are compiled, only when they have changed.
"""

from functools import partial
from urllib.parse import quote

from syspool_protocol.compile_queue import compile_in_turn
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import digest
from syspool_protocol.plugin_wire import TENANT_HEADER
from syspool_worker.control_plane import ControlPlane
from syspool_worker.load_cache import Key, LoadCache
from syspool_worker.native_code import NativeCode
from syspool_worker.plugin_capability import Plugin


class PluginRegistry:
    def __init__(self, server: ControlPlane) -> None:
        self._server = server
        self._cache: LoadCache[NativeCode] = LoadCache()

    async def load(self, path: str, version: int) -> Plugin:
        route = f"/api/internal/plugins/{quote(path)}?version={version}"
        known, held = self._cache.find(path, version) or (None, None)
        headers = {"If-None-Match": f'"{known.digest}"'} if known else {}
        reply = await self._server.send("GET", route, headers=headers)
        tenant = reply.headers.get(TENANT_HEADER.lower())
        key = Key(path, version, reply.headers.get("etag", "").strip('"'))
        if held is not None and key == known:
            return Plugin(held, tenant)

        async def compile_it() -> NativeCode:
            if digest(reply.content) != key.digest:
                raise InvalidModule("the module does not match its digest")
            return await compile_in_turn(tenant, partial(NativeCode, reply.content, supplied=True))

        return Plugin(await self._cache.get(key, compile_it), tenant)

    async def send(self, method: str, route: str, body: bytes) -> None:
        await self._server.send(method, route, body)

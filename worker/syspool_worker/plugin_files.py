"""What stands in for the registry of plug-ins under `syspool run`: files beside the playbook."""

import asyncio
from pathlib import Path

from syspool_protocol.errors import SyspoolError
from syspool_protocol.module_outline import MOST_MODULE_BYTES
from syspool_worker.errors import PlaybookNotFound
from syspool_worker.native_code import NativeCode
from syspool_worker.plugin_capability import Plugin


class PluginFiles:
    """The plug-in `shop/resize` is `shop/resize.wasm` or `resize.wasm`, whatever its version."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, Plugin] = {}

    async def load(self, path: str, version: int) -> Plugin:
        if path not in self._loaded:
            self._loaded[path] = await asyncio.to_thread(self._read, path)
        return self._loaded[path]

    async def send(self, method: str, route: str, body: bytes) -> None:
        raise SyspoolError("`syspool run` has no server to store it")

    def _read(self, path: str) -> Plugin:
        names = dict.fromkeys([f"{path}.wasm", f"{path.rpartition('/')[2]}.wasm"])
        for name in names:
            try:
                with (self._folder / name).open("rb") as file:
                    return Plugin(NativeCode(file.read(MOST_MODULE_BYTES + 1), supplied=True))
            except OSError:
                continue
        raise PlaybookNotFound(f"there is no {' or '.join(names)} beside the playbook")

"""The worker's entry in the server's registry: that it is alive, and which versions it holds.

The entry is for operators to see, and tells the server whether alerts can be sent. No work
depends on it.
"""

import asyncio
import contextlib
import os
import socket
import time
from functools import partial

from syspool_protocol import wire
from syspool_protocol.status_wire import HeldPlaybook, WorkerMeta
from syspool_worker.catalog import Heads, ModuleCache
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.errors import ServerRefused, ServerUnavailable
from syspool_worker.settings import WorkerSettings

# How often the worker looks at itself. However fast its cache turns over, it writes no more often.
_GLANCE_SECONDS = 0.5


class Presence:
    def __init__(
        self, settings: WorkerSettings, server: ControlPlane, modules: ModuleCache, heads: Heads
    ) -> None:
        self._settings = settings
        self._server = server
        self._modules = modules
        self._heads = heads
        self._name = wire.WorkerName(name=settings.worker_id)

    async def keep(self) -> None:
        """Register, and again after each change. In between, only heartbeats are sent."""
        while True:
            registration = self._registration()
            try:
                await patiently(partial(self._tell, "register", registration))
                await self._beat_until_changed(registration)
            except ServerRefused:  # a server that has forgotten the worker answers 404
                await asyncio.sleep(self._settings.heartbeat_seconds)

    async def leave(self) -> None:
        with contextlib.suppress(ServerUnavailable, ServerRefused, TimeoutError):
            async with asyncio.timeout(1):
                await self._tell("deregister", self._name)

    async def _beat_until_changed(self, registered: wire.WorkerRegistration) -> None:
        interval = self._settings.heartbeat_seconds
        last_told = time.monotonic()
        while True:
            await asyncio.sleep(min(_GLANCE_SECONDS, interval))
            if self._registration() != registered:
                return
            if time.monotonic() - last_told >= interval:
                await patiently(partial(self._tell, "heartbeat", self._name))
                last_told = time.monotonic()

    def _registration(self) -> wire.WorkerRegistration:
        settings = self._settings
        labels: wire.JsonObject = {"pool": settings.pool, "pool_name": settings.pool_name}
        if settings.policy.has_alert_webhook:
            labels["alerts"] = True
        return wire.WorkerRegistration(
            name=settings.worker_id,
            runtime="wasm",
            capacity=settings.max_concurrent,
            labels=labels,
            pid=os.getpid(),
            hostname=socket.gethostname(),
            meta=WorkerMeta(playbooks=self._playbooks()).model_dump(),
        )

    def _playbooks(self) -> list[HeldPlaybook]:
        residents = {(path, head.ref.version) for path, head in self._heads.latest.items()}
        cached = {(key.path, key.version) for key in self._modules.loaded()}
        return [
            HeldPlaybook(path=path, version=version, resident=(path, version) in residents)
            for path, version in sorted(residents | cached)
        ]

    async def _tell(self, action: str, message: wire.Message) -> None:
        await self._server.post(f"/api/worker/pool/{action}", message, wire.WorkerAcknowledged)

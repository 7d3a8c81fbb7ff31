"""How a worker speaks to a syspool server, which compiles, leases and takes one report."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

from pydantic import ValidationError

from syspool_protocol import command_wire, tracing, wire
from syspool_protocol.batching import Batcher
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import digest
from syspool_worker.broker import Link
from syspool_worker.dialect import NOT_OURS
from syspool_worker.errors import ServerRefused, ServerUnavailable
from syspool_worker.execution import RunResult
from syspool_worker.trail import MAX_TEXT_CHARACTERS, Trail

if TYPE_CHECKING:
    from syspool_worker.control_plane import ControlPlane

# A larger report goes alone, so that a batch of them stays well within a request's limit.
_SHARED_REPORT_CHARACTERS = 64_000
# The models refuse a batch that names a command twice, as a repeated notification makes it.
_ONE_MAY_BE_TO_BLAME = (ServerRefused, ValidationError)


class SyspoolDialect:
    """Commands that run at the same time share requests, unless they are part of a trace."""

    def __init__(self, server: "ControlPlane") -> None:
        self._server = server
        self._claims = Batcher(self._claim_all, split_on=_ONE_MAY_BE_TO_BLAME)
        self._reports = Batcher(self._report_all, split_on=_ONE_MAY_BE_TO_BLAME)

    def check_route(self, route: str) -> None:
        """It has them all."""

    async def prepare_streams(self, link: Link) -> None:
        """The server creates them, since it must for a pool that has no worker yet."""

    async def heads(self, paths: Sequence[str]) -> wire.Heads:
        request = wire.HeadsRequest(paths=list(paths))
        return await self._server.post("/api/internal/catalog/heads", request, wire.Heads)

    async def callee(self, call: wire.CallRequest) -> wire.ModuleRef:
        return await self._server.post("/api/internal/catalog/call", call, wire.ModuleRef)

    async def wasm(self, ref: wire.ModuleRef) -> bytes:
        route = f"/api/internal/catalog/{ref.catalog_id}/module"
        wasm = (await self._server.send("GET", route)).content
        if digest(wasm) != ref.digest:
            name = f"version {ref.version} of {ref.path}"
            raise InvalidModule(f"the module of {name} does not match its digest")
        return wasm

    @contextlib.asynccontextmanager
    async def claim(
        self, notification: wire.Notification, holder: wire.ClaimRequest
    ) -> AsyncIterator[wire.Claim | None]:
        wanted = command_wire.WantedCommand(event_id=notification.event_id, **dict(holder))
        if tracing.current().carrier():
            [claim] = await self._claim_all([wanted])
        else:
            claim = await self._claims.submit(wanted)
        yield claim

    async def _claim_all(self, wanted: list[command_wire.WantedCommand]) -> list[wire.Claim | None]:
        request = command_wire.ClaimsRequest(commands=wanted)
        return (await self._server.post("/api/commands/claim", request, command_wire.Claims)).claims

    async def keep(self, claim: wire.Claim, holder: wire.ClaimRequest) -> None:
        route = f"/api/commands/{claim.event_id}/extend"
        while True:
            await asyncio.sleep((claim.lease_seconds or 30) / 3)
            try:
                await self._server.post(route, holder, wire.Lease)
            except ServerUnavailable:
                continue
            except ServerRefused as refusal:
                if refusal.status in NOT_OURS:
                    return

    async def report(
        self, claim: wire.Claim, holder: wire.ClaimRequest, ended: RunResult, trail: Trail
    ) -> None:
        payload: wire.JsonObject = {"command_id": str(claim.meta.command_id)}
        if ended.error is not None:
            payload["error"] = ended.error[:MAX_TEXT_CHARACTERS]
        if dropped := ended.events_dropped + trail.dropped:
            payload["events_dropped"] = dropped
        ending = wire.Event(
            step=claim.node_name,
            name=wire.COMMAND_COMPLETED if ended.ok else wire.COMMAND_FAILED,
            payload=payload,
            result_json=ended.result.decode(errors="replace"),
        )
        batch = wire.EventBatch(
            execution_id=claim.execution_id,
            worker_id=holder.worker_id,
            claim_id=holder.claim_id,
            events=[*trail.events, ending],
            journal_json=trail.journal_json(ended),
        )
        size = len(ended.result) + len(batch.journal_json or "")
        if size > _SHARED_REPORT_CHARACTERS or tracing.current().carrier():
            await self._server.post("/api/events/batch", batch, wire.BatchAccepted)
        elif not await self._reports.submit(batch):
            raise ServerRefused(409, "the command is no longer this worker's")

    async def _report_all(self, batches: list[wire.EventBatch]) -> list[bool]:
        request = command_wire.ReportsRequest(batches=batches)
        reply = await self._server.post("/api/events/batches", request, command_wire.Reports)
        return reply.accepted

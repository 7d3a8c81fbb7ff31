"""One command: claim it, run its playbook while renewing the lease, and report how it ended."""

import asyncio
import secrets
import time
from functools import partial

from syspool_protocol import wire
from syspool_protocol.abi import Job
from syspool_protocol.errors import InvalidModule
from syspool_protocol.logs import get_logger
from syspool_worker.broker import Link
from syspool_worker.catalog import Heads, ModuleCache
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.dialect import NOT_OURS, Dialect
from syspool_worker.errors import ServerRefused
from syspool_worker.execution import RunResult
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics
from syspool_worker.trail import MAX_TEXT_CHARACTERS, Trail

log = get_logger(__name__)


class CommandRunner:
    def __init__(
        self,
        worker_id: str,
        server: ControlPlane,
        modules: ModuleCache,
        heads: Heads,
        host: Host,
        metrics: Metrics,
    ) -> None:
        self._worker_id = worker_id
        self._server = server
        self._modules = modules
        self._heads = heads
        self._host = host
        self._metrics = metrics

    async def prepare(self, link: Link) -> None:
        """Wait until a command could be claimed, which takes knowing the kind of server."""
        await self._server.identified.wait()
        await self._server.dialect.prepare_streams(link)

    async def run(self, notification: wire.Notification) -> None:
        """Return once the notification needs nothing more. Raise if it should come again."""
        holder = wire.ClaimRequest(
            worker_id=self._worker_id,
            claim_id=secrets.token_hex(12),
            concurrency=self._host.policy.concurrency(),
        )
        dialect = self._server.dialect
        async with dialect.claim(notification, holder) as claim:
            if claim is not None:
                await self._run_claimed(dialect, claim, holder)

    async def _run_claimed(
        self, dialect: Dialect, claim: wire.Claim, holder: wire.ClaimRequest
    ) -> None:
        started = time.monotonic()
        trail = Trail()
        async with asyncio.TaskGroup() as group:
            work = group.create_task(self._execute(claim, trail))
            lease = group.create_task(dialect.keep(claim, holder))
            await asyncio.wait((work, lease), return_when=asyncio.FIRST_COMPLETED)
            work.cancel()
            lease.cancel()
        ended = None
        if not work.cancelled():
            ended = await _report(dialect, claim, holder, work.result(), trail)
        if ended is None:
            log.warning("claim_lost", execution_id=str(claim.execution_id))
            return
        seconds = time.monotonic() - started
        self._metrics.ended("command", ended.ok, seconds)
        log.info(
            "command_completed" if ended.ok else "command_failed",
            execution_id=str(claim.execution_id),
            path=claim.module and claim.module.path,
            version=claim.module and claim.module.version,
            seconds=round(seconds, 4),
            error=ended.error and ended.error[:MAX_TEXT_CHARACTERS],
        )

    async def _execute(self, claim: wire.Claim, trail: Trail) -> RunResult:
        if claim.module is None:
            return RunResult(error="the server's claim names no compiled module")
        try:
            module = await patiently(partial(self._modules.get, claim.module))
        except (InvalidModule, ServerRefused) as error:
            return RunResult(error=f"cannot load {claim.module.path}: {error}")
        await self._heads.known.wait()
        count = self._heads.shard_count
        job = Job(
            execution_id=str(claim.execution_id),
            tenant=claim.tenant,
            shards=tuple(range(count)),
            shard_count=count,
        )
        payload = claim.payload()
        return await self._host.execute(
            module, payload, job, on_event=trail.add, on_denial=trail.deny, recorder=trail.recorder
        )


async def _report(
    dialect: Dialect, claim: wire.Claim, holder: wire.ClaimRequest, ended: RunResult, trail: Trail
) -> RunResult | None:
    """Return what was recorded, or None if the command is no longer ours."""
    try:
        await patiently(partial(dialect.report, claim, holder, ended, trail))
        return ended
    except ServerRefused as refusal:
        if refusal.status in NOT_OURS:
            return None
        # Running it again would only be refused again.
        ended = RunResult(error=ended.error or f"the result cannot be stored: {refusal}")
    await patiently(partial(dialect.report, claim, holder, ended, Trail()))
    return ended

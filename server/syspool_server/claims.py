"""Claims on commands. A claim is a lease, which its worker renews while the work goes on.

PENDING ──claim──> CLAIMED ──command.started──> RUNNING ──report──> COMPLETED, FAILED
   ^                  │                            │
   └──────────────────┴──── the reaper, once the lease has expired
"""

from fastapi import Response

from syspool_protocol import wire
from syspool_protocol.wire import RefusalCode
from syspool_server.database import Connection, load_queries
from syspool_server.errors import Conflict, NotFound
from syspool_server.history import Command, Happening, History
from syspool_server.reaper import MAX_ATTEMPTS
from syspool_server.routing import guarded_router, reply, spliced
from syspool_server.services import Injected, Services
from syspool_server.turns import take_turn

router = guarded_router("commands")
_SQL = load_queries("commands")


@router.post("/api/commands/{event_id}/claim", response_model=wire.Claim)
async def claim_command(event_id: wire.Id, body: wire.ClaimRequest, services: Injected) -> Response:
    """Take the command that a notification names. The holder may ask again until it has started."""
    async with services.database.transaction() as connection:
        command = await _lock_open(connection, event_id)
        attempt = await _claim(connection, services, command, body)
        if attempt is not None:
            [work] = await connection.fetch(_SQL["work"], command.execution_id)
    if attempt is None:  # outside the transaction, which must keep the deferral
        message = f"{command.namespace} has as many executions running as its policy allows"
        raise Conflict(RefusalCode.DEFERRED, message)

    ids = {"execution_id": command.execution_id, "catalog_id": command.catalog_id}
    claim = wire.Claim(
        event_id=event_id,
        execution_id=command.execution_id,
        node_id=command.step_name,
        node_name=command.step_name,
        action=command.tool_kind,
        context=wire.ClaimContext(render_context=wire.RenderContext(workload={}, **ids)),
        meta=wire.ClaimMeta(
            command_id=command.command_id,
            step=command.step_name,
            tool_kind=command.tool_kind,
            attempt=attempt,
            max_attempts=MAX_ATTEMPTS,
            **ids,
        ),
        module=wire.ModuleRef(**work),
        lease_seconds=services.settings.command_lease_seconds,
        tenant=command.tenant,
    ).model_dump()
    claim["context"]["render_context"]["workload"] = spliced(work["payload"])
    return reply(claim)


@router.post("/api/commands/{event_id}/extend", response_model=wire.Lease)
async def extend_claim(event_id: wire.Id, body: wire.ClaimRequest, services: Injected) -> Response:
    """Renew the lease. A 409 means that the work should stop."""
    lease = services.settings.command_lease
    async with services.database.transaction() as connection:
        command = await _lock_open(connection, event_id)
        if not command.last_claimed_by(body.worker_id, body.claim_id):
            raise Conflict(RefusalCode.STALE_CLAIM, "the caller does not hold this command")
        await connection.execute(_SQL["extend"], event_id, lease)
    return reply(wire.Lease(lease_seconds=lease.total_seconds()))


async def _claim(
    connection: Connection, services: Services, command: Command, holder: wire.ClaimRequest
) -> int | None:
    """Return the number of this attempt, or None if the command must wait for its turn."""
    lease = services.settings.command_lease
    if command.status == "CLAIMED" and command.last_claimed_by(holder.worker_id, holder.claim_id):
        await connection.execute(_SQL["extend"], command.event_id, lease)
        return command.attempt
    if command.status != "PENDING":
        message = f"the command is held by worker '{command.worker_id}'"
        raise Conflict(RefusalCode.ACTIVE_CLAIM, message, retry_after=2)
    if not await take_turn(connection, command, holder.concurrency):
        return None
    attempt = command.attempt if command.worker_id is None else command.attempt + 1
    claimed = Happening("command.claimed", context={"attempt": attempt}, worker_id=holder.worker_id)
    [claimed_id] = await History.of(connection, services.shard_count, command).add(claimed)
    await connection.execute(
        _SQL["claim"],
        command.event_id,
        holder.worker_id,
        holder.claim_id,
        attempt,
        lease,
        claimed_id,
    )
    return attempt


async def _lock_open(connection: Connection, event_id: int) -> Command:
    row = await connection.fetchrow(_SQL["lock_by_event"], event_id)
    if row is None:
        raise NotFound(f"there is no command with event_id {event_id}")
    command = Command(**row)
    if command.ended:
        raise Conflict(RefusalCode.ALREADY_TERMINAL, f"the command is {command.status} already")
    return command

"""Claims on commands. A claim is a lease, which its worker renews while the work goes on.

PENDING ──claim──> CLAIMED ──command.started──> RUNNING ──report──> COMPLETED, FAILED
   ^                  │                            │
   └──────────────────┴──── the reaper, once the lease has expired
"""

from collections.abc import Mapping

import asyncpg
from starlette.responses import Response

from syspool_protocol import command_wire, exact_json, wire
from syspool_protocol.wire import RefusalCode
from syspool_server.database import Connection, load_queries
from syspool_server.errors import Conflict, NotFound, Refusal
from syspool_server.history import Command, Happening, History, add_events
from syspool_server.reaper import MAX_ATTEMPTS
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.turns import Turns

router = Router("commands")
_SQL = load_queries("commands")


@router.post("/api/commands/claim", response_model=command_wire.Claims)
async def claim_commands(body: command_wire.ClaimsRequest, services: Services) -> Response:
    """Take several commands at once."""
    answers = await _claim_all(services, {wanted.event_id: wanted for wanted in body.commands})
    return reply({"claims": [None if isinstance(each, Refusal) else each for each in answers]})


@router.post("/api/commands/{event_id}/claim", response_model=wire.Claim)
async def claim_command(event_id: wire.Id, body: wire.ClaimRequest, services: Services) -> Response:
    """Take the command that a notification names. The holder may ask again until it has started."""
    [answer] = await _claim_all(services, {event_id: body})
    if isinstance(answer, Refusal):
        raise answer
    claim = answer.model_dump(exclude={"payload_json"})
    claim["context"]["render_context"]["workload"] = spliced(answer.payload_json)
    return reply(claim)


@router.post("/api/commands/{event_id}/extend", response_model=wire.Lease)
async def extend_claim(event_id: wire.Id, body: wire.ClaimRequest, services: Services) -> Response:
    """Renew the lease. A 409 means that the work should stop."""
    lease = services.settings.command_lease
    async with services.database.transaction() as connection:
        row = await connection.fetchrow(_SQL["lock_by_event"], [event_id])
        if row is None:
            raise _not_found(event_id)
        command = Command(**row)
        _check_open(command)
        if not command.last_claimed_by(body.worker_id, body.claim_id):
            raise Conflict(RefusalCode.STALE_CLAIM, "the caller does not hold this command")
        await connection.execute(_SQL["extend"], event_id, lease)
    return reply(wire.Lease(lease_seconds=lease.total_seconds()))


async def _claim_all(
    services: Services, holders: Mapping[int, wire.ClaimRequest]
) -> list[wire.Claim | Refusal]:
    """Answer each holder, by the event id that it asks for. No refusal undoes a deferral."""
    answers: dict[int, wire.Claim | Refusal] = {}
    attempts: dict[Command, int] = {}
    async with services.database.transaction() as connection:
        rows = await connection.fetch(_SQL["lock_by_event"], list(holders))
        turns = Turns(connection)
        for command in turns.in_order(Command(**row) for row in rows):
            try:
                attempts[command] = await _admit(command, holders[command.event_id], turns)
            except Conflict as refusal:
                answers[command.event_id] = refusal
        await turns.save()
        work = await _lease(connection, services, attempts, holders) if attempts else {}
    for command, attempt in attempts.items():
        answers[command.event_id] = _describe(
            services, command, attempt, work[command.execution_id]
        )
    return [answers.get(event_id) or _not_found(event_id) for event_id in holders]


async def _admit(command: Command, holder: wire.ClaimRequest, turns: Turns) -> int:
    """Return the number of this attempt, or raise the reason why there is none."""
    _check_open(command)
    if command.status == "CLAIMED" and command.last_claimed_by(holder.worker_id, holder.claim_id):
        return command.attempt
    if command.status != "PENDING":
        message = f"the command is held by worker '{command.worker_id}'"
        raise Conflict(RefusalCode.ACTIVE_CLAIM, message, retry_after=2)
    if not await turns.take(command, holder.concurrency):
        message = f"{command.namespace} has as many executions running as its policy allows"
        raise Conflict(RefusalCode.DEFERRED, message)
    return command.attempt if command.worker_id is None else command.attempt + 1


async def _lease(
    connection: Connection,
    services: Services,
    attempts: Mapping[Command, int],
    holders: Mapping[int, wire.ClaimRequest],
) -> dict[int, asyncpg.Record]:
    """Return what each is to run, by its execution."""
    lease = services.settings.command_lease
    events, claims = [], []
    for command, attempt in attempts.items():
        holder = holders[command.event_id]
        if command.status == "CLAIMED":  # its holder asks again
            await connection.execute(_SQL["extend"], command.event_id, lease)
            continue
        claimed = Happening(
            "command.claimed", context={"attempt": attempt}, worker_id=holder.worker_id
        )
        events.append((History.of(connection, services.shard_count, command), [claimed]))
        claims.append(
            {
                "execution_id": command.execution_id,
                "worker_id": holder.worker_id,
                "claim_id": holder.claim_id,
                "attempt": attempt,
            }
        )
    claims_json, ids = exact_json.dumps(claims).decode(), [each.execution_id for each in attempts]
    rows = await add_events(connection, events, _SQL["and_claim"], claims_json, lease, ids)
    return {row["execution_id"]: row for row in rows}


def _describe(
    services: Services, command: Command, attempt: int, work: asyncpg.Record
) -> wire.Claim:
    ids = {"execution_id": command.execution_id, "catalog_id": command.catalog_id}
    return wire.Claim(
        event_id=command.event_id,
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
        payload_json=work["payload"],
    )


def _check_open(command: Command) -> None:
    if command.ended:
        raise Conflict(RefusalCode.ALREADY_TERMINAL, f"the command is {command.status} already")


def _not_found(event_id: int) -> NotFound:
    return NotFound(f"there is no command with event_id {event_id}")

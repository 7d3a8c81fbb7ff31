"""An execution's events on their way into the outbox, and the end of an execution.

These functions join the caller's transaction, so a change of state and its events commit together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import asyncpg
import orjson

from syspool_protocol import exact_json, subjects
from syspool_server.database import Connection, load_queries
from syspool_server.run_store import end_call
from syspool_server.storable import storable_json, storable_text

_OUTBOX = load_queries("outbox")
_COMMANDS = load_queries("commands")

# The step of events that concern the whole run: a command runs all of its playbook's steps.
WHOLE_PLAYBOOK = "playbook"

# These keep every event below the size of a NATS message.
_OBJECT_BYTES = 102_400
_ERROR_CHARACTERS = 8000


@dataclass(frozen=True)
class Command:
    """A row of `noetl.command`, which the caller has locked."""

    execution_id: int
    command_id: int
    event_id: int
    catalog_id: int
    step_name: str
    tool_kind: str
    status: str
    attempt: int
    worker_id: str | None
    claim_id: str | None
    last_sequence: int
    latest_event_id: int
    pool: str
    tenant: str | None
    namespace: str
    most_at_once: int | None

    @property
    def ended(self) -> bool:
        return self.status in ("COMPLETED", "FAILED", "CANCELLED")

    def last_claimed_by(self, worker_id: str | None, claim_id: str | None) -> bool:
        """A caller that gives no name of a claim is known by its worker's name alone."""
        if claim_id is not None:
            return claim_id == self.claim_id
        return worker_id is not None and worker_id == self.worker_id


@dataclass(frozen=True)
class Happening:
    """One event, less what all events of its execution share."""

    name: str
    step: str = WHOLE_PLAYBOOK
    context: dict[str, Any] | None = None
    meta: dict[str, Any] | None = None
    result: dict[str, Any] | None = None  # `status`, and perhaps `context` and `reference`
    error: str | None = None
    worker_id: str | None = None


@dataclass(frozen=True)
class Ending:
    status: Literal["COMPLETED", "FAILED", "CANCELLED"]
    result_json: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class History:
    """Where one execution's events go."""

    connection: Connection
    shard_count: int
    execution_id: int
    catalog_id: int
    command_id: int | None  # a run has none
    tenant: str | None
    tool_kind: str = ""

    @classmethod
    def of(cls, connection: Connection, shard_count: int, command: Command) -> "History":
        return cls(
            connection,
            shard_count,
            command.execution_id,
            command.catalog_id,
            command.command_id,
            command.tenant,
            command.tool_kind,
        )

    async def add(self, *happenings: Happening) -> list[int]:
        """Queue events for the publisher, and return their ids."""
        rows = await add_events(self.connection, [(self, happenings)], _OUTBOX["and_nothing_else"])
        return [event_id for row in rows for event_id in row["event_ids"]]

    async def end(self, ending: Ending, last_event_id: int) -> None:
        await end_executions(self.connection, [(self, ending, last_event_id)])

    def envelope(self, happening: Happening) -> dict[str, Any]:
        result = happening.result and {
            key: storable_text(value[:100]) if key == "status" else _bounded(value)
            for key, value in happening.result.items()
        }
        error = happening.error and storable_text(happening.error[:_ERROR_CHARACTERS])
        return {
            "execution_id": self.execution_id,
            "catalog_id": self.catalog_id,
            "command_id": self.command_id,
            "event_type": happening.name,
            "node_id": happening.step,
            "node_name": happening.step,
            "status": _status_of(happening.name),
            "context": _bounded(happening.context),
            "meta": _bounded(happening.meta),
            "result": result,
            "error": error,
            "worker_id": happening.worker_id,
            "tenant_id": self.tenant or "default",
        }


async def add_events(
    connection: Connection,
    additions: Sequence[tuple[History, Sequence[Happening]]],
    second_half: str,
    *arguments: object,
) -> list[asyncpg.Record]:
    """Queue the events of several executions, and make the change that they tell of.

    One statement does both, since a round trip costs more than either. Its `second_half` finds the
    ids in `queued (execution_id, event_ids, last_event_id)`, and its own `arguments` from $2 on.
    """
    events = []
    for history, happenings in additions:
        subject = subjects.event_subject(history.tenant, history.execution_id, history.shard_count)
        events += [(subject, history.envelope(happening)) for happening in happenings]
    statement = _OUTBOX["queueing_events"] + second_half
    return await connection.fetch(statement, exact_json.dumps(events).decode(), *arguments)


async def end_executions(
    connection: Connection, endings: Sequence[tuple[History, Ending, int]]
) -> list[int]:
    """Store final states, each with the id of its last event, and wake whoever waits for them.

    Return the runs that any of them were calls of: those are due a drive after the commit.
    """
    rows, runs = [], []
    for history, ending, last_event_id in endings:
        error = None if ending.error is None else storable_text(ending.error)
        rows.append((history.execution_id, ending.status, ending.result_json, error, last_event_id))
    if rows:
        await connection.fetch(_COMMANDS["finish"], *zip(*rows, strict=True))
    for (history, *_), (execution_id, _, result_json, error, _) in zip(endings, rows, strict=True):
        if run_id := await end_call(
            connection, execution_id, history.tool_kind, result_json, error
        ):
            runs.append(run_id)
    return list(dict.fromkeys(runs))


def _status_of(event_name: str) -> str:
    if "cancelled" in event_name:
        return "CANCELLED"
    if "error" in event_name or "failed" in event_name:
        return "FAILED"
    if any(word in event_name for word in ("done", "exit", "completed")):
        return "COMPLETED"
    return "RUNNING"


def _bounded(value: dict[str, Any] | None) -> object:
    if value is None:
        return None
    text = storable_json(value).encode()
    return orjson.Fragment(text) if len(text) <= _OBJECT_BYTES else {"omitted_bytes": len(text)}

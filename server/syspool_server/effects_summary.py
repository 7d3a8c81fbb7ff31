"""An execution's effects and how each ended, read from its journal without their bodies."""

import struct
from collections import defaultdict, deque

from pydantic import BaseModel, ValidationError

from syspool_protocol.abi import outcome_head, outcome_id
from syspool_protocol.audit_wire import Effect, Effects
from syspool_protocol.journal import UnreadableJournal, read_journal

_ERROR_CHARACTERS = 1000


class _Failure(BaseModel):
    kind: str
    message: str


class _OutcomeHead(BaseModel):
    duration_ms: int = 0
    error: _Failure | None = None


def effects_of(stored_journal: bytes) -> Effects:
    journal = read_journal(stored_journal)
    # A ready-made module may use an id again once its effect has ended.
    outcomes: dict[int, deque[_OutcomeHead]] = defaultdict(deque)
    try:
        for frame in (frame for turn in journal.turns for frame in turn.outcomes):
            head = _OutcomeHead.model_validate_json(outcome_head(frame))
            outcomes[outcome_id(frame)].append(head)
    except (struct.error, ValidationError) as error:
        raise UnreadableJournal("the journal is damaged: an outcome cannot be read") from error
    effects = []
    for asked in (asked for turn in journal.turns for asked in turn.asked):
        ending = _ending(outcomes[asked.id].popleft()) if outcomes[asked.id] else {}
        effects.append(Effect.model_validate(asked.model_dump() | ending))
    return Effects(effects=effects, truncated=journal.truncated)


def _ending(head: _OutcomeHead) -> dict[str, object]:
    if head.error is None:
        return {"outcome": "ok", "duration_ms": head.duration_ms}
    return {
        "outcome": "denied" if head.error.kind == "denied" else "failed",
        "duration_ms": head.duration_ms,
        "error": head.error.message[:_ERROR_CHARACTERS],
    }

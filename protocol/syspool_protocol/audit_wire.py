"""What the server says of past executions. The conventions are those of `wire`."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from syspool_protocol.wire import Execution, Id, Message, Name, TextId


class ExecutionFilter(Message, frozen=True):
    """The query of `GET /api/executions`."""

    path: Name | None = None
    status: Literal["RUNNING", "COMPLETED", "FAILED", "CANCELLED"] | None = None
    tenant: Name | None = None
    top_level: bool = False  # only those without a parent, so none of a composition's calls
    before: Id | None = None  # an execution's id, to page by
    limit: int = Field(50, ge=1, le=1000)


class Executions(Message, frozen=True):
    executions: list[Execution]  # newest first, without their results


class LogEntry(Message, frozen=True):
    event_id: TextId
    created_at: datetime
    event_type: str | None = None
    step: str | None = None
    context: Any = None
    error: str | None = None
    worker_id: str | None = None


class Log(Message, frozen=True):
    """Addition, `GET /api/executions/{id}/log?after=<event_id>&limit=N`.

    Oldest first, with the events that are still in the outbox.
    """

    entries: list[LogEntry]


class Effect(Message, frozen=True):
    capability: str
    summary: str
    step: str | None = None
    line: int | None = None
    outcome: Literal["ok", "failed", "denied", "unanswered"] = "unanswered"
    duration_ms: int | None = None
    error: str | None = None


class Effects(Message, frozen=True):
    """Addition, `GET /api/executions/{id}/effects`: in the order in which they were asked for."""

    effects: list[Effect]
    truncated: bool  # the journal reached its size limit, so these are only the first

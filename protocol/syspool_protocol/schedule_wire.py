"""A playbook's `metadata.schedule`, and what the server says of it."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field, model_validator

from syspool_protocol.wire import Message, TextId

Missed = Literal["once", "skip"]
# What a system playbook may wait for. Each is a query in the server's `sql/conditions.sql`.
Condition = Literal["incidents_due", "credentials_due"]

MOST_RUNNING = 100


class Schedule(Message, frozen=True):
    """All but its payload."""

    cron: str
    timezone: str = "UTC"
    missed: Missed = "once"
    max_running: int = Field(10, ge=1, le=MOST_RUNNING)
    when: Condition | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_written(cls, value: Any) -> Any:
        """Text is the expression alone, and null counts as absent."""
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if item is not None}
        return {"cron": value} if isinstance(value, str) else value


class ScheduleState(Message, frozen=True):
    path: str
    version: int
    tenant: str | None
    schedule: Schedule | None  # None if it cannot be read
    next_tick: datetime | None  # in the past while the tick waits
    running: int
    last_tick: datetime | None
    last_execution_id: TextId | None
    last_status: str | None
    fault: str | None  # why the last tick started nothing


class Schedules(Message, frozen=True):
    """`GET /api/schedules`."""

    schedules: list[ScheduleState]

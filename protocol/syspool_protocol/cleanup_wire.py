"""What `system/scheduled_cleanup`, ours or NoETL's, says to the server."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from syspool_protocol.wire import Id, Message

Records = Literal[
    "outbox", "journals", "commands", "executions", "workers", "set_aside", "incidents", "events"
]


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


Period = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_boolean)]


class SweepRequest(Message, frozen=True):
    """Addition, `POST /api/internal/cleanup/sweep`: look at the next `limit` rows of one table."""

    records: Records
    older_than_seconds: Period = Field(gt=0)
    limit: int = Field(1000, ge=1, le=10_000)
    after: list[Id] | None = Field(None, min_length=1, max_length=2)  # the last reply's `next`
    dry_run: bool = False


class Swept(Message, frozen=True):
    rows: int  # deleted, or in a dry run, that would have been
    next: list[Id] | None  # None at the end of the table


class PurgeRequest(Message, frozen=True):
    """`POST /api/internal/cleanup/purge`. A period of 0 or less skips its part."""

    command_retention_days: Period = 7
    runtime_stale_minutes: Period = 60
    event_retention_days: Period = 0


class Purged(Message, frozen=True):
    commands_purged: int
    runtime_purged: int
    events_purged: int = 0  # counts dropped partitions, and our log has none
    event_rows_purged: int  # Addition

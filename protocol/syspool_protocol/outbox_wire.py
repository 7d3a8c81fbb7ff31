"""What the system playbooks say to the server as they move events from the outbox to the log.

The conventions are those of `wire`. Workers never import this: the requests are written in YAML.
"""

from datetime import datetime
from typing import Annotated, Any

from pydantic import Field

from syspool_protocol.wire import MAX_WAIT_MS, Id, Message, Name

MAX_PROJECTION_BYTES = 128 * 2**20
MAX_CLAIM_BYTES = 4 * 2**20  # of the rows in one outbox claim


# Outbox


class OutboxClaimRequest(Message, frozen=True):
    """`POST /api/internal/outbox/claim`."""

    limit: int = Field(100, ge=1, le=1000)
    wait_ms: int = Field(0, ge=0, le=MAX_WAIT_MS)  # Addition: how long to wait for a first row
    # Addition: a lease of the caller's. It will publish these rows only after all of that one's.
    behind: Name | None = None


class OutboxRow(Message, frozen=True):
    outbox_id: Id
    event_id: Id
    execution_id: Id | None
    subject: str | None
    payload: Any
    payload_codec: str
    attempts: int  # counting this claim


class OutboxClaim(Message, frozen=True):
    rows: list[OutboxRow]  # sorted by outbox_id
    claimed: int
    lease: str | None = None  # Addition: absent when there are no rows


class MarkPublishedRequest(Message, frozen=True):
    """`POST /api/internal/outbox/mark-published`."""

    outbox_ids: list[Id] = Field(min_length=1)


class MarkedPublished(Message, frozen=True):
    marked: int  # the number of ids sent


class MarkFailedRequest(Message, frozen=True):
    """`POST /api/internal/outbox/mark-failed`. A published or parked row stays as it is."""

    outbox_id: Id
    error: str
    attempts: Annotated[Id, Field(ge=1)] = 1
    max_delay_seconds: Annotated[Id, Field(ge=1)] = 300
    lease: Name | None = None  # Addition: change the row only if this claim still has it
    park: bool = False  # Addition: give up on the row until an operator retries it


class MarkedFailed(Message, frozen=True):
    marked: bool = True
    available_at_in: int


class ReleaseRequest(Message, frozen=True):
    """Addition, `POST /api/internal/outbox/release`: give rows back without counting an attempt."""

    outbox_ids: list[Id]
    lease: Name | None = None


class Released(Message, frozen=True):
    released: int


class PendingCount(Message, frozen=True):
    """`GET /api/internal/outbox/pending-count`."""

    pending: int


class ParkedRow(Message, frozen=True):
    outbox_id: Id
    event_id: Id
    execution_id: Id | None
    subject: str | None
    attempts: int
    last_error: str | None
    parked_at: datetime


class ParkedRows(Message, frozen=True):
    """Addition, `GET /api/internal/outbox/parked?after=<outbox_id>&limit=100`."""

    rows: list[ParkedRow]


class RetryRequest(Message, frozen=True):
    """Addition, `POST /api/internal/outbox/retry`: make parked rows pending again."""

    outbox_ids: list[Id] = Field(min_length=1)


class Retried(Message, frozen=True):
    retried: int


# Projection


class Origin(Message, frozen=True):
    """Where an event was read. The `metadata` of a polled message fits."""

    stream_seq: Id | None = None
    subject: str | None = None


class ProjectRequest(Message, frozen=True):
    """`POST /api/internal/events/project`. One bad event refuses all, unless `set_aside`."""

    events: list[Any] = Field(min_length=1)
    set_aside: bool = False  # Addition: store bad events apart, and project the others
    origins: tuple[Origin, ...] = ()  # Addition: one for each event, or none


class Projected(Message, frozen=True):
    projected: int
    duplicates: int
    set_aside: int | None = None  # Addition: present if the request asked for it


class SetAsideEvent(Message, frozen=True):
    set_aside_id: Id
    stream_seq: Id | None
    subject: str | None
    reason: str
    body: str  # its start; `noetl.event_set_aside` has all the bytes
    created_at: datetime


class SetAsideEvents(Message, frozen=True):
    """Addition, `GET /api/internal/events/set-aside?after=<set_aside_id>&limit=100`."""

    events: list[SetAsideEvent]

"""Incidents: what workers report, what `system/notify_alert` asks, and what operators list."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from syspool_protocol.wire import Id, Message, Name, TextId


class ResidentFailures(Message, frozen=True):
    """`POST /api/internal/incidents/resident`, repeated while they last. A count of 0 ends them."""

    path: Name
    worker_id: Name
    failures: int = Field(ge=0, lt=2**48)
    error: str | None = None


class Noted(Message, frozen=True):
    noted: bool = True


class Incident(Message, frozen=True):
    incident_id: TextId
    kind: Literal["parked_rows", "failing_commands", "failing_resident"]
    subject: str  # a playbook's path, or `noetl.outbox`
    count: int  # of rows or of failures
    seconds: float  # from its opening to the last change of its count
    error: str | None
    opened_at: datetime
    cleared_at: datetime | None
    sent_at: datetime | None


class Incidents(Message, frozen=True):
    """`GET /api/internal/incidents`."""

    alerting: bool  # whether the system pool has a webhook. Without one, nothing is tracked
    incidents: list[Incident]


class IncidentClaimRequest(Message, frozen=True):
    """`POST /api/internal/incidents/claim`."""

    limit: int = Field(20, ge=1, le=1000)
    lease_seconds: float = Field(60, gt=0, le=3600)


class IncidentClaim(Message, frozen=True):
    incidents: list[Incident]


class IncidentSettlement(Message, frozen=True):
    """`POST /api/internal/incidents/settle`, which ends the lease.

    An incident that was not sent is due again once it has reached both the count and the seconds.
    """

    incident_id: Id
    sent: bool = False
    due_count: int | None = Field(0, ge=0, lt=2**63)  # None: never
    due_seconds: float = Field(0, ge=0, le=10**9)

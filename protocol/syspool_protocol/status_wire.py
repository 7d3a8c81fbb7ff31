"""`GET /api/status`: how the whole installation is doing, for the operator.

Ages are in seconds and are worked out by the server, so a client's own clock does not matter.
"""

from datetime import datetime

from syspool_protocol.wire import Message


class HeldPlaybook(Message, frozen=True):
    """A module that a worker has loaded."""

    path: str
    version: int
    resident: bool = False  # whether the worker keeps this version running


class WorkerMeta(Message, frozen=True):
    """What a worker puts in the `meta` of its registration."""

    playbooks: list[HeldPlaybook]


class WorkerStatus(Message, frozen=True):
    name: str
    pool: str | None
    online: bool  # false once it has stopped, or has been silent for a minute
    last_seen: datetime
    silent_seconds: float
    capacity: int | None
    playbooks: list[HeldPlaybook]


class OutboxStatus(Message, frozen=True):
    pending: int  # neither published nor parked, so leased rows and those backing off count
    oldest_seconds: float | None  # the age of the first of those
    parked: int
    # It only grows, unless the outbox is truncated. Its growth between two answers, over the time
    # between their `at`, is the publish rate.
    published_total: int


class ShardStatus(Message, frozen=True):
    shard: int
    lag: int
    oldest_seconds: float | None


class ProjectionStatus(Message, frozen=True):
    """Events in the stream that the projector has not acknowledged.

    Shard 0 is sent every event, so a sum would count some twice: these are the worst shard's.
    """

    lag: int
    oldest_seconds: float | None
    shards: list[ShardStatus]


class PoolStatus(Message, frozen=True):
    name: str
    workers: int  # online
    waiting: int  # commands that any free worker could start
    oldest_seconds: float | None  # the age of the first of those
    deferred: int  # commands held back because their tenant runs as many as it may
    running: int


class Status(Message, frozen=True):
    at: datetime
    version: str  # of the server that answered
    workers: list[WorkerStatus]  # those seen in the last ten minutes
    pools: list[PoolStatus]
    outbox: OutboxStatus
    projection: ProjectionStatus | None  # None while NATS is away

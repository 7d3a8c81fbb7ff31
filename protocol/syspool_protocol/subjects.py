"""The names that syspool uses in NATS, and how its streams and consumers are set up."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

from nats.js.api import (
    AckPolicy,
    ConsumerConfig,
    DeliverPolicy,
    DiscardPolicy,
    RetentionPolicy,
    StorageType,
    StreamConfig,
)

SYSTEM_POOL = "system"
SHARED_POOL = "shared"
POOLS = (SYSTEM_POOL, SHARED_POOL)

COMMANDS_STREAM = "NOETL_COMMANDS"
EVENTS_STREAM = "NOETL_EVENTS"
DAG_EVENTS_STREAM = "PROVISIONING_DAG"

DAG_EVENT_PREFIX = "provisioning.dag."

SUBJECTS_OVERLAP = 10065  # JetStream's error for a stream whose subjects another one takes


def catalog_changed_subject(path: str) -> str:
    """Core NATS, so it can be missed: a `wire.ModuleRef` here means "ask for the heads now".

    A worker answers when it has. The path is hashed because it may hold what a subject cannot.
    """
    return f"syspool.catalog.changed.{hashlib.sha256(path.encode()).hexdigest()[:16]}"


def command_subject(pool: str, execution_id: int) -> str:
    return f"noetl.commands.{pool}.{execution_id}"


def command_filter(pool: str) -> str:
    return f"noetl.commands.{pool}.>"


def command_consumer_name(pool: str) -> str:
    return f"noetl_worker_pool_{pool}"


def event_subject(tenant: str | None, execution_id: int, shard_count: int) -> str:
    """`noetl.events.<tenant>.<organization>.<execution>.<shard>`, for the server's own events."""
    return f"noetl.events.{tenant or 'default'}.default.{execution_id}.{execution_id % shard_count}"


def projector_consumer_name(shard: int) -> str:
    return f"system-projector-{shard}"


def topology(
    pools: Iterable[str], shard_count: int, replicas: int
) -> list[tuple[StreamConfig, list[ConsumerConfig]]]:
    """The platform's streams, each with its consumers. A consumer has its stream's replicas."""
    streams: list[tuple[StreamConfig, list[ConsumerConfig]]] = [
        (commands_stream(), [command_consumer(pool) for pool in pools]),
        (events_stream(), [projector_consumer(shard) for shard in range(shard_count)]),
        (dag_events_stream(), []),
    ]
    return [(replace(stream, num_replicas=replicas), consumers) for stream, consumers in streams]


def commands_stream() -> StreamConfig:
    """On disk, unlike NoETL's. A notification that expires unclaimed is sent again."""
    return StreamConfig(
        name=COMMANDS_STREAM,
        subjects=["noetl.commands", "noetl.commands.>"],
        retention=RetentionPolicy.LIMITS,
        storage=StorageType.FILE,
        max_age=3600,
    )


def events_stream() -> StreamConfig:
    return StreamConfig(
        name=EVENTS_STREAM,
        subjects=["noetl.events.>"],
        retention=RetentionPolicy.LIMITS,
        storage=StorageType.FILE,
        max_age=24 * 3600,
        duplicate_window=120,
        # If an operator limits its size, rows wait in the outbox and push out no unread event.
        discard=DiscardPolicy.NEW,
        allow_atomic=True,  # rows that must stay in order are published as one batch
    )


def dag_events_stream() -> StreamConfig:
    """Without atomic batches, so that a plain subscriber is sent only what is being stored."""
    return StreamConfig(
        name=DAG_EVENTS_STREAM,
        subjects=[f"{DAG_EVENT_PREFIX}>"],
        retention=RetentionPolicy.LIMITS,
        storage=StorageType.FILE,
        max_age=24 * 3600,
        duplicate_window=120,
    )


def command_consumer(pool: str) -> ConsumerConfig:
    """Deliveries are not limited here: the server counts attempts, and records the failure."""
    return _durable(command_consumer_name(pool), command_filter(pool), ack_wait=30)


def projector_consumer(shard: int) -> ConsumerConfig:
    """Shard 0 sees everything, since NATS cannot filter for "none of the other shards"."""
    subject = f"noetl.events.*.*.*.{shard}" if shard else "noetl.events.>"
    return _durable(projector_consumer_name(shard), subject, ack_wait=15)


def _durable(name: str, subject: str, ack_wait: float) -> ConsumerConfig:
    return ConsumerConfig(
        name=name,
        durable_name=name,
        filter_subject=subject,
        deliver_policy=DeliverPolicy.ALL,
        ack_policy=AckPolicy.EXPLICIT,
        ack_wait=ack_wait,
        max_deliver=-1,
        max_ack_pending=20_000,  # the batches of a dead worker must not stall the living
    )

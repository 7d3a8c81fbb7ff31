"""The state of the whole installation, read from Postgres and NATS at the time of asking."""

import asyncio
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from importlib.metadata import version

import asyncpg
from pydantic import ValidationError
from starlette.responses import Response

from syspool_protocol import subjects
from syspool_protocol.status_wire import (
    HeldPlaybook,
    OutboxStatus,
    PoolStatus,
    ProjectionStatus,
    ShardStatus,
    Status,
    WorkerMeta,
    WorkerStatus,
)
from syspool_server.database import load_queries
from syspool_server.errors import BrokerUnavailable
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.workers import OFFLINE_AFTER

router = Router("status")
_SQL = load_queries("status")

_VERSION = version("syspool")
_LISTED_FOR = timedelta(minutes=10)
_NO_COMMANDS = {"waiting": 0, "oldest_seconds": None, "deferred": 0, "running": 0}


@router.get("/api/status", response_model=Status)
async def show_status(services: Services) -> Response:
    """Workers and their playbook versions, waiting commands, the outbox and the projector's lag."""
    return reply(await read_status(services))


async def read_status(services: Services) -> Status:
    async with services.database.connection() as connection:
        [outbox] = await connection.fetch(_SQL["outbox"])
        commands = {row["pool"]: row for row in await connection.fetch(_SQL["commands"])}
        rows = await connection.fetch(_SQL["workers"], OFFLINE_AFTER, _LISTED_FOR)
    workers = [WorkerStatus(**row, playbooks=_playbooks_of(row)) for row in rows]
    online = Counter(worker.pool for worker in workers if worker.online)
    return Status(
        at=outbox["at"],
        version=_VERSION,
        workers=workers,
        pools=[
            PoolStatus(name=pool, workers=online[pool], **commands.get(pool, _NO_COMMANDS))
            for pool in dict.fromkeys([*services.settings.pools, *commands])
        ],
        outbox=OutboxStatus(**outbox),
        projection=await _read_projection(services),
    )


def _playbooks_of(worker: asyncpg.Record) -> list[HeldPlaybook]:
    """Workers of other makes register too, with a `meta` of their own."""
    with suppress(ValidationError):
        return WorkerMeta.model_validate_json(worker["meta"] or "{}").playbooks
    return []


async def _read_projection(services: Services) -> ProjectionStatus | None:
    async def read_shard(shard: int) -> ShardStatus | None:
        consumer = subjects.projector_consumer_name(shard)
        try:
            lag, oldest = await services.broker.backlog(subjects.EVENTS_STREAM, consumer)
        except BrokerUnavailable:
            return None
        return ShardStatus(shard=shard, lag=lag, oldest_seconds=oldest)

    answers = await asyncio.gather(*map(read_shard, range(services.shard_count)))
    shards = [shard for shard in answers if shard is not None]
    if len(shards) < len(answers):
        return None
    ages = [shard.oldest_seconds for shard in shards if shard.oldest_seconds is not None]
    return ProjectionStatus(
        lag=max(shard.lag for shard in shards),
        oldest_seconds=max(ages, default=None),
        shards=shards,
    )

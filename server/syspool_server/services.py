"""What one server process shares among its routes and its background tasks."""

from dataclasses import dataclass, field
from typing import Annotated, cast

from fastapi import Depends, Request

from syspool_server.broker import Broker
from syspool_server.database import Database
from syspool_server.decisions import Decisions
from syspool_server.metrics import Metrics
from syspool_server.settings import ServerSettings
from syspool_server.wakeups import Wakeups


@dataclass
class Services:
    settings: ServerSettings
    database: Database
    broker: Broker
    wakeups: Wakeups
    decisions: Decisions
    metrics: Metrics = field(default_factory=Metrics)
    # For the subjects of the server's events. It may lag: every shard is read.
    shard_count: int = 1
    # Where the next claim resumes its walk over blocked executions. Any value is correct.
    outbox_walk_from: int = 0


async def services_of(request: Request) -> Services:
    return cast(Services, request.app.state.services)


Injected = Annotated[Services, Depends(services_of)]

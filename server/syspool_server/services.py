"""What one server process shares among its routes and its background tasks."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from syspool_protocol.batching import Batcher, Item, Result
from syspool_server.admission import Admission
from syspool_server.backlog import Backlog
from syspool_server.broker import Broker
from syspool_server.database import Database
from syspool_server.decisions import Decisions
from syspool_server.errors import NotFound, Unstorable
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
    backlog: Backlog
    metrics: Metrics = field(default_factory=Metrics)
    admission: Admission = field(default_factory=Admission)
    # For the subjects of the server's events. It may lag: every shard is read.
    shard_count: int = 1
    # Where the next claim resumes its walk over blocked executions. Any value is correct.
    outbox_walk_from: int = 0
    _batchers: dict[object, Batcher[Any, Any]] = field(default_factory=dict)

    async def batched(
        self,
        perform: Callable[["Services", list[Item]], Awaitable[Sequence[Result | Exception]]],
        item: Item,
    ) -> Result:
        """Have `perform` do `item`, together with those that other requests bring meanwhile."""
        if perform not in self._batchers:
            one_to_blame = (NotFound, Unstorable)
            self._batchers[perform] = Batcher(partial(perform, self), split_on=one_to_blame)
        return cast(Result, await self._batchers[perform].submit(item))

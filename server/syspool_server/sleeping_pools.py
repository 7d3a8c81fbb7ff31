"""Wakes a pool at zero for the work that its autoscaler cannot see.

An autoscaler watches the pool's commands and the outbox. Events that wait for the projector, and
messages that wait for a flow's processor, show in neither. So the server puts one notification in
the queue of a pool that has such work and no worker.
"""

import time
from contextlib import suppress

from nats.js.api import ConsumerInfo

from syspool_protocol import exact_json, queues, subjects
from syspool_protocol.flow_records_wire import Processor
from syspool_protocol.logs import get_logger
from syspool_protocol.queue_backend import QueueError
from syspool_server.database import load_queries
from syspool_server.services import Services

log = get_logger(__name__)
_SQL = load_queries("flows")

# Between two pulls, a live worker is not to be seen for a moment.
ASLEEP_AFTER_SECONDS = 3


class SleepingPools:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._silent_since: dict[str, float] = {}

    async def wake_those_with_work(self) -> None:
        for pool in self._services.settings.pools:
            if await self._is_asleep(pool) and (work := await self._unseen_work(pool)):
                log.info("waking_pool", pool=pool, work=work)
                await self._services.broker.wake(pool)

    async def _is_asleep(self, pool: str) -> bool:
        """True once for each stretch in which nobody pulls and the autoscaler sees nothing."""
        name = subjects.command_consumer_name(pool)
        consumer = await self._services.broker.consumer(subjects.COMMANDS_STREAM, name)
        if consumer is None or consumer.num_waiting or _has_lag(consumer):
            self._silent_since.pop(pool, None)
            return False
        now = time.monotonic()
        if now - self._silent_since.setdefault(pool, now) < ASLEEP_AFTER_SECONDS:
            return False
        del self._silent_since[pool]
        return True

    async def _unseen_work(self, pool: str) -> str | None:
        if pool == subjects.SYSTEM_POOL and await self._events_wait():
            return "events to project"
        if await self._messages_wait(pool):
            return "messages for a processor"
        return None

    async def _events_wait(self) -> bool:
        for shard in range(self._services.shard_count):
            name = subjects.projector_consumer_name(shard)
            if _has_lag(await self._services.broker.consumer(subjects.EVENTS_STREAM, name)):
                return True
        return False

    async def _messages_wait(self, pool: str) -> bool:
        broker = self._services.broker
        for row in await self._services.database.fetch(_SQL["assignments"], pool):
            processor = Processor(**exact_json.loads(row["definition"].encode()))
            assert processor.work is not None  # or it would have no pool
            queue = queues.Queue(processor.topics[processor.work.input], row["queue_tenant"])
            name = queues.consumer_name(row["subscription"], row["generation"])
            with suppress(QueueError):  # a lost queue is for the flows' repair
                if _has_lag(await broker.consumer(await broker.queues().stream_of(queue), name)):
                    return True
        return False


def _has_lag(consumer: ConsumerInfo | None) -> bool:
    """As KEDA counts it: what a dead worker had in hand is still to be done."""
    return consumer is not None and bool(consumer.num_pending or consumer.num_ack_pending)

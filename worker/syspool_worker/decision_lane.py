"""The lane on which a system worker runs the playbooks that decide tenants' API requests.

A request waits at the server for each answer. So the lane shares no slot with commands, gives each
tenant a few of its own, and cuts a playbook short. A run leaves no command, event or row.
"""

import asyncio
import contextlib
import time
from collections import defaultdict
from typing import Any

import nats.errors
from nats.aio.msg import Msg
from pydantic import ValidationError

from syspool_protocol import access_wire, exact_json, wire
from syspool_protocol.abi import Job
from syspool_protocol.access_wire import DecisionReply, DecisionRequest
from syspool_protocol.errors import InvalidModule
from syspool_protocol.logs import get_logger
from syspool_protocol.tenants import is_system_path
from syspool_worker import spans
from syspool_worker.broker import RECONNECT_SECONDS, TIMEOUT_SECONDS, Broker
from syspool_worker.catalog import ModuleCache
from syspool_worker.errors import BrokerUnavailable, ServerRefused, ServerUnavailable
from syspool_worker.grant import Limits
from syspool_worker.health import Health
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics

log = get_logger(__name__)

SLOTS = 64  # for the platform's playbooks, and as many again for overrides
TENANT_SLOTS = 4  # for a tenant's callers, and as many again for strangers who name it
MAX_RESULT_BYTES = 16 * 1024
LIMITS = Limits(cpu_seconds_in_all=1, deadline_seconds=5, effects_in_all=100)
# The answer must still find the server listening.
_PATIENCE_SECONDS = access_wire.DECISION_SECONDS - 1


class DecisionLane:
    def __init__(
        self,
        broker: Broker,
        modules: ModuleCache,
        host: Host,
        health: Health,
        metrics: Metrics,
        stopping: asyncio.Event,
    ) -> None:
        self._broker = broker
        self._modules = modules
        self._host = host
        self._health = health
        self._metrics = metrics
        self._stopping = stopping
        self._platform_slots = asyncio.Semaphore(SLOTS)
        self._override_slots = asyncio.Semaphore(SLOTS)
        self._tenant_slots: defaultdict[tuple[str, bool], asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(TENANT_SLOTS)
        )
        health.awaiting("decisions")

    async def run(self) -> None:
        """Take questions until the stop, and then answer those that were taken."""
        async with asyncio.TaskGroup() as answers:
            stopped = answers.create_task(self._stopping.wait())
            while not stopped.done():
                try:
                    await self._listen(answers, stopped)
                except (BrokerUnavailable, nats.errors.Error) as error:
                    self._health.failing("decisions", str(error))
                    await asyncio.wait([stopped], timeout=RECONNECT_SECONDS)

    async def _listen(self, answers: asyncio.TaskGroup, stopped: asyncio.Future[Any]) -> None:
        async def take(message: Msg) -> None:
            answers.create_task(self._answer(message))

        link = await self._broker.link()
        subscription = await link.client.subscribe(
            access_wire.DECISION_SUBJECT, access_wire.DECISION_QUEUE, cb=take
        )
        await link.client.flush()  # so that a worker which says it is ready is asked
        self._health.passing("decisions")
        await asyncio.wait((link.lost, stopped), return_when=asyncio.FIRST_COMPLETED)
        if link.lost.done():
            raise BrokerUnavailable
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await subscription.drain()  # type: ignore[no-untyped-call]

    async def _answer(self, message: Msg) -> None:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                with spans.of_message(message, "decision"):
                    reply = await self._decide(wire.decode(DecisionRequest, message.data))
        except TimeoutError:
            reply = DecisionReply(unavailable="the worker is too busy")
        except ServerUnavailable as error:
            self._health.failing("server", str(error))
            reply = DecisionReply(unavailable="the worker cannot reach the catalog")
        except (exact_json.MalformedJson, ValidationError):
            reply = DecisionReply(unavailable="the worker cannot read the server's question")
        except Exception:  # one question must not take the worker down
            log.exception("decision_crashed")
            reply = DecisionReply(unavailable="the worker failed; its log says why")
        with contextlib.suppress(nats.errors.Error):
            await message.respond(wire.encode(reply))

    async def _decide(self, request: DecisionRequest) -> DecisionReply:
        is_platforms = is_system_path(request.module.path)
        slots = self._platform_slots if is_platforms else self._override_slots
        async with self._tenant_slots[request.tenant, request.anonymous], slots:
            try:
                module = await self._modules.get(request.module)
            except (InvalidModule, ServerRefused) as error:
                return DecisionReply(error=f"it cannot be loaded: {error}")
            # The platform's own playbook acts for the platform, and the server made its payload.
            grant = self._host.policy.grant_for(
                request.module.path, None if is_platforms else request.tenant
            )
            started = time.monotonic()
            ended = await self._host.execute(
                module,
                exact_json.dumps(request.facts),
                Job(tenant=request.tenant),
                grant=grant.model_copy(update={"limits": grant.limits & LIMITS}),
            )
        self._metrics.ended("decision", ended.ok, time.monotonic() - started)
        if ended.error is not None:
            return DecisionReply(error=ended.error[: 4 * MAX_RESULT_BYTES])
        if len(ended.result) > MAX_RESULT_BYTES:
            return DecisionReply(error=f"its result is larger than {MAX_RESULT_BYTES} bytes")
        return DecisionReply(result_json=ended.result.decode(errors="replace"))

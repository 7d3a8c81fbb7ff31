"""Asks the system pool to run a playbook about a tenant's request, and remembers the answer.

The server runs no WebAssembly, so a decision is a NATS request. An answer is remembered under the
version that gave it and every fact that it was given. So nothing is ever invalidated: a new version
simply has no answers yet, on this server or any other.
"""

import asyncio
import hashlib
import time
from collections import Counter, OrderedDict
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import ValidationError

from syspool_protocol import access_wire, exact_json, subjects, wire
from syspool_protocol.access_wire import DecisionReply, DecisionRequest
from syspool_protocol.logs import get_logger
from syspool_server.broker import Broker
from syspool_server.errors import BrokerUnavailable, Undecided
from syspool_server.verdicts import Verdict

log = get_logger(__name__)

MAX_REMEMBERED = 10_000
MAX_OPEN_QUESTIONS = 256  # of one tenant, and as many again of strangers who name it
_REFUSAL_SECONDS = 1  # spares the pool a storm of retries, and holds nobody up once it is mended
_WAKE_EVERY_SECONDS = 5
_MAX_REASON_CHARACTERS = 1000


V = TypeVar("V", bound=Verdict)


class Decision(NamedTuple, Generic[V]):
    verdict: V | None  # None unless the request may go on
    reason: str = ""
    failed: bool = False  # the reason is a fault's, and not one that the playbook chose to give


class _Remembered(NamedTuple):
    decision: Decision[Any]
    until: float  # on the monotonic clock


class Decisions:
    def __init__(self, broker: Broker, cache_seconds: float) -> None:
        self._broker = broker
        self._cache_seconds = cache_seconds
        self._remembered: OrderedDict[bytes, _Remembered] = OrderedDict()
        # Tasks, so that requests which ask the same at the same time share one run.
        self._asking: dict[bytes, asyncio.Task[Decision[Any]]] = {}
        self._open: Counter[tuple[str, bool]] = Counter()
        self._next_wake_up = 0.0
        self._quiet_until = 0.0

    async def decide(
        self, request: DecisionRequest, model: type[V], credential: str | None = None
    ) -> Decision[V]:
        """Raises `Undecided` if the playbook did not run. `credential` is kept out of reasons."""
        question = wire.encode(request)
        key = hashlib.sha256(model.__name__.encode() + question).digest()
        known = self._remembered.get(key)
        if known is not None and time.monotonic() < known.until:
            return known.decision
        if key not in self._asking:
            asker = (request.tenant, request.anonymous)
            if self._open[asker] >= MAX_OPEN_QUESTIONS:
                raise self._undecided(request, "too many of the tenant's requests wait for one")

            def close(task: asyncio.Task[Decision[V]]) -> None:
                del self._asking[key]
                self._open[asker] -= 1
                if not task.cancelled() and task.exception() is None:
                    self._remember(key, task.result())

            self._open[asker] += 1
            self._asking[key] = asyncio.create_task(self._ask(request, question, model, credential))
            self._asking[key].add_done_callback(close)
        return await asyncio.shield(self._asking[key])

    async def _ask(
        self, request: DecisionRequest, question: bytes, model: type[V], credential: str | None
    ) -> Decision[V]:
        try:
            raw = await self._broker.ask(
                access_wire.DECISION_SUBJECT, question, access_wire.DECISION_SECONDS
            )
            if raw is None:
                await self._wake_pool()
                raise self._undecided(request, "the system pool has no worker just now")
            reply = wire.decode(DecisionReply, raw)
        except (BrokerUnavailable, exact_json.MalformedJson, ValidationError) as error:
            raise self._undecided(request, str(error)) from error
        if reply.unavailable is not None:
            raise self._undecided(request, reply.unavailable)
        decision = _read(reply, model)
        if decision.verdict is not None:
            return decision
        reason = decision.reason.replace(credential, "[token]") if credential else decision.reason
        reason = reason[:_MAX_REASON_CHARACTERS]
        log.warning(
            "decision_failed" if decision.failed else "decision_denied",
            tenant=request.tenant,
            path=request.module.path,
            version=request.module.version,
            reason=reason,
            **{fact: request.facts.get(fact) for fact in ("subject", "action", "resource")},
        )
        return decision._replace(reason=reason)

    def _remember(self, key: bytes, decision: Decision[V]) -> None:
        seconds = self._cache_seconds
        if decision.verdict is None:
            seconds = min(seconds, _REFUSAL_SECONDS)
        elif decision.verdict.expires_at is not None:
            seconds = min(seconds, decision.verdict.expires_at - time.time())
        self._remembered[key] = _Remembered(decision, time.monotonic() + seconds)
        self._remembered.move_to_end(key)
        if len(self._remembered) > MAX_REMEMBERED:
            self._remembered.popitem(last=False)

    async def _wake_pool(self) -> None:
        """An autoscaler watches the pool's consumer, where a question leaves no trace."""
        if time.monotonic() < self._next_wake_up:
            return
        self._next_wake_up = time.monotonic() + _WAKE_EVERY_SECONDS
        with suppress(BrokerUnavailable):
            await self._broker.wake(subjects.SYSTEM_POOL)

    def _undecided(self, request: DecisionRequest, why: str) -> Undecided:
        if time.monotonic() >= self._quiet_until:  # an outage meets every request
            self._quiet_until = time.monotonic() + _WAKE_EVERY_SECONDS
            log.warning("undecided", tenant=request.tenant, path=request.module.path, reason=why)
        return Undecided(why)


def _read(reply: DecisionReply, model: type[V]) -> Decision[V]:
    if reply.result_json is None:
        return Decision(None, reply.error or "it gave no result", failed=True)
    try:
        verdict = model.model_validate_json(reply.result_json)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, ("result", *fault["loc"])))
        return Decision(None, f"{place}: {fault['msg']}", failed=True)
    refusal = verdict.refusal
    return Decision(verdict) if refusal is None else Decision(None, refusal)

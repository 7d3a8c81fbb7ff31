"""The asynchronous layer of the host: one execution, from its payload to its result.

The guest computes on a thread. The effects that it queues run concurrently on the event loop, and
every outcome that is ready goes back in one `resume`. A waiting execution holds no thread.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

from pydantic import ValidationError

from syspool_protocol import effects
from syspool_protocol.abi import Capability, GuestEvent, Job, split_site
from syspool_protocol.credential_effects import CredentialCall
from syspool_protocol.effect_requests import REQUEST_TYPES
from syspool_protocol.effects import Outcome
from syspool_protocol.errors import SyspoolError
from syspool_protocol.jwt_effects import JwtRequest
from syspool_protocol.manifest import Site
from syspool_protocol.plugin_effects import PluginRequest, PluginWrite
from syspool_protocol.queue_effects import QueueEffect
from syspool_protocol.tenants import is_system_path
from syspool_worker import spans
from syspool_worker.budget import Budget
from syspool_worker.errors import (
    CapabilityDenied,
    EffectFailed,
    InvalidRequest,
    ServerUnavailable,
    internal_error,
)
from syspool_worker.grant import Grant
from syspool_worker.recorder import Recorder
from syspool_worker.resolver import Resolved
from syspool_worker.sandbox import CpuMeter, Instance, Module, Request, Turn

if TYPE_CHECKING:
    from syspool_worker.broker_session import BrokerSession
    from syspool_worker.host import Host

MAX_DEPTH = 8
MAX_FAMILY = 256  # sub-playbooks alive at once under one execution, at any depth
# Further effects of these kinds wait their turn: each holds a socket, an instance or a core.
_AT_ONCE = {Capability.HTTP: 256, Capability.PLAYBOOK: 32, Capability.WASM: 32, Capability.JWT: 1}

# Then the loop has a turn, so that the first effects are under way while the rest are checked.
_STARTS_IN_A_ROW = 100

# Gives the grant of a sub-playbook, from its path and its tenant.
Delegate = Callable[[str, str | None], Grant]


class Denial(NamedTuple):
    """Something that a playbook asked for, and its grant did not allow."""

    path: str
    site: Site | None
    message: str


class RunResult(NamedTuple):
    """How an execution ended."""

    result: bytes = b"null"  # JSON text, because decoding it would round long decimals
    error: str | None = None
    step: str | None = None  # where it failed, if that is known
    line: int | None = None
    events_dropped: int = 0

    @property
    def ok(self) -> bool:
        return self.error is None


@dataclass
class Family:
    """What an execution shares with the sub-playbooks below it."""

    on_event: Callable[[GuestEvent], None] | None
    on_denial: Callable[[Denial], None] | None = None
    delegate: Delegate | None = None
    # One guest of a family computes at a time, so that calling children buys no more cores.
    computing: asyncio.Lock = field(default_factory=asyncio.Lock)
    children: int = 0


class Execution:
    def __init__(
        self,
        host: "Host",
        module: Module,
        grant: Grant,
        family: Family,
        parent: "Execution | None" = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._host = host
        self._module = module
        self._grant = grant
        self._family = family
        self._parent = parent
        self._recorder = recorder
        self._sites: dict[int, int] = {}  # of the effects in flight, if denials are reported
        self._depth: int = parent._depth + 1 if parent else 0
        self._meter: CpuMeter = CpuMeter()
        if parent and parent._grant.limits.cpu_seconds_in_all is not None:
            self._meter = parent._meter
        self._job = Job()
        self._computing: Future[Turn] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._slots: dict[Capability, asyncio.Semaphore] = {}
        self._outcomes: list[bytes] = []
        self._outcome_ready = asyncio.Event()
        self._budget: Budget = Budget(
            grant.limits, self._outcome_ready.set, parent._budget if parent else None
        )

    @cached_property
    def _session(self) -> "BrokerSession":
        from syspool_worker.broker_session import BrokerSession

        return BrokerSession(self._host.brokers, self._grant, self._finish)

    async def run(self, payload: bytes, job: Job) -> RunResult:
        self._job = job
        try:
            instance = self._instantiate()
        except CapabilityDenied as denial:
            self._report_denial(str(denial))
            return RunResult(error=str(denial))
        deadline = self._grant.limits.deadline_seconds
        succeeded = False
        try:
            async with asyncio.timeout(deadline):
                result = await self._drive(instance, payload)
            succeeded = result.ok
            return result
        except TimeoutError:
            return RunResult(error=f"the deadline of {deadline:g} s was exceeded")
        finally:
            await self._clean_up(instance, succeeded)

    def _instantiate(self) -> Instance:
        if (recorder := self._recorder) is None:
            return Instance(self._module, self._grant, meter=self._meter)
        recorder.begin(self._job, self._grant.limits)
        return Instance(
            self._module,
            self._grant,
            clock=recorder.clock,
            random=recorder.random,
            meter=self._meter,
        )

    async def _drive(self, instance: Instance, payload: bytes) -> RunResult:
        dropped = 0
        outcomes: list[bytes] = []
        turn = await self._compute(partial(instance.run, payload, self._job))
        while True:
            if self._recorder is not None:
                self._recorder.add_turn(outcomes, turn, self._module.manifest)
            outcomes = []  # they can be large, and the wait long
            answer = turn.answer
            dropped += answer.events_dropped
            self._budget.count_turn(turn, instance.memory_bytes)
            if self._family.on_event is not None:
                for event in answer.events:
                    self._family.on_event(event)
            if self._budget.broken:
                return RunResult(error=self._budget.broken, events_dropped=dropped)
            if answer.status == "completed":
                return RunResult(turn.result, events_dropped=dropped)
            if answer.status == "failed":
                error = answer.error or "the playbook failed"
                return RunResult(turn.result, error, answer.step, answer.line, dropped)
            await self._start_all(turn.requests)
            outcomes = await self._ready_outcomes()
            if self._budget.broken:
                return RunResult(error=self._budget.broken, events_dropped=dropped)
            turn = await self._compute(partial(instance.resume, outcomes))
            self._budget.hold(-sum(map(len, outcomes)))

    async def _ready_outcomes(self) -> list[bytes]:
        await self._outcome_ready.wait()
        self._outcome_ready.clear()
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    async def _compute(self, call: Callable[[], Turn]) -> Turn:
        async with self._family.computing:
            self._computing = self._host.threads.submit(call)
            return await asyncio.wrap_future(self._computing)

    async def _clean_up(self, instance: Instance, succeeded: bool) -> None:
        # After a cancellation the guest may still be running, so its thread frees it.
        instance.stop("the execution was cancelled")
        self._budget.close()
        if self._computing is None:
            instance.close()
        else:
            self._computing.add_done_callback(lambda _: instance.close())
            self._computing = None
        for task in self._tasks:
            task.cancel()
        try:
            if self._tasks:
                await asyncio.wait(self._tasks)
        finally:
            if "_session" in vars(self):
                # What a sub-playbook polled is acknowledged only if its callers succeed too.
                heir = self._parent._session if self._parent else None
                await self._session.close(succeeded, heir)
                del self._session  # it refers back to this execution

    async def _start_all(self, requests: list[Request]) -> None:
        for number, request in enumerate(requests, 1):
            self._start(request)
            if number % _STARTS_IN_A_ROW == 0:
                await asyncio.sleep(0)
        requests.clear()  # their bodies can be large, and the wait long

    def _start(self, request: Request) -> None:
        started = time.monotonic()
        if self._family.on_denial is not None:
            self._sites[request.id] = split_site(request.head)[1]
        try:
            head = _parse(request)
        except InvalidRequest as invalid:
            self._finish(request.id, started, Outcome(error=invalid.error))
            return
        if isinstance(head, effects.NatsPublish):
            self._session.publish(request.id, started, head, request.body)
            return
        task = asyncio.create_task(self._perform(request, started, head))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _finish(self, effect_id: int, started: float, outcome: Outcome) -> None:
        site = self._sites.pop(effect_id, 0)
        if outcome.error is not None and outcome.error.kind == "denied":
            self._report_denial(outcome.error.message, site)
        self._outcomes.append(outcome.frame(effect_id, int((time.monotonic() - started) * 1000)))
        self._budget.hold(len(self._outcomes[-1]))
        self._outcome_ready.set()

    def _report_denial(self, message: str, site: int = 0) -> None:
        manifest = self._module.manifest
        self._host.denials["system" if is_system_path(manifest.path) else "tenant"] += 1
        if self._family.on_denial is not None:
            self._family.on_denial(Denial(manifest.path, manifest.site(site), message))

    async def _perform(self, request: Request, started: float, head: object) -> None:
        capability = request.capability
        if capability not in self._slots:
            most = _AT_ONCE.get(capability, self._grant.limits.effects_in_flight)
            self._slots[capability] = asyncio.Semaphore(most)
        try:
            async with self._slots[capability]:
                effect = self._effect(head, request.body)
                outcome = await spans.around_effect(effect, self._module.manifest, request)
                self._finish(request.id, started, outcome)
        except EffectFailed as failure:
            self._finish(request.id, started, Outcome(error=failure.error))
        except Exception as bug:
            self._finish(request.id, started, Outcome(error=internal_error(capability, bug)))

    async def _effect(self, head: object, body: bytes) -> Outcome:
        match head:
            case effects.HttpRequest():
                return await self._host.http.perform(head, body, self._grant, self._budget)
            case CredentialCall():
                return await self._host.credential.perform(head, body, self._grant)
            case JwtRequest():
                return await self._host.jwt.perform(head, body, self._grant)
            case QueueEffect():
                return await self._host.queue.perform(head, body, self._grant)
            case effects.TimerRequest():
                await asyncio.sleep(head.seconds)
                return Outcome()
            case effects.PlaybookRequest():
                return await self._call_playbook(head, body)
            case PluginWrite():
                return await self._host.plugins.write(head, body, self._module.manifest, self._job)
            case _:
                outcome = await self._session.perform(head, body)
                return self._host.keychain.masked_from_broker(
                    outcome, head, self._grant, self._budget
                )

    async def _call_playbook(self, request: effects.PlaybookRequest, payload: bytes) -> Outcome:
        if self._depth >= MAX_DEPTH:
            message = f"the limit of {MAX_DEPTH} nested sub-playbooks was exceeded"
            raise EffectFailed("limit", "DEPTH_LIMIT", message)
        if self._family.children >= MAX_FAMILY:
            message = f"the limit of {MAX_FAMILY} sub-playbooks at once was exceeded"
            raise EffectFailed("limit", "PLAYBOOK_LIMIT", message)
        self._family.children += 1
        try:
            async with asyncio.timeout(request.timeout):
                module, owner = await self._resolve(request)
                job = Job(
                    execution_id=self._job.execution_id,
                    tenant=self._job.tenant or owner,
                    return_step=request.return_step,
                )
                grant = self._grant_for_child(module.manifest.path, job.tenant)
                child = Execution(self._host, module, grant, self._family, parent=self)
                ended = await child.run(payload or b"{}", job)
        except TimeoutError:
            name = request.path or request.catalog_id
            message = f"the playbook {name} did not end within {request.timeout:g} s"
            raise EffectFailed("timeout", "TIMEOUT", message, retryable=True) from None
        finally:
            self._family.children -= 1
        if not ended.ok:
            message = f"{module.manifest.path} failed: {ended.error}"
            raise EffectFailed("playbook", "PLAYBOOK_FAILED", message)
        return Outcome({}, into=("value",), bodies=(ended.result,))

    def _grant_for_child(self, path: str, tenant: str | None) -> Grant:
        if self._parent is None and self._family.delegate is not None:
            return self._family.delegate(path, tenant)
        return self._grant & self._host.policy.grant_for(path, tenant)

    async def _resolve(self, request: effects.PlaybookRequest) -> Resolved:
        policy, resolver = self._host.policy, self._host.resolver
        if isinstance(request, PluginRequest):
            policy.check_callable(self._grant, request.path)
            granted = self._grant.capabilities.intersection(self._module.manifest.capabilities)
            return await self._host.plugins.resolve(request, granted, self._job.tenant)
        if request.catalog_id is None:
            if request.path is None:
                raise InvalidRequest("a playbook call needs a path or a catalog_id")
            policy.check_callable(self._grant, request.path)
        if resolver is None:
            raise EffectFailed("playbook", "NOT_FOUND", "this host has no other playbooks")
        try:
            found = await resolver.resolve(request, self._module.manifest.path, self._job.tenant)
        except EffectFailed:
            raise
        except ServerUnavailable as error:
            raise EffectFailed("playbook", "UNAVAILABLE", str(error), retryable=True) from error
        except SyspoolError as error:
            raise EffectFailed("playbook", "NOT_FOUND", str(error)) from error
        # An id or a file name does not show the path.
        policy.check_callable(self._grant, found.module.manifest.path)
        return found


def _parse(request: Request) -> object:
    try:
        return REQUEST_TYPES[request.capability].validate_json(request.head)
    except ValidationError as error:
        problems = "; ".join(
            f"{'.'.join(map(str, problem['loc'])) or 'request'}: {problem['msg']}"
            for problem in error.errors()
        )
        raise InvalidRequest(f"invalid {request.capability} call: {problems}") from None

"""Gives the bootstrap's wakes their turn: the timer, the lease, and the watch on the file.

A wake is one pass of `system/bootstrap/reconcile`, which decides what runs and when the next is
due. The server keeps that time, so any number of workers share one cadence. Between two wakes a
worker only looks at its files.
"""

import asyncio
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING

import nats.errors
from nats.aio.msg import Msg
from pydantic import ValidationError

from syspool_protocol import exact_json, wire
from syspool_protocol.abi import GuestEvent, Job
from syspool_protocol.bootstrap_wire import (
    DUE_SUBJECT,
    LEASE_SECONDS,
    RECONCILER,
    FileRefused,
    Turn,
    Wake,
    WakeEnd,
    WakeRequest,
    WakeResult,
)
from syspool_protocol.effects import PlaybookRequest
from syspool_protocol.errors import SyspoolError
from syspool_protocol.logs import get_logger
from syspool_worker.bootstrap_params import PULSAR_TOPOLOGY
from syspool_worker.broker import RECONNECT_SECONDS
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.errors import BrokerUnavailable, ServerRefused, ServerUnavailable
from syspool_worker.grant import Grant
from syspool_worker.host import Host
from syspool_worker.residents import first_of

if TYPE_CHECKING:  # it loads the compiler, which other workers do not wait for
    from syspool_worker.bootstrap_file import BootstrapFile, Plan

log = get_logger(__name__)

_WATCH_SECONDS = 0.25
_RENEW_SECONDS = LEASE_SECONDS / 5
_SERVER_AWAY_SECONDS = 1
_BROKEN_PLAYBOOK_SECONDS = 15  # it has not said when to wake again


class Reconciler:
    def __init__(
        self,
        file: "BootstrapFile",
        worker_id: str,
        server: ControlPlane,
        host: Host,
        stopping: asyncio.Event,
    ) -> None:
        self._file = file
        self._worker_id = worker_id
        self._server = server
        self._host = host
        self._stopping = stopping
        self._declared = asyncio.Event()
        self._look_again = asyncio.Event()
        self._last_logged: tuple[str, str | None] | None = None

    async def run(self) -> None:
        """Take turns until the worker stops. A wake that is running then may finish."""
        async with asyncio.TaskGroup() as group:
            helpers = [group.create_task(self._follow_file()), group.create_task(self._listen())]
            await first_of(self._declared, self._stopping)
            while not self._stopping.is_set():
                self._look_again.clear()
                pause = await self._take_turn()
                await first_of(self._look_again, self._stopping, timeout=pause)
            for helper in helpers:
                helper.cancel()

    async def _follow_file(self) -> None:
        await self._declare()
        while True:
            await self._edited()
            try:
                await asyncio.to_thread(self._file.reload)
            except SyspoolError as error:
                log.warning("bootstrap_file_refused", error=str(error))
                await self._insist("refuse", FileRefused(error=str(error)[:8000]))
            else:
                log.info("bootstrap_file_reloaded", file=self._file.plan.outline.file)
                await self._declare()

    async def _edited(self) -> None:
        """Wait for an edit to settle: half of a file may well be a valid one."""
        before = None
        while not (edits := await asyncio.to_thread(self._file.edits)) or edits != before:
            before = edits
            await asyncio.sleep(_WATCH_SECONDS)

    async def _declare(self) -> None:
        await self._insist("declare", self._file.plan.outline)
        self._declared.set()
        self._look_again.set()

    async def _listen(self) -> None:
        """Hear of wakes out of turn, so as to take over if their worker dies."""

        async def on_due(_: Msg) -> None:
            self._look_again.set()

        assert self._host.brokers.own is not None
        while True:
            with suppress(BrokerUnavailable, nats.errors.Error):
                link = await self._host.brokers.own.link()
                await link.client.subscribe(DUE_SUBJECT, cb=on_due)
                self._look_again.set()  # for whatever was said meanwhile
                await asyncio.wait([link.lost])
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _take_turn(self) -> float:
        """Run a wake if one is due and nobody else has it. Returns when to ask again."""
        plan = self._file.plan
        request = WakeRequest(worker_id=self._worker_id, outline=plan.outline)
        try:
            turn = await self._server.post("/api/internal/bootstrap/begin", request, Turn)
            if turn.wake_id is None:
                return turn.wait_seconds
            wake = Wake(wake_id=turn.wake_id)
            result = await self._under_lease(wake, plan)
            await self._tell("finish", WakeEnd(wake_id=wake.wake_id, **dict(result)))
        except TimeoutError:
            log.warning("bootstrap_lease_lost")
        except ServerRefused as error:
            if error.status == HTTPStatus.CONFLICT:
                log.warning("bootstrap_lease_lost")
            else:
                self._log_state("failed", str(error))
        except ServerUnavailable:
            pass  # the worker's health check reports it
        else:
            self._log_state(result.state, result.error)
            return 0
        return _SERVER_AWAY_SECONDS

    async def _under_lease(self, wake: Wake, plan: "Plan") -> WakeResult:
        """Raises `TimeoutError`, with the wake stopped, once another worker could have it."""
        async with asyncio.timeout(LEASE_SECONDS) as lease:
            renewing = asyncio.create_task(self._renew(wake, lease))
            try:
                return await self._reconcile(wake, plan)
            finally:
                renewing.cancel()

    async def _renew(self, wake: Wake, lease: asyncio.Timeout) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            until = clock() + LEASE_SECONDS
            try:
                await self._tell("renew", wake)
            except ServerUnavailable:
                continue
            except ServerRefused:
                until = clock()
            if not lease.expired():
                lease.reschedule(until)

    async def _reconcile(self, wake: Wake, plan: "Plan") -> WakeResult:
        assert self._host.resolver is not None
        payload = {"wake_id": str(wake.wake_id), "initialisers": plan.initialisers}
        try:
            request = PlaybookRequest(path=RECONCILER)
            found = await self._host.resolver.resolve(request, RECONCILER, None)
        except ServerUnavailable:
            raise
        except SyspoolError as error:
            return _failed(str(error))
        ended = await self._host.execute(
            found.module,
            exact_json.dumps(payload),
            Job(execution_id=str(wake.wake_id)),
            on_event=_log_output,
            delegate=partial(self._grant_for, plan),
        )
        if ended.error is not None:
            return _failed(ended.error)
        try:
            return wire.decode(WakeResult, ended.result)
        except (exact_json.MalformedJson, ValidationError):
            return _failed("its result must have a known `state`, and `sleep_seconds`")

    def _grant_for(self, plan: "Plan", path: str, tenant: str | None) -> Grant:
        """The operator named the initialiser, so it runs as if the operator had started it."""
        grant = self._host.policy.grant_for(path, tenant)
        if path == PULSAR_TOPOLOGY:
            for url in plan.admin_urls:
                grant = grant.with_origin(url)
        return grant

    async def _tell(self, action: str, message: wire.Message) -> None:
        await self._server.post(f"/api/internal/bootstrap/{action}", message, wire.Message)

    async def _insist(self, action: str, message: wire.Message) -> None:
        try:
            await patiently(partial(self._tell, action, message))
        except ServerRefused as error:
            self._log_state("failed", str(error))

    def _log_state(self, state: str, error: str | None) -> None:
        """Once for each change, so that a converged deployment is silent."""
        if (state, error) != self._last_logged:
            self._last_logged = state, error
            (log.warning if error else log.info)("bootstrap_state", state=state, error=error)


def _failed(reason: str) -> WakeResult:
    error = f"{RECONCILER}: {reason}"[:8000]
    return WakeResult(state="failed", sleep_seconds=_BROKEN_PLAYBOOK_SECONDS, error=error)


def _log_output(event: GuestEvent) -> None:
    if event.name == "log":
        log.info("bootstrap_output", step=event.step, message=event.message)

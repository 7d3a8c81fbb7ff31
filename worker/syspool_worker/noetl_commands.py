"""A NoETL server's commands. It issues one for each step; we run a whole playbook under the first.

The server must never hear that a step of the playbook is done, or it would issue the next, whose
effects would then happen twice. So the worker ends the execution itself.
"""

import asyncio
import contextlib
import json
import re
from collections.abc import AsyncIterator
from functools import partial
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

from syspool_protocol import exact_json, noetl_envelope, wire
from syspool_protocol.logs import get_logger
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.dialect import NOT_OURS
from syspool_worker.errors import ServerRefused, ServerUnavailable
from syspool_worker.execution import RunResult
from syspool_worker.noetl_catalog import NoetlCatalog
from syspool_worker.trail import MAX_TEXT_CHARACTERS, Trail

log = get_logger(__name__)

CANCELLATION_POLL_SECONDS = 2
# NoETL drops a context of over 102,400 bytes of ASCII JSON without a word, and adds keys to it.
MAX_CONTEXT_BYTES = 100_000
TRAIL_EVENT = "syspool.trail"

_REDACTED = b'"[REDACTED]"'
# What Postgres cannot store, and a key that NoETL refuses at any depth.
_UNSTORABLE = re.compile(rb'\\u0000|"_internal_data"')


class _Meta(wire.Message, frozen=True):
    command_id: int | str
    catalog_id: wire.TextId | None = None  # only on the commands that start an execution
    # A first step that loops gets a command for each item or cursor in flight.
    loop_iteration_index: int = 0


class _Command(wire.Message, frozen=True):
    event_id: wire.Id
    execution_id: wire.Id
    node_name: str
    action: str
    context: wire.JsonObject
    meta: _Meta


class _Cancellation(wire.Message, frozen=True):
    cancelled: bool


class _CannotRun(Exception):
    """The command is ours, but running its playbook would be wrong."""


class NoetlCommands:
    def __init__(self, server: ControlPlane, catalog: NoetlCatalog) -> None:
        self._server = server
        self._catalog = catalog
        self._held: set[int] = set()

    @contextlib.asynccontextmanager
    async def claim(
        self, notification: wire.Notification, holder: wire.ClaimRequest
    ) -> AsyncIterator[wire.Claim | None]:
        # NoETL grants a claim again to the worker that has it, so repeats are kept out here.
        # Posting `command.started` would do that too, but would lock a restarted worker of the
        # same name out of its own command for half an hour.
        if notification.event_id in self._held:
            yield None
            return
        self._held.add(notification.event_id)
        try:
            yield await self._claim(notification.event_id, holder)
        finally:
            self._held.remove(notification.event_id)

    async def _claim(self, event_id: int, holder: wire.ClaimRequest) -> wire.Claim | None:
        request = wire.ClaimRequest(worker_id=holder.worker_id)
        try:
            command = await self._server.post(f"/api/commands/{event_id}/claim", request, _Command)
        except ServerRefused as refusal:
            if refusal.status in NOT_OURS:
                return None
            raise
        events = _Events(
            self._server, holder, command.execution_id, command.node_name, command.meta.command_id
        )
        try:
            if command.meta.catalog_id is None:
                raise _CannotRun(
                    f"the step {command.node_name} belongs to an execution that one of NoETL's "
                    "workers began, and syspool runs only whole playbooks"
                )
            if command.meta.loop_iteration_index:
                await events.post(wire.COMMAND_COMPLETED)  # the first runs every item
                return None
            return await patiently(partial(self._as_claim, command, command.meta.catalog_id))
        except (_CannotRun, ServerRefused) as error:
            log.warning("command_failed", execution_id=str(command.execution_id), error=str(error))
            await events.fail(str(error))
            return None

    async def _as_claim(self, command: _Command, catalog_id: int) -> wire.Claim:
        ids = {"execution_id": command.execution_id, "catalog_id": catalog_id}
        context = wire.RenderContext(workload=await self._workload(command.context), **ids)
        return wire.Claim(
            event_id=command.event_id,
            execution_id=command.execution_id,
            node_id=command.node_name,
            node_name=command.node_name,
            action=command.action,
            context=wire.ClaimContext(render_context=context),
            meta=wire.ClaimMeta(
                command_id=command.meta.command_id,
                step=command.node_name,
                tool_kind=command.action,
                attempt=1,
                max_attempts=1,
                **ids,
            ),
            module=await self._catalog.find(wire.EntryRequest(catalog_id=catalog_id)),
        )

    async def _workload(self, context: wire.JsonObject) -> Any:
        """NoETL keeps a large one apart, and there blanks out what looks like a secret."""
        rendering = context.get("render_context") or {}
        if rendering.get("kind") not in ("result_ref", "temp_ref") or "workload" in rendering:
            return rendering.get("workload", {})
        route = f"/api/result/resolve?{urlencode({'ref': rendering['ref']})}"
        try:
            stored = exact_json.loads((await self._server.send("GET", route)).content)
        except (ServerRefused, exact_json.MalformedJson) as error:
            raise _CannotRun(f"NoETL cannot give back the payload: {error}") from error
        workload = stored.get("workload", {})
        if blanked := [k for k, value in workload.items() if _REDACTED in exact_json.dumps(value)]:
            raise _CannotRun(
                f"NoETL has redacted {', '.join(blanked)} in this payload, as it does in large "
                "ones; send a smaller payload, or name the secret by its alias"
            )
        return workload

    async def keep(self, claim: wire.Claim, holder: wire.ClaimRequest) -> None:
        """There is no lease to renew: the claim lasts while the worker's heartbeats do."""
        while True:
            await asyncio.sleep(CANCELLATION_POLL_SECONDS)
            with contextlib.suppress(ServerUnavailable, ServerRefused):
                if await self._is_cancelled(claim):
                    return

    async def report(
        self, claim: wire.Claim, holder: wire.ClaimRequest, ended: RunResult, trail: Trail
    ) -> None:
        # NoETL goes by the last event, so ours would overrule a cancellation.
        if await self._is_cancelled(claim):
            raise ServerRefused(HTTPStatus.CONFLICT, "the execution was cancelled")
        events = _Events(
            self._server, holder, claim.execution_id, claim.node_name, claim.meta.command_id
        )
        result = _result_context(ended.result) if ended.ok else None
        if trail.events:
            await events.post(TRAIL_EVENT, _trail_context(trail, ended.events_dropped))
        if ended.error is not None:
            await events.fail(ended.error)
            return
        # After an envelope's only step, NoETL ends the execution itself, and more tidily.
        is_envelope = claim.node_name == noetl_envelope.STEP
        await events.post("call.done" if is_envelope else "playbook.completed", result)
        await events.post(wire.COMMAND_COMPLETED, result)

    async def _is_cancelled(self, claim: wire.Claim) -> bool:
        route = f"/api/executions/{claim.execution_id}/cancellation-check"
        reply = await self._server.send("GET", route)
        return wire.decode(_Cancellation, reply.content).cancelled


class _Events:
    """Posts one command's events. Each waits for the server by itself, so none is posted twice."""

    def __init__(
        self,
        server: ControlPlane,
        holder: wire.ClaimRequest,
        execution_id: int,
        step: str,
        command_id: int | str,
    ) -> None:
        self._server = server
        self._event = partial(
            wire.EventRequest, execution_id=execution_id, worker_id=holder.worker_id, step=step
        )
        self._command_id = str(command_id)

    async def post(self, name: str, context: wire.JsonObject | None = None) -> None:
        await self._send(name, {"result": {"status": "COMPLETED", "context": context or {}}})

    async def fail(self, error: str) -> None:
        error = _storable(error[:MAX_TEXT_CHARACTERS])
        await self._send(wire.COMMAND_FAILED, {"error": error, "result": {"status": "FAILED"}})

    async def _send(self, name: str, payload: wire.JsonObject) -> None:
        event = self._event(name=name, payload={"command_id": self._command_id, **payload})
        await patiently(partial(self._server.post, "/api/events", event, wire.EventStored))


def _result_context(result: bytes) -> wire.JsonObject:
    """NoETL stores only an object. Any other result goes in one, as JSON text."""
    context = {"result_json": result.decode(errors="replace")}
    if result.startswith(b"{") and not _UNSTORABLE.search(result):
        with contextlib.suppress(exact_json.MalformedJson):
            context = exact_json.loads(result) or context
    if (size := _size(context)) > MAX_CONTEXT_BYTES:
        message = f"its {size} bytes are over the {MAX_CONTEXT_BYTES} that NoETL keeps"
        raise ServerRefused(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, message)
    return context


def _trail_context(trail: Trail, dropped: int) -> wire.JsonObject:
    """All in one event, since each costs NoETL a turn of its engine. Denials are kept first."""
    entries = [
        {
            key: _storable(value) if isinstance(value, str) else value
            for key, value in {"step": event.step, "name": event.name, **event.payload}.items()
        }
        for event in trail.events
    ]
    room, kept = MAX_CONTEXT_BYTES, set()
    for place in sorted(
        range(len(entries)), key=lambda i: entries[i]["name"] != wire.EFFECT_DENIED
    ):
        if (size := _size(entries[place]) + 1) <= room:
            room -= size
            kept.add(place)
    return {
        "events": [entries[place] for place in sorted(kept)],
        "events_dropped": dropped + trail.dropped + len(entries) - len(kept),
    }


def _size(value: Any) -> int:
    """As NoETL measures it, with everything outside ASCII escaped."""
    return len(json.dumps(value, separators=(",", ":")))


def _storable(text: str) -> str:
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()

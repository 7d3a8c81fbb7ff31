"""What workers report about an execution: events on the way, and the one that ends it."""

import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from fastapi import Response
from pydantic import BaseModel, ValidationError

from syspool_protocol import exact_json, wire
from syspool_protocol.exact_json import Location
from syspool_protocol.wire import RefusalCode
from syspool_server.database import load_queries, translate_errors
from syspool_server.errors import Conflict, InvalidField, NotFound, Unstorable
from syspool_server.history import WHOLE_PLAYBOOK, Command, Ending, Happening, History
from syspool_server.routing import guarded_router, reply
from syspool_server.run_timers import ask_for_drives
from syspool_server.services import Injected, Services
from syspool_server.turns import call_up

router = guarded_router("commands")
_SQL = load_queries("commands")
_AUDIT = load_queries("audit")

_FINAL_STATUS: dict[str, Literal["COMPLETED", "FAILED"]] = {
    wire.COMMAND_COMPLETED: "COMPLETED",
    wire.COMMAND_FAILED: "FAILED",
    "playbook.completed": "COMPLETED",
    "playbook.failed": "FAILED",
}
_STEP_COMPLETED = ("step.done", "step.exit")
_SUMMARY_CHARACTERS = 100_000  # a longer result is kept with the execution alone


class _Result(BaseModel, extra="forbid"):
    status: str | None = None
    context: wire.JsonObject | None = None
    reference: wire.JsonObject | None = None
    command_id: Any = None


class _Payload(BaseModel):
    """The members of an event's payload that mean something to the server."""

    result: _Result | None = None
    error: str | None = None


class _Report(NamedTuple):
    happenings: list[Happening]  # one for each event sent, then any that the server adds
    ending: Ending | None
    ending_at: Location


@router.post("/api/events", response_model=wire.EventStored)
async def post_event(body: wire.EventRequest, services: Injected) -> Response:
    """Store one event. `command.completed` and `command.failed` end the execution."""
    command, ids = await _store(services, body, _read([(body, ())], body.worker_id))
    return reply(wire.EventStored(event_id=ids[0] if ids else command.latest_event_id))


@router.post("/api/events/batch", response_model=wire.BatchAccepted, status_code=202)
async def post_events(body: wire.EventBatch, services: Injected) -> Response:
    """Store several events of one execution, all or none."""
    events = [(event, ("events", index)) for index, event in enumerate(body.events)]
    _, ids = await _store(services, body, _read(events, body.worker_id), body.journal_json)
    accepted = wire.BatchAccepted(request_id=secrets.token_hex(12), event_ids=ids[: len(events)])
    return reply(accepted, 202)


def _read(events: Sequence[tuple[wire.Event, Location]], worker_id: str | None) -> _Report:
    happenings = []
    closing = []
    ending = None
    ending_at: Location = ()
    for event, at in events:
        payload = _payload(event, at)
        happening = Happening(
            event.name,
            event.step,
            context={k: v for k, v in event.payload.items() if k not in _Payload.model_fields},
            meta=event.meta,
            result=_logged_result(payload.result),
            error=payload.error,
            worker_id=worker_id,
        )
        if ending is None and event.name in _FINAL_STATUS:
            ending, ending_at = _ending(event, payload), at
            happening = replace(happening, result=_summary(ending, payload), error=ending.error)
            if event.name.startswith("command."):
                name = event.name.replace("command.", "playbook.")
                closing = [replace(happening, name=name, step=WHOLE_PLAYBOOK, context=None)]
        happenings.append(happening)
    return _Report(happenings + closing, ending, ending_at)


def _payload(event: wire.Event, at: Location) -> _Payload:
    try:
        return _Payload.model_validate(event.payload)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidField((*at, "payload", *fault["loc"]), fault["msg"]) from error


def _logged_result(result: _Result | None) -> dict[str, Any] | None:
    if result is None:
        return None
    return {"status": "COMPLETED"} | result.model_dump(exclude={"command_id"}, exclude_none=True)


def _ending(event: wire.Event, payload: _Payload) -> Ending:
    status = _FINAL_STATUS[event.name]
    result_json = event.result_json
    if result_json is None and payload.result and payload.result.context is not None:
        result_json = exact_json.dumps(payload.result.context).decode()
    error = (payload.error or "the worker gave no reason") if status == "FAILED" else None
    return Ending(status, result_json, error)


def _summary(ending: Ending, payload: _Payload) -> dict[str, Any]:
    """The final event's `result`. NoETL's clients read the output from its `context`."""
    summary = (_logged_result(payload.result) or {}) | {"status": ending.status}
    if ending.result_json is not None and len(ending.result_json) <= _SUMMARY_CHARACTERS:
        with suppress(exact_json.MalformedJson):
            value = exact_json.loads(ending.result_json.encode())
            summary["context"] = value if isinstance(value, dict) else {"result": value}
    return summary


async def _store(
    services: Services, reporter: wire.Reporter, report: _Report, journal: str | None = None
) -> tuple[Command, list[int]]:
    """Return the command as it was found, and the new events' ids: none for a repeat."""
    run_id = None
    async with services.database.transaction() as connection:
        row = await connection.fetchrow(_SQL["lock_by_execution"], reporter.execution_id)
        if row is None:
            # Retention deletes a finished command before its execution.
            if status := await connection.fetchval(_SQL["execution_status"], reporter.execution_id):
                raise Conflict(RefusalCode.ALREADY_TERMINAL, f"the execution is {status} already")
            raise NotFound(f"there is no execution with execution_id {reporter.execution_id}")
        command = Command(**row)
        _check_right_to_report(command, reporter, report)
        seen = reporter.sequence is not None and reporter.sequence <= command.last_sequence
        if seen or (command.ended and report.ending is not None):
            return command, []

        history = History.of(connection, services.shard_count, command)
        ids = await history.add(*report.happenings)
        steps = [event for event in report.happenings if event.step != WHOLE_PLAYBOOK]
        await connection.execute(
            _SQL["note_progress"],
            command.execution_id,
            reporter.sequence,
            ids[-1],
            any(event.name == wire.COMMAND_STARTED for event in report.happenings),
            steps[-1].step if steps else None,
            list(dict.fromkeys(event.step for event in steps if event.name in _STEP_COMPLETED)),
        )
        if report.ending is not None:
            try:
                with translate_errors():
                    run_id = await history.end(report.ending, ids[-1])
            except Unstorable as error:
                raise InvalidField((*report.ending_at, "result_json"), str(error)) from error
            if journal is not None:
                await connection.execute(
                    _AUDIT["add_journal"], command.execution_id, journal.encode()
                )
    if run_id is not None:
        await ask_for_drives(services, [run_id])
    if report.ending is not None and command.most_at_once is not None:
        await call_up(services, command.pool, command.namespace)
    return command, ids


def _check_right_to_report(command: Command, reporter: wire.Reporter, report: _Report) -> None:
    """Anyone with the token may add to the log. Only the last claimant may end the execution.

    While there has been no claim, a caller that names none may end it too.
    """
    if command.last_claimed_by(reporter.worker_id, reporter.claim_id):
        return
    as_claimant = reporter.claim_id is not None or reporter.sequence is not None
    if not as_claimant and report.ending is None:
        return
    if command.ended:
        raise Conflict(RefusalCode.ALREADY_TERMINAL, f"the execution is {command.status} already")
    if as_claimant or command.worker_id is not None:
        raise Conflict(RefusalCode.STALE_CLAIM, "the caller does not hold this execution's command")

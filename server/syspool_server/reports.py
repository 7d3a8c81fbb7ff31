"""What workers report about an execution: events on the way, and the one that ends it."""

import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ValidationError
from starlette.responses import Response

from syspool_protocol import command_wire, exact_json, wire
from syspool_protocol.exact_json import Location
from syspool_protocol.wire import RefusalCode
from syspool_server.database import Connection, load_queries, translate_errors
from syspool_server.errors import Conflict, InvalidField, NotFound, Refusal, Unstorable
from syspool_server.history import (
    WHOLE_PLAYBOOK,
    Command,
    Ending,
    Happening,
    History,
    add_events,
    end_executions,
)
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.run_timers import ask_for_drives
from syspool_server.services import Services
from syspool_server.turns import call_up

router = Router("commands")
_SQL = load_queries("commands")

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
    reporter: wire.Reporter
    happenings: list[Happening]  # one for each event sent, then any that the server adds
    ending: Ending | None
    ending_at: Location
    journal_json: str | None = None


class _Stored(NamedTuple):
    event_ids: list[int]  # none for a repeat
    latest_before: int


@router.post("/api/events", response_model=wire.EventStored)
async def post_event(body: wire.EventRequest, services: Services) -> Response:
    """Store one event. `command.completed` and `command.failed` end the execution."""
    ids, latest = await _store_one(services, _read(body, [(body, ())]))
    return reply(wire.EventStored(event_id=ids[0] if ids else latest))


@router.post("/api/events/batch", response_model=wire.BatchAccepted, status_code=202)
async def post_events(body: wire.EventBatch, services: Services) -> Response:
    """Store several events of one execution, all or none."""
    ids, _ = await _store_one(services, _read_batch(body, ()))
    request_id = secrets.token_hex(12)
    return reply(wire.BatchAccepted(request_id=request_id, event_ids=ids[: len(body.events)]), 202)


@router.post("/api/events/batches", response_model=command_wire.Reports)
async def post_batches(body: command_wire.ReportsRequest, services: Services) -> Response:
    """Store the events of several executions."""
    reports = [_read_batch(batch, ("batches", index)) for index, batch in enumerate(body.batches)]
    answers = await _store(services, reports)
    return reply(command_wire.Reports(accepted=[isinstance(each, _Stored) for each in answers]))


def _read_batch(batch: wire.EventBatch, at: Location) -> _Report:
    events = [(event, (*at, "events", index)) for index, event in enumerate(batch.events)]
    return _read(batch, events)._replace(journal_json=batch.journal_json)


def _read(reporter: wire.Reporter, events: Sequence[tuple[wire.Event, Location]]) -> _Report:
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
            worker_id=reporter.worker_id,
        )
        if ending is None and event.name in _FINAL_STATUS:
            ending, ending_at = _ending(event, payload), at
            happening = replace(happening, result=_summary(ending, payload), error=ending.error)
            if event.name.startswith("command."):
                name = event.name.replace("command.", "playbook.")
                closing = [replace(happening, name=name, step=WHOLE_PLAYBOOK, context=None)]
        happenings.append(happening)
    return _Report(reporter, happenings + closing, ending, ending_at)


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


async def _store_one(services: Services, report: _Report) -> _Stored:
    [answer] = await _store(services, [report])
    if isinstance(answer, Refusal):
        raise answer
    return answer


async def _store(services: Services, reports: Sequence[_Report]) -> list[_Stored | Refusal]:
    """Store reports on different executions, and answer each."""
    by_execution = {report.reporter.execution_id: report for report in reports}
    answers: dict[int, _Stored | Refusal] = {}
    new: dict[Command, _Report] = {}
    async with services.database.transaction() as connection:
        for row in await connection.fetch(_SQL["lock_by_execution"], list(by_execution)):
            command = Command(**row)
            report = by_execution[command.execution_id]
            try:
                _check_right_to_report(command, report)
            except Conflict as refusal:
                answers[command.execution_id] = refusal
                continue
            answers[command.execution_id] = _Stored([], command.latest_event_id)
            if not _is_repeat(command, report):
                new[command] = report
        for execution_id in by_execution.keys() - answers.keys():
            answers[execution_id] = await _why_no_command(connection, execution_id)
        event_ids, runs = await _write(connection, services, new)
    for command, ids in zip(new, event_ids, strict=True):
        answers[command.execution_id] = _Stored(ids, command.latest_event_id)

    if runs:
        await ask_for_drives(services, runs)
    freed = (each for each, report in new.items() if report.ending and each.most_at_once)
    for share in {(command.pool, command.namespace) for command in freed}:
        await call_up(services, *share)
    return [answers[execution_id] for execution_id in by_execution]


async def _write(
    connection: Connection, services: Services, reports: Mapping[Command, _Report]
) -> tuple[list[list[int]], list[int]]:
    """Return the ids of each report's events, and the runs that are now due a drive."""
    events = [
        (History.of(connection, services.shard_count, command), report.happenings)
        for command, report in reports.items()
    ]
    progress = exact_json.dumps([_progress(report) for report in reports.values()]).decode()
    journals = [
        report.journal_json.encode() if report.ending and report.journal_json is not None else None
        for report in reports.values()
    ]
    rows = await add_events(connection, events, _SQL["and_note_progress"], progress, journals)
    queued = {row["execution_id"]: row["event_ids"] for row in rows}
    event_ids = [queued[command.execution_id] for command in reports]
    endings = [
        (history, report.ending, ids[-1])
        for report, (history, _), ids in zip(reports.values(), events, event_ids, strict=True)
        if report.ending is not None
    ]
    try:
        with translate_errors():
            runs = await end_executions(connection, endings)
    except Unstorable as error:
        [first, *others] = reports.values()
        at = ("batches",) if others else (*first.ending_at, "result_json")
        raise InvalidField(at, str(error)) from error
    return event_ids, runs


def _progress(report: _Report) -> dict[str, object]:
    steps = [event for event in report.happenings if event.step != WHOLE_PLAYBOOK]
    return {
        "execution_id": report.reporter.execution_id,
        "sequence": report.reporter.sequence,
        "has_started": any(event.name == wire.COMMAND_STARTED for event in report.happenings),
        "step": steps[-1].step if steps else None,
        "steps_done": list(dict.fromkeys(e.step for e in steps if e.name in _STEP_COMPLETED)),
    }


async def _why_no_command(connection: Connection, execution_id: int) -> Refusal:
    """Retention deletes a finished command before its execution."""
    if status := await connection.fetchval(_SQL["execution_status"], execution_id):
        return Conflict(RefusalCode.ALREADY_TERMINAL, f"the execution is {status} already")
    return NotFound(f"there is no execution with execution_id {execution_id}")


def _is_repeat(command: Command, report: _Report) -> bool:
    sequence = report.reporter.sequence
    seen = sequence is not None and sequence <= command.last_sequence
    return seen or (command.ended and report.ending is not None)


def _check_right_to_report(command: Command, report: _Report) -> None:
    """Anyone with the token may add to the log. Only the last claimant may end the execution.

    While there has been no claim, a caller that names none may end it too.
    """
    reporter = report.reporter
    if command.last_claimed_by(reporter.worker_id, reporter.claim_id):
        return
    as_claimant = reporter.claim_id is not None or reporter.sequence is not None
    if not as_claimant and report.ending is None:
        return
    if command.ended:
        raise Conflict(RefusalCode.ALREADY_TERMINAL, f"the execution is {command.status} already")
    if as_claimant or command.worker_id is not None:
        raise Conflict(RefusalCode.STALE_CLAIM, "the caller does not hold this execution's command")

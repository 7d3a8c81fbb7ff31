"""The commands that talk to a server. Each returns whether all went well."""

from collections.abc import Sequence
from pathlib import Path

from syspool._client import Client
from syspool._console import (
    answer,
    answer_json,
    answer_table,
    answer_verdict,
    note,
    refusal_as_verdict,
)
from syspool._discovery import find_server
from syspool._errors import ApiError, InputError, Unreachable
from syspool._files import beside, display_name, read_bytes
from syspool_protocol import exact_json, wire


def register(files: Sequence[Path]) -> bool:
    """A file that is refused does not hold back the others."""
    from syspool import _noetl
    from syspool_compiler import files_named

    all_registered = True
    with Client(find_server()) as client:
        is_noetl = client.is_noetl()
        for file in files:
            try:
                source = read_bytes(file)
                named = {name: beside(file)(name) for name in files_named(source)}
                if is_noetl:
                    entry = _noetl.register(client, file, named)
                else:
                    entry = client.register(source, display_name(file), named)
            except Unreachable:
                raise
            except (ApiError, InputError) as error:
                note(f"error: {file} was not registered: {error}")
                all_registered = False
                continue
            for warning in entry.warnings:
                note(warning)
            answer(f"{entry.path} version {entry.version}{'' if entry.changed else ' (unchanged)'}")
    return all_registered


def start(path: str, payload: bytes, *, as_json: bool) -> bool:
    with Client(find_server()) as client:
        started = client.execute(path, payload)
    if as_json:
        answer_json(wire.encode(started))
    else:
        answer(str(started.execution_id))
    return True


def execute(path: str, payload: bytes, *, as_json: bool) -> bool:
    with refusal_as_verdict(as_json=as_json), Client(find_server()) as client:
        verdict = client.wait(client.execute(path, payload).execution_id)
    answer_verdict(verdict, as_json=as_json)
    return verdict.error is None


def list_parked(*, as_json: bool) -> bool:
    with Client(find_server()) as client:
        rows = list(client.parked_rows())
    if as_json:
        answer_json(exact_json.dumps(rows))
    elif rows:
        answer_table(
            ["ROW", "EXECUTION", "EVENT", "ATTEMPTS", "SUBJECT", "ERROR"],
            [
                [r.outbox_id, r.execution_id, r.event_id, r.attempts, r.subject, r.last_error]
                for r in rows
            ],
        )
    else:
        note("no row is parked")
    return True


def retry_parked(outbox_ids: Sequence[int]) -> bool:
    wanted = sorted(set(outbox_ids))
    with Client(find_server()) as client:
        retried = client.retry(wanted)
    answer(f"retried {retried} of {len(wanted)}")
    if retried < len(wanted):
        note("error: only parked rows can be retried; `syspool outbox parked` lists them")
    return retried == len(wanted)


def list_set_aside(*, as_json: bool) -> bool:
    with Client(find_server()) as client:
        events = list(client.set_aside_events())
    if as_json:
        answer_json(exact_json.dumps(events))
    elif events:
        answer_table(
            ["ID", "SEQUENCE", "SUBJECT", "REASON"],
            [[e.set_aside_id, e.stream_seq, e.subject, e.reason] for e in events],
        )
    else:
        note("no event has been set aside")
    return True

"""`syspool execute`: start a registered playbook, and perhaps wait for it."""

from syspool._client import connect
from syspool._console import (
    answer,
    answer_json,
    answer_verdict,
    refusal_as_verdict,
)
from syspool_protocol import wire


def start(path: str, payload: bytes, *, as_json: bool) -> None:
    with connect() as client:
        started = client.execute(path, payload)
    if as_json:
        answer_json(wire.encode(started))
    else:
        answer(str(started.execution_id))


def execute(path: str, payload: bytes, *, as_json: bool) -> bool:
    """Return whether it completed."""
    with refusal_as_verdict(as_json=as_json), connect() as client:
        verdict = client.wait(client.execute(path, payload).execution_id)
    answer_verdict(verdict, as_json=as_json)
    return verdict.error is None

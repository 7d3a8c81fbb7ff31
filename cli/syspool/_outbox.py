"""What `syspool outbox` and `syspool events` do."""

from collections.abc import Iterator, Sequence

from syspool._client import Client, connect
from syspool._console import answer, answer_list, note
from syspool_protocol.outbox_wire import (
    ParkedRow,
    ParkedRows,
    Retried,
    RetryRequest,
    SetAsideEvent,
    SetAsideEvents,
)


def parked_rows(client: Client) -> Iterator[ParkedRow]:
    query = ""
    while page := client.get(f"/api/internal/outbox/parked{query}", ParkedRows).rows:
        yield from page
        query = f"?after={page[-1].outbox_id}"


def list_parked(*, as_json: bool) -> None:
    with connect() as client:
        rows = list(parked_rows(client))
    answer_list(
        rows,
        "ROW EXECUTION EVENT ATTEMPTS SUBJECT ERROR",
        lambda r: [r.outbox_id, r.execution_id, r.event_id, r.attempts, r.subject, r.last_error],
        if_none="no row is parked",
        as_json=as_json,
    )


def retry_parked(outbox_ids: Sequence[int]) -> bool:
    """Return whether all of them were parked."""
    wanted = sorted(set(outbox_ids))
    request = RetryRequest(outbox_ids=wanted)
    with connect() as client:
        retried = client.post("/api/internal/outbox/retry", request, Retried).retried
    answer(f"retried {retried} of {len(wanted)}")
    if retried < len(wanted):
        note("error: only parked rows can be retried; `syspool outbox parked` lists them")
    return retried == len(wanted)


def list_set_aside(*, as_json: bool) -> None:
    events: list[SetAsideEvent] = []
    query = ""
    with connect() as client:
        while page := client.get(f"/api/internal/events/set-aside{query}", SetAsideEvents).events:
            events += page
            query = f"?after={page[-1].set_aside_id}"
    answer_list(
        events,
        "ID SEQUENCE SUBJECT REASON",
        lambda e: [e.set_aside_id, e.stream_seq, e.subject, e.reason],
        if_none="no event has been set aside",
        as_json=as_json,
    )

"""`syspool status` on one screen. Whatever does not fit is counted, and `--json` has it all."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice

from syspool._client import connect
from syspool._console import answer, answer_json, answer_table
from syspool._outbox import parked_rows
from syspool_protocol import exact_json
from syspool_protocol.outbox_wire import ParkedRow
from syspool_protocol.status_wire import Status, WorkerStatus

_MOST_WORKERS = 8
_MOST_PLAYBOOKS = 12
_MOST_PARKED = 3
_ERROR_CHARACTERS = 68  # the rest of an 80-column line


def show_status(*, as_json: bool) -> None:
    with connect() as client:
        status = client.get("/api/status", Status)
        if as_json:
            answer_json(exact_json.dumps(status))
        else:
            _show(status, parked_rows(client))


def _show(status: Status, parked: Iterable[ParkedRow]) -> None:
    outbox, projection = status.outbox, status.projection
    answer(f"server      syspool {status.version}")
    answer(
        f"outbox      {outbox.pending} pending{_oldest(outbox.oldest_seconds)}, "
        f"{outbox.parked} parked, {outbox.published_total} published"
    )
    if projection is None:
        answer("projection  lag unknown, since the server cannot use NATS\n")
    else:
        answer(f"projection  lag {projection.lag}{_oldest(projection.oldest_seconds)}\n")
    answer_table(
        ["POOL", "WORKERS", "RUNNING", "WAITING", "OLDEST", "DEFERRED"],
        [
            [p.name, p.workers, p.running, p.waiting, age(p.oldest_seconds), p.deferred]
            for p in status.pools
        ],
    )
    workers = sorted(status.workers, key=lambda worker: not worker.online)
    _table(
        ["WORKER", "POOL", "STATE", "SEEN"],
        [
            [w.name, w.pool, "online" if w.online else "offline", f"{age(w.silent_seconds)} ago"]
            for w in workers[:_MOST_WORKERS]
        ],
        len(workers),
    )
    playbooks = _loaded_versions(status.workers)
    _table(["PLAYBOOK", "VERSION", "AS", "WORKERS"], playbooks[:_MOST_PLAYBOOKS], len(playbooks))
    _table(
        ["PARKED ROW", "ERROR"],
        [
            [row.outbox_id, _shortened(row.last_error or "-")]
            for row in islice(parked, _MOST_PARKED)
        ],
        outbox.parked,
        "syspool outbox parked",
    )


def age(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def _oldest(seconds: float | None) -> str:
    return "" if seconds is None else f" (oldest {age(seconds)})"


def _shortened(error: str) -> str:
    return error if len(error) <= _ERROR_CHARACTERS else f"{error[: _ERROR_CHARACTERS - 3]}..."


def _loaded_versions(workers: Iterable[WorkerStatus]) -> list[list[object]]:
    """Residents come first. A reload that only some workers have made shows as two rows."""
    holders: defaultdict[tuple[bool, str, int], int] = defaultdict(int)
    for worker in workers:
        for held in worker.playbooks if worker.online else ():
            holders[not held.resident, held.path, held.version] += 1
    return [
        [path, version, "cached" if is_cached else "resident", count]
        for (is_cached, path, version), count in sorted(holders.items())
    ]


def _table(
    heading: Sequence[str],
    rows: Sequence[Sequence[object]],
    total: int,
    command: str = "syspool status --json",
) -> None:
    if rows:
        answer("")
        answer_table(heading, rows)
        if total > len(rows):
            answer(f"and {total - len(rows)} more: {command}")

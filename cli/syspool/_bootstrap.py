"""What `syspool bootstrap status` shows."""

from datetime import UTC, datetime

from syspool._client import connect
from syspool._console import answer, answer_json, answer_table
from syspool_protocol import exact_json
from syspool_protocol.bootstrap_wire import BootstrapStatus


def show_status(*, as_json: bool) -> None:
    with connect() as client:
        found = client.get("/api/bootstrap/status", BootstrapStatus)
    if as_json:
        answer_json(exact_json.dumps(found))
    elif found.state == "unconfigured":
        answer("unconfigured: no worker has been started with --bootstrap FILE")
    else:
        _describe(found)


def _describe(found: BootstrapStatus) -> None:
    answer(f"state      {found.state}" + (f": {found.error}" if found.error else ""))
    answer(f"file       {found.file}")
    answer(
        f"last wake  {_when(found.last_wake_at)}"
        + (f", on {found.worker_id}" if found.worker_id else "")
    )
    answer(f"next wake  {_when(found.next_wake_at)}\n")
    rows = []
    for name, stored in found.initialisers.items():
        failure = found.errors.get(name)
        tries, error = (failure.attempts, failure.error) if failure else (None, None)
        rows.append([name, stored, found.wanted[name], tries, error])
    answer_table(["INITIALISER", "STORED", "WANTED", "FAILURES", "LAST ERROR"], rows)
    if found.file_error:
        answer(f"\nThe last edit was refused, and the file before it holds:\n{found.file_error}")


def _when(moment: datetime | None) -> str:
    if moment is None:
        return "-"
    seconds = round((moment - datetime.now(UTC)).total_seconds())
    distance = f"in {seconds} s" if seconds > 0 else f"{-seconds} s ago"
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC ({distance})"

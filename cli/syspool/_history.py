"""`syspool executions` and `syspool logs`."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from urllib.parse import urlencode

from syspool._client import Client, connect
from syspool._console import answer_json, answer_table, note
from syspool_protocol import exact_json, wire
from syspool_protocol.audit_wire import Executions, Log, LogEntry


def list_executions(wanted: Mapping[str, object], *, as_json: bool) -> None:
    with connect() as client:
        query = urlencode(wanted, errors="replace")
        found = client.get(f"/api/executions?{query}", Executions).executions
    if as_json:
        answer_json(exact_json.dumps([each.model_dump(exclude={"result"}) for each in found]))
    elif found:
        heading = ["ID", "PATH", "VERSION", "STATUS", "STARTED", "SECONDS", "TENANT", "BY"]
        answer_table(heading, [_row(execution) for execution in found])
    else:
        note("there is no such execution")


def _row(execution: wire.Execution) -> list[object]:
    return [
        execution.execution_id,
        execution.path,
        execution.version,
        execution.status,
        execution.start_time and _moment(execution.start_time),
        f"{execution.duration_seconds or 0:.3f}",
        execution.tenant,
        execution.started_by,
    ]


def show_log(execution_id: int, *, as_json: bool) -> None:
    with connect() as client:
        entries = list(_entries(client, execution_id))
    if as_json:
        answer_json(exact_json.dumps(entries))
    else:
        rows = [[_moment(e.created_at), e.event_type, e.step, _details(e)] for e in entries]
        answer_table(["TIME", "EVENT", "STEP", "DETAILS"], rows)


def _entries(client: Client, execution_id: int) -> Iterator[LogEntry]:
    after = 0
    while page := client.get(f"/api/executions/{execution_id}/log?after={after}", Log).entries:
        yield from page
        after = page[-1].event_id


def _details(entry: LogEntry) -> str:
    context = dict(entry.context) if isinstance(entry.context, dict) else {}
    context.pop("command_id", None)
    if entry.event_type == "command.claimed":
        context["worker"] = entry.worker_id
    texts = [context.pop("message", None), entry.error]
    facts = [f"{name}={value}" for name, value in context.items() if value is not None]
    return " ".join([*facts, *(str(text) for text in texts if text is not None)])


def _moment(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

"""`syspool dag status`, `cancel` and `retry`: a composition's run on a server."""

from syspool._client import connect
from syspool._console import (
    answer,
    answer_json,
    answer_table,
    answer_verdict,
    note,
    refusal_as_verdict,
)
from syspool_protocol import exact_json, wire
from syspool_protocol.dag_wire import RunTasks


def status(run_id: int, *, as_json: bool) -> None:
    with connect() as client:
        run = client.get(f"/api/executions/{run_id}/tasks", RunTasks)
    if as_json:
        answer_json(exact_json.dumps(run))
        return
    answer_table(
        ["TASK", "STATUS", "TRIES", "ITEMS", "EXECUTION", "ERROR"],
        [[t.name, t.status, t.attempts, t.items, t.execution_id, t.error] for t in run.tasks],
    )
    retry = f", a retry of {run.retry_of}" if run.retry_of else ""
    note(f"{run.status} after {run.drives:,} drives{retry}")
    if run.stalled:
        note(f"warning: {run.stalled}")


def cancel(run_id: int) -> bool:
    """Return whether it was still running."""
    with connect() as client:
        route = f"/api/executions/{run_id}/cancel"
        cancelled = client.post(route, wire.Message(), wire.Cancelled).cancelled_executions
    for execution_id in cancelled:
        answer(f"cancelled {execution_id}")
    if not cancelled:
        note(f"error: {run_id} has ended already")
    return bool(cancelled)


def retry(run_id: int, *, wait: bool, as_json: bool) -> bool:
    """Return whether the new run started, or with `wait` whether it completed."""
    with refusal_as_verdict(as_json=as_json and wait), connect() as client:
        route = f"/api/executions/{run_id}/retry"
        started = client.post(route, wire.Message(), wire.ExecutionStarted)
        verdict = client.wait(started.execution_id) if wait else None
    if verdict is not None:
        answer_verdict(verdict, as_json=as_json)
    elif as_json:
        answer_json(wire.encode(started))
    else:
        answer(str(started.execution_id))
    return verdict is None or verdict.error is None

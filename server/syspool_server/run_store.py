"""Where runs meet ordinary executions: a run's first rows, and the end of one of its calls.

These functions join the caller's transaction.
"""

from dataclasses import dataclass
from typing import cast

from syspool_protocol import dag_plan, dag_wire, wire
from syspool_protocol.errors import InvalidModule
from syspool_server.database import Connection, load_queries
from syspool_server.errors import NotFound

_SQL = load_queries("runs")

_CALL_PREFIX = "dag."  # of a command's `tool_kind`; the rest is the call's part


@dataclass(frozen=True)
class Run:
    """A row of `noetl.run`, which the caller has locked."""

    run_id: int
    catalog_id: int
    tenant: str | None
    started_by: str
    pool: str
    version: int = 0
    retry_of: int | None = None


def drive_notification(run_id: int) -> wire.Notification:
    """It names no command: there is nothing to claim, and nothing is left behind."""
    return wire.Notification(
        execution_id=run_id, event_id=0, command_id=0, step=dag_wire.DRIVE_STEP
    )


def tool_kind_of(part: dag_plan.Part) -> str:
    return _CALL_PREFIX + part


async def create_run(
    connection: Connection, run: Run, payload_json: str, parent_execution_id: int | None
) -> None:
    try:
        plan = dag_plan.plan_json(await connection.fetchval(_SQL["module"], run.catalog_id))
    except InvalidModule as error:
        raise NotFound(f"{error}; register the composition again") from error
    await connection.execute(
        _SQL["create"],
        run.run_id,
        run.catalog_id,
        parent_execution_id,
        payload_json,
        run.tenant,
        run.started_by,
        run.pool,
        plan.decode(),
        dag_wire.FIRST_SIGNAL,
    )


async def end_call(
    connection: Connection,
    execution_id: int,
    tool_kind: str,
    result_json: str | None,
    error: str | None,
) -> int | None:
    """If the execution was a call, leave its run a signal, and return the run's id."""
    if not tool_kind.startswith(_CALL_PREFIX):
        return None
    part = cast(dag_plan.Part, tool_kind.removeprefix(_CALL_PREFIX))
    answer = dag_wire.Answer.read(part, result_json or "null")
    error = error and error[: dag_wire.ERROR_CHARACTERS]
    return cast(
        int | None, await connection.fetchval(_SQL["end_call"], execution_id, error, *answer)
    )

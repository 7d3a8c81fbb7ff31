"""`syspool executions`, `logs` and `replay`: what has run, and how it went."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import AsJson, ExecutionId, examples, exit_with

commands = typer.Typer()


class Status(StrEnum):
    RUNNING = "RUNNING"
    COMPLETED = "COMPLETED"
    FAILED = "FAILED"
    CANCELLED = "CANCELLED"


@commands.command(epilog=examples("executions --path shop/restock --status failed"))
def executions(
    path: Annotated[str | None, typer.Option(help="Only those of this playbook.")] = None,
    status: Annotated[Status | None, typer.Option(case_sensitive=False)] = None,
    tenant: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    before: Annotated[
        int | None, typer.Option(metavar="ID", min=0, help="Only those older than this one.")
    ] = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, max=1000)] = 50,
    as_json: AsJson = False,
) -> None:
    """List executions, newest first."""
    from syspool import _history

    wanted = {"path": path, "status": status, "tenant": tenant, "before": before, "limit": limit}
    _history.list_executions({k: v for k, v in wanted.items() if v is not None}, as_json=as_json)


@commands.command(epilog=examples("logs 790412345678901248"))
def logs(execution_id: ExecutionId, as_json: AsJson = False) -> None:
    """Show an execution's events: who started it, its steps, prints and denials."""
    from syspool import _history

    _history.show_log(execution_id, as_json=as_json)


@commands.command(
    epilog=examples("replay 790412345678901248", "replay 790412345678901248 --against restock.yaml")
)
def replay(
    execution_id: ExecutionId,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="An edited playbook to try instead."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run an execution again on its journal, with no I/O. Exit 0 if it goes the same way."""
    from syspool import _replay

    exit_with(_replay.replay(execution_id, against, as_json=as_json))

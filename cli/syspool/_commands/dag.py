"""`syspool dag`: compositions, and their runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import (
    AllowHttp,
    AsJson,
    ExecutionId,
    Payload,
    PolicyFile,
    Wait,
    examples,
    exit_with,
    group,
    json_object,
)

dag = group("Check, draw and run compositions, and manage their runs.")

File = Annotated[Path, typer.Argument(metavar="FILE", help="A composition.", readable=False)]


class Format(StrEnum):
    DOT = "dot"
    MERMAID = "mermaid"
    JSON = "json"


@dag.command(epilog=examples("dag validate cluster.yaml"))
def validate(file: File) -> None:
    """Report a composition's faults, or print CROSS_REF_OK."""
    from syspool import _dag_files

    _dag_files.validate(file)


@dag.command(epilog=examples("dag show cluster.yaml"))
def show(file: File) -> None:
    """Draw a composition's plan."""
    from syspool import _dag_files

    _dag_files.draw(file, "text")


@dag.command(epilog=examples("dag export cluster.yaml --format mermaid"))
def export(
    file: File,
    format_: Annotated[Format, typer.Option("--format", help="The format.")] = Format.DOT,
) -> None:
    """Print a composition's graph for Graphviz, for Mermaid or as JSON."""
    from syspool import _dag_files

    _dag_files.draw(file, format_)


@dag.command(epilog=examples("dag run cluster.yaml --allow-http http://127.0.0.1:9000"))
def run(
    file: File,
    payload: Payload = "{}",
    allow_http: AllowHttp = None,
    policy: PolicyFile = None,
    as_json: AsJson = False,
) -> None:
    """Compile and run a composition, with no server."""
    from syspool import _solo

    exit_with(_solo.run(file, json_object(payload), allow_http or [], policy, as_json=as_json))


@dag.command(epilog=examples("dag status 790412345678901248"))
def status(run_id: ExecutionId, as_json: AsJson = False) -> None:
    """List the tasks of a run on the server."""
    from syspool import _dag_runs

    _dag_runs.status(run_id, as_json=as_json)


@dag.command(epilog=examples("dag cancel 790412345678901248"))
def cancel(run_id: ExecutionId) -> None:
    """Cancel a run, and its tasks that are under way."""
    from syspool import _dag_runs

    exit_with(_dag_runs.cancel(run_id))


@dag.command(epilog=examples("dag retry 790412345678901248 --wait"))
def retry(run_id: ExecutionId, wait: Wait = False, as_json: AsJson = False) -> None:
    """Run a failed or cancelled run again, from where it stopped."""
    from syspool import _dag_runs

    exit_with(_dag_runs.retry(run_id, wait=wait, as_json=as_json))

"""The `syspool` command: its arguments and exit status. `docs/cli.md` is the manual.

Each command imports what it needs when it runs. That keeps `--help` quick, and keeps the server
and its database driver out of a worker's process.
"""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from syspool._commands import (
    bootstrap,
    catalog,
    config,
    dag,
    flow,
    history,
    keda,
    outbox,
    status,
    token,
    upkeep,
)
from syspool._commands.common import (
    AllowHttp,
    AsJson,
    BootstrapPath,
    File,
    Files,
    Payload,
    PolicyFile,
    exit_with,
    group,
    json_object,
)
from syspool._console import answer, note_error
from syspool._errors import UsageError
from syspool_protocol.errors import SyspoolError

app = group("Run YAML playbooks as sandboxed WebAssembly, on a pool of workers.")
app.add_typer(bootstrap.app, name="bootstrap")
app.add_typer(config.app, name="config")
app.add_typer(history.commands)
app.add_typer(catalog.catalog, name="catalog")
app.add_typer(dag.dag, name="dag")
app.add_typer(flow.flow, name="flow")
app.add_typer(keda.keda, name="keda")
app.add_typer(outbox.outbox, name="outbox")
app.add_typer(outbox.events, name="events")
app.add_typer(token.token, name="token")
app.command()(status.status)
app.command()(status.doctor)
app.command()(upkeep.schedules)
app.command()(upkeep.incidents)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        answer(f"syspool {version('syspool')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def demo(as_json: AsJson = False) -> None:
    """Show the main job on a throw-away stack, and check it."""
    from syspool import _demo

    exit_with(_demo.demo(as_json=as_json))


@app.command()
def up(
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="Where data, secrets and logs are kept.")
    ] = Path(".syspool"),
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The server's; 0 picks a free one.")
    ] = 8082,
    workers: Annotated[
        int, typer.Option(metavar="N", min=0, help="System workers. A shared one joins, unless 0.")
    ] = 1,
    policy: PolicyFile = None,
    bootstrap: BootstrapPath = None,
) -> None:
    """Run Postgres, NATS, the server and workers on this machine."""
    from syspool import _up

    if bootstrap is not None and not workers:
        raise UsageError("--bootstrap needs a system worker, so --workers cannot be 0")
    _up.up(data, port=port, workers=workers, policy=policy, bootstrap=bootstrap)


@app.command()
def server(
    host: Annotated[str | None, typer.Option(help="The address to listen on.")] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=65535, help="0 picks a free one.")
    ] = None,
) -> None:
    """Run the control plane, configured by the environment."""
    from syspool_server import ServerSettings, serve

    serve(ServerSettings.from_env(**_given(host=host, port=port)))


@app.command()
def worker(
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool to serve, such as shared.")
    ] = None,
    resident: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A playbook to keep running, or `none`. Repeatable."),
    ] = None,
    policy: PolicyFile = None,
    bootstrap: BootstrapPath = None,
) -> None:
    """Run a worker, configured by the environment."""
    import syspool_worker
    from syspool_worker import WorkerSettings, run_worker

    file = None if bootstrap is None else syspool_worker.BootstrapFile(bootstrap)
    settings = WorkerSettings.from_env(**_given(pool=pool, residents=resident, policy=policy))
    run_worker(settings, file)


@app.command()
def check(files: Files, policy: PolicyFile = None) -> None:
    """Report the errors and warnings in playbooks, and what a policy would deny them."""
    from syspool import _checking

    exit_with(_checking.check(files, policy))


@app.command("compile")
def compile_(
    file: File,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.wasm", help="The file to write.")
    ],
) -> None:
    """Compile a playbook to a WebAssembly module."""
    from syspool import _compiling

    _compiling.compile_to(file, output)


@app.command()
def run(
    file: File,
    payload: Payload = "{}",
    allow_http: AllowHttp = None,
    policy: PolicyFile = None,
    as_json: AsJson = False,
) -> None:
    """Compile and run one playbook, with no server."""
    from syspool import _run

    exit_with(_run.run(file, json_object(payload), allow_http or [], policy, as_json=as_json))


@app.command()
def register(files: Files) -> None:
    """Add playbooks to the catalog, or new versions of them."""
    from syspool import _remote

    exit_with(_remote.register(files))


@app.command()
def execute(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A path in the catalog.")],
    payload: Payload = "{}",
    wait: Annotated[bool, typer.Option("--wait", help="Answer with the result.")] = False,
    as_json: AsJson = False,
) -> None:
    """Start a registered playbook on its pool."""
    from syspool import _remote

    command = _remote.execute if wait else _remote.start
    exit_with(command(path, json_object(payload), as_json=as_json))


def _given(**flags: object) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # JSON is UTF-8 whatever the locale, and a file's name may be no text at all.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        app(prog_name="syspool")
    except (SyspoolError, OSError) as error:  # a full disk is no more a bug than a typo is
        note_error(error)
        sys.exit(2 if isinstance(error, UsageError) else 1)


if __name__ == "__main__":
    main()

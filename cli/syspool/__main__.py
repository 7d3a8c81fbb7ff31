"""The `syspool` command: its arguments and exit status. `docs/cli.md` is the manual.

Each command imports what it needs when it runs. That keeps `--help` quick, and keeps the server
and its database driver out of a worker's process.
"""

import io
import os
import sys
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from syspool._console import answer, note_error
from syspool._errors import UsageError
from syspool_protocol.errors import SyspoolError


def _group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


app = _group("Run YAML playbooks as sandboxed WebAssembly, on a pool of workers.")
outbox = _group("See and retry outbox rows that could not be published.")
events = _group("See events that could not be projected.")
app.add_typer(outbox, name="outbox")
app.add_typer(events, name="events")

# A file that cannot be read is a failure with its reason, not wrong usage.
File = Annotated[Path, typer.Argument(metavar="FILE", help="A playbook.", readable=False)]
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Playbooks.", readable=False)]
Payload = Annotated[
    str, typer.Option(metavar="JSON", help="An object whose keys replace the workload's.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Answer in JSON.")]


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

    _exit(_demo.demo(as_json=as_json))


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
) -> None:
    """Run Postgres, NATS, the server and workers on this machine."""
    from syspool import _up

    _up.up(data, port=port, workers=workers)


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
        str | None, typer.Option(metavar="NAME", help="The pool to serve: system or shared.")
    ] = None,
    resident: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A playbook to keep running, or `none`. Repeatable."),
    ] = None,
) -> None:
    """Run a worker, configured by the environment."""
    from syspool_worker import WorkerSettings, run_worker

    run_worker(WorkerSettings.from_env(**_given(pool=pool, residents=resident)))


@app.command()
def check(files: Files) -> None:
    """Report the errors and warnings in playbooks."""
    from syspool import _compiling

    _exit(_compiling.check(files))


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
    allow_http: Annotated[
        list[str] | None,
        typer.Option(metavar="ORIGIN", help="Allow requests to scheme://host:port. Repeatable."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compile and run one playbook, with no server."""
    from syspool import _run

    _exit(_run.run(file, _json_object(payload), allow_http or [], as_json=as_json))


@app.command()
def register(files: Files) -> None:
    """Add playbooks to the catalog, or new versions of them."""
    from syspool import _remote

    _exit(_remote.register(files))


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
    _exit(command(path, _json_object(payload), as_json=as_json))


@outbox.command()
def parked(as_json: AsJson = False) -> None:
    """List the parked rows, each with its error."""
    from syspool import _remote

    _exit(_remote.list_parked(as_json=as_json))


@outbox.command()
def retry(
    rows: Annotated[
        list[int], typer.Argument(metavar="ROW...", min=0, max=2**63 - 1, help="Outbox ids.")
    ],
) -> None:
    """Make parked rows pending again."""
    from syspool import _remote

    _exit(_remote.retry_parked(rows))


@events.command()
def set_aside(as_json: AsJson = False) -> None:
    """List the messages that the projector set aside, each with the reason."""
    from syspool import _remote

    _exit(_remote.list_set_aside(as_json=as_json))


def _json_object(payload: str) -> bytes:
    """Check the payload, and keep its text."""
    from syspool_protocol import exact_json

    text = os.fsencode(payload).removeprefix(b"\xef\xbb\xbf")
    try:
        is_object = isinstance(exact_json.loads(text), dict)
    except exact_json.MalformedJson as error:
        raise UsageError(f"--payload: {error}") from error
    if not is_object:
        raise UsageError("--payload must be a JSON object")
    return text


def _given(**flags: object) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _exit(succeeded: bool) -> NoReturn:
    raise typer.Exit(0 if succeeded else 1)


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

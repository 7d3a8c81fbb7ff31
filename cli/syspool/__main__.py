"""The `syspool` command: its entry point and exit status. `docs/cli.md` is the manual."""

import io
import sys
from typing import Annotated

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
    playbooks,
    processes,
    status,
    token,
    upkeep,
)
from syspool._commands.common import examples, group
from syspool._console import answer, note_error
from syspool._errors import UsageError
from syspool._quick_start import start_quickly
from syspool_protocol.errors import SyspoolError

app = group(
    "Run YAML playbooks as sandboxed WebAssembly, on a pool of workers.",
    examples("init", "run restock.yaml", "up", "register --watch .", "execute shop/restock --wait"),
    is_root=True,
)
for module in (playbooks, history, processes, status, upkeep):
    app.add_typer(module.commands)
app.add_typer(catalog.catalog, name="catalog")
app.add_typer(token.token, name="token")
app.add_typer(outbox.outbox, name="outbox")
app.add_typer(outbox.events, name="events")
app.add_typer(bootstrap.bootstrap, name="bootstrap")
app.add_typer(config.config, name="config")
app.add_typer(flow.flow, name="flow")
app.add_typer(dag.dag, name="dag")
app.add_typer(keda.keda, name="keda")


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


def main() -> None:
    start_quickly()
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

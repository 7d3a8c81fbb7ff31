"""`syspool config`: read and write the config store."""

from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import AsJson, Workspace, examples, group
from syspool._errors import UsageError

config = group("Read and write the config store.")

Type = Annotated[str | None, typer.Argument(metavar="TYPE")]
Key = Annotated[str | None, typer.Argument(metavar="KEY")]


@config.command(
    epilog=examples(
        "config get --workspace default --json", "config get prompt greeting --workspace default"
    )
)
def get(workspace: Workspace, type_: Type = None, key: Key = None, as_json: AsJson = False) -> None:
    """Show a workspace, one type of it, or one value."""
    from syspool import _config

    _config.get(workspace, type_, key, as_json=as_json)


@config.command(
    epilog=examples(
        "config put prompt greeting Hello --workspace default",
        "config put --file seed.json --workspace default --no-overwrite",
    )
)
def put(
    workspace: Workspace,
    type_: Type = None,
    key: Key = None,
    value: Annotated[
        str | None, typer.Argument(metavar="VALUE", help="JSON, or plain text.")
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option(
            "--file", metavar="FILE", help="{type: {key: value}}, in YAML or JSON.", readable=False
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option(help="Replace the keys that exist.")] = True,
) -> None:
    """Write one value, or all those in a file."""
    from syspool import _config

    if file is not None and type_ is None:
        values = _config.values_in(file)
    elif file is None and type_ is not None and key is not None and value is not None:
        values = {type_: {key: _config.value_of(value)}}
    else:
        raise UsageError("give either TYPE KEY VALUE or --file FILE")
    _config.put(workspace, values, overwrite=overwrite)


@config.command(epilog=examples("config delete prompt greeting --workspace default"))
def delete(
    workspace: Workspace,
    type_: Annotated[str, typer.Argument(metavar="TYPE")],
    keys: Annotated[list[str], typer.Argument(metavar="KEY...")],
) -> None:
    """Delete keys of one type. One that is absent is no error."""
    from syspool import _config

    _config.delete(workspace, type_, keys)

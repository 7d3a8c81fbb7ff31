"""`syspool config`: read and write the config store."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from syspool._commands.common import AsJson, group
from syspool._console import answer, answer_json, answer_table, note
from syspool._errors import ApiError, UsageError

if TYPE_CHECKING:
    from syspool_protocol.config_wire import ConfigQuery, ConfigWritten
    from syspool_protocol.wire import Message

M = TypeVar("M", bound="Message")

app = group("Read and write the config store.")

Workspace = Annotated[str, typer.Option(metavar="W", help="The workspace.")]
Type = Annotated[str | None, typer.Argument(metavar="TYPE")]
Key = Annotated[str | None, typer.Argument(metavar="KEY")]


@app.command()
def get(workspace: Workspace, type_: Type = None, key: Key = None, as_json: AsJson = False) -> None:
    """Show a workspace, one type of it, or one value."""
    from syspool_protocol import exact_json
    from syspool_protocol.config_wire import ConfigQuery

    values = _read(_request(ConfigQuery, workspace=workspace, type=type_, key=key))
    if key is not None and not values:
        raise ApiError(f"the workspace '{workspace}' has no {type_} '{key}'")
    if as_json:
        answer_json(exact_json.dumps(values))
    elif type_ is not None and key is not None:
        answer_json(exact_json.dumps(values[type_][key]))
    elif values:
        rows = [
            [each_type, each_key, exact_json.dumps(value).decode()]
            for each_type, keys in values.items()
            for each_key, value in keys.items()
        ]
        answer_table(["TYPE", "KEY", "VALUE"], rows)
    else:
        note(f"the workspace '{workspace}' has no {type_ or 'config'}")


@app.command()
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
    from syspool_protocol.config_wire import ConfigPut

    if file is not None and type_ is None:
        values = _load(file)
    elif file is None and type_ is not None and key is not None and value is not None:
        values = {type_: {key: _value(value)}}
    else:
        raise UsageError("give either TYPE KEY VALUE or --file FILE")
    request = _request(ConfigPut, workspace=workspace, values=values, overwrite=overwrite)
    written = _write("put", request)
    answer(f"changed {written.changed} of {sum(map(len, values.values()))}")


@app.command()
def delete(
    workspace: Workspace,
    type_: Annotated[str, typer.Argument(metavar="TYPE")],
    keys: Annotated[list[str], typer.Argument(metavar="KEY...")],
) -> None:
    """Delete keys of one type. One that is absent is no error."""
    from syspool_protocol.config_wire import ConfigDelete

    written = _write("delete", _request(ConfigDelete, workspace=workspace, type=type_, keys=keys))
    answer(f"deleted {written.changed} of {len(set(keys))}")


def _read(query: "ConfigQuery") -> dict[str, dict[str, Any]]:
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol.config_wire import ConfigPage

    values: dict[str, dict[str, Any]] = {}
    with Client(find_server()) as client:
        while True:
            page = client.post("/api/config/get", query, ConfigPage)
            for entry in page.entries:
                values.setdefault(entry.type, {})[entry.key] = entry.value
            if page.next is None:
                return values
            query = query.model_copy(update={"after": page.next})


def _write(operation: str, request: "Message") -> "ConfigWritten":
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol.config_wire import ConfigWritten

    with Client(find_server()) as client:
        return client.post(f"/api/config/{operation}", request, ConfigWritten)


def _request(model: type[M], **fields: object) -> M:
    from pydantic import ValidationError

    try:
        return model.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        where = " ".join(str(part) for part in fault["loc"] if part not in ("values", "[key]"))
        raise ApiError(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from error


def _value(text: str) -> object:
    """What starts as JSON does must be JSON, so that a slip is not stored as text."""
    from syspool_protocol import exact_json

    raw = os.fsencode(text)
    try:
        return exact_json.loads(raw)
    except exact_json.MalformedJson as error:
        if text.lstrip().startswith(("{", "[", '"')) or raw.decode(errors="replace") != text:
            raise UsageError(f"VALUE: {error}") from error
        return text


def _load(file: Path) -> dict[str, dict[str, Any]]:
    from syspool._files import display_name, read_bytes
    from syspool_compiler import read_model
    from syspool_protocol.config_wire import ConfigFile

    return read_model(read_bytes(file), display_name(file), ConfigFile).root

"""What `syspool config` does."""

import os
from pathlib import Path
from typing import Any

from syspool._client import checked, connect
from syspool._console import answer, answer_json, answer_table, note
from syspool._errors import ApiError, UsageError
from syspool._files import display_name, read_bytes
from syspool_protocol import exact_json
from syspool_protocol.config_wire import (
    ConfigDelete,
    ConfigFile,
    ConfigPage,
    ConfigPut,
    ConfigQuery,
    ConfigWritten,
)

Values = dict[str, dict[str, Any]]  # by type, then by key


def get(workspace: str, type_: str | None, key: str | None, *, as_json: bool) -> None:
    values = _read(checked(ConfigQuery, workspace=workspace, type=type_, key=key))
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


def put(workspace: str, values: Values, *, overwrite: bool) -> None:
    request = checked(ConfigPut, workspace=workspace, values=values, overwrite=overwrite)
    with connect() as client:
        written = client.post("/api/config/put", request, ConfigWritten)
    answer(f"changed {written.changed} of {sum(map(len, values.values()))}")


def delete(workspace: str, type_: str, keys: list[str]) -> None:
    request = checked(ConfigDelete, workspace=workspace, type=type_, keys=keys)
    with connect() as client:
        written = client.post("/api/config/delete", request, ConfigWritten)
    answer(f"deleted {written.changed} of {len(set(keys))}")


def value_of(text: str) -> object:
    """What starts as JSON does must be JSON, so that a slip is not stored as text."""
    raw = os.fsencode(text)
    try:
        return exact_json.loads(raw)
    except exact_json.MalformedJson as error:
        if text.lstrip().startswith(("{", "[", '"')) or raw.decode(errors="replace") != text:
            raise UsageError(f"VALUE: {error}") from error
        return text


def values_in(file: Path) -> Values:
    from syspool_compiler import read_model

    return read_model(read_bytes(file), display_name(file), ConfigFile).root


def _read(query: ConfigQuery) -> Values:
    values: Values = {}
    with connect() as client:
        while True:
            page = client.post("/api/config/get", query, ConfigPage)
            for entry in page.entries:
                values.setdefault(entry.type, {})[entry.key] = entry.value
            if page.next is None:
                return values
            query = query.model_copy(update={"after": page.next})

"""What the `syspool catalog` commands do."""

import difflib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from syspool._client import Client, checked, connect
from syspool._console import answer, answer_json, answer_list, note
from syspool._errors import InputError, UsageError
from syspool._files import display_name, read_bytes
from syspool_protocol import exact_json, wire
from syspool_protocol.catalog_wire import RollbackRequest, RolledBack, Versions, VersionSummary


def list_versions(path: str | None, *, latest: bool, as_json: bool) -> None:
    query: dict[str, Any] = {"latest": latest}
    if path is not None:
        query["path"] = checked(wire.EntryRequest, path=path).path
    with connect() as client:
        versions = sorted(_versions(client, query), key=lambda each: (each.path, each.version))
    if path is not None and not versions:
        raise InputError(f"the catalog has no entry with path '{path}'")
    heading = "PATH VERSION KIND DIGEST REGISTERED NOTE"
    answer_list(versions, heading, _row, if_none="nothing is registered", as_json=as_json)


def show(path: str, version: int | None, *, as_json: bool) -> None:
    with connect() as client:
        entry = _fetch(client, path, version)
    if as_json:
        answer_json(wire.encode(entry))
    elif sys.stdout.isatty():
        answer("\n".join((entry.content or "").splitlines()))
    else:  # exactly, so that registering it again changes nothing
        print(entry.content or "", end="", flush=True)


def diff(path: str, old: int | None, new: int | None, file: Path | None, *, as_json: bool) -> None:
    if file is not None and new is not None:
        raise UsageError("give NEW or --file, not both")
    with connect() as client:
        after = _fetch(client, path, new if file is None else old)
        if file is None and old is None and after.version == 1:
            raise InputError(f"{path} has only one version")
        before = after if file else _fetch(client, path, old or after.version - 1)
    if file is None:
        name, text = f"{path}@{after.version}", after.content or ""
    else:
        name, source = display_name(file), read_bytes(file)
        text = source.decode(json.detect_encoding(source), "replace")  # YAML has JSON's encodings
    old_name = f"{path}@{before.version}"
    changes = "".join(
        f"{line}\n"
        for line in difflib.unified_diff(
            (before.content or "").splitlines(), text.splitlines(), old_name, name, lineterm=""
        )
    )
    if as_json:
        answer_json(exact_json.dumps({"old": old_name, "new": name, "diff": changes}))
    elif changes:
        answer(changes.removesuffix("\n"))
    elif before.digest != after.digest:
        note("the lines of the sources are the same, but the modules differ")
    else:
        note("there is no difference")


def roll_back(path: str, version: int | None, *, as_json: bool) -> None:
    request = checked(RollbackRequest, path=path, version=version)
    with connect() as client:
        done = client.post("/api/catalog/rollback", request, RolledBack)
    for warning in done.warnings:
        note(warning)
    if as_json:
        answer_json(wire.encode(done))
    else:
        how = f"a copy of version {done.restored_from}" if done.changed else "unchanged"
        answer(f"{done.path} version {done.version} ({how})")


def remove(path: str, *, as_json: bool) -> None:
    request = checked(wire.RemoveRequest, path=path)
    with connect() as client:
        removed = client.post("/api/catalog/remove", request, wire.Removed)
    if as_json:
        answer_json(wire.encode(removed))
    else:
        answer(f"removed {removed.path}")


def _fetch(client: Client, path: str, version: int | None) -> wire.CatalogEntry:
    request = checked(wire.EntryRequest, path=path, version=version)
    return client.post("/api/catalog/resource", request, wire.CatalogEntry)


def _versions(client: Client, query: dict[str, Any]) -> Iterator[VersionSummary]:
    while page := client.get(f"/api/catalog/versions?{urlencode(query)}", Versions).versions:
        yield from page
        query = {**query, "after": page[-1].catalog_id}


def _row(entry: VersionSummary) -> list[object]:
    notes = ["shipped"] if entry.shipped else []
    if entry.restored_from is not None:
        notes.append(f"copy of version {entry.restored_from}")
    if entry.overrides is not None:
        notes.append(f"overrides {entry.overrides}")
    digest, remarks = entry.digest and entry.digest[:12], ", ".join(notes) or None
    return [entry.path, entry.version, entry.kind, digest, entry.created_at, remarks]

"""`syspool register`: send playbooks to the catalog."""

from collections.abc import Sequence
from pathlib import Path

from syspool._client import connect
from syspool._console import answer, note
from syspool._errors import ApiError, InputError, Unreachable
from syspool._files import beside, display_name, read_bytes


def register(files: Sequence[Path]) -> bool:
    """A file that is refused does not hold back the others."""
    from syspool import _noetl
    from syspool_compiler import files_named

    all_registered = True
    with connect() as client:
        is_noetl = client.is_noetl()
        for file in files:
            try:
                source = read_bytes(file)
                named = {name: beside(file)(name) for name in files_named(source)}
                if is_noetl:
                    entry = _noetl.register(client, file, named)
                else:
                    entry = client.register(source, display_name(file), named)
            except Unreachable:
                raise
            except (ApiError, InputError) as error:
                note(f"error: {file} was not registered: {error}")
                all_registered = False
                continue
            for warning in entry.warnings:
                note(warning)
            answer(f"{entry.path} version {entry.version}{'' if entry.changed else ' (unchanged)'}")
    return all_registered

"""`syspool register`: send playbooks to the catalog."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from syspool import _noetl
from syspool._client import Client, connect
from syspool._console import answer, note
from syspool._errors import ApiError, InputError, Unreachable, WrongToken
from syspool._files import beside, display_name, read_bytes
from syspool._playbook_files import looks_like_a_playbook, yaml_files_in
from syspool_compiler import files_named


@dataclass(frozen=True)
class Candidate:
    file: Path
    named_by_user: bool  # else it was found in a folder, and may be any YAML


def candidates(paths: Sequence[Path]) -> Iterator[Candidate]:
    for path in paths:
        if path.is_dir():
            yield from (Candidate(file, named_by_user=False) for file in yaml_files_in(path))
        else:
            yield Candidate(path, named_by_user=True)


class Registrar:
    """A file that is refused is reported, and does not hold back the others."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._is_noetl = client.is_noetl()
        self.registered = 0
        self.refused = 0
        self.files_beside: dict[Path, list[Path]] = {}  # those that each playbook names

    def register(self, candidate: Candidate) -> None:
        try:
            source = read_bytes(candidate.file)
            if candidate.named_by_user or looks_like_a_playbook(source):
                self._send(candidate.file, source)
                self.registered += 1
        except (Unreachable, WrongToken):
            raise
        except (ApiError, InputError) as error:
            note(f"error: {candidate.file} was not registered: {error}")
            self.refused += 1

    def _send(self, file: Path, source: bytes) -> None:
        names = files_named(source)
        self.files_beside[file] = [file.parent / name for name in names]
        named = {name: beside(file)(name) for name in names}
        if self._is_noetl:
            entry = _noetl.register(self._client, file, named)
        else:
            entry = self._client.register(source, display_name(file), named)
        for warning in entry.warnings:
            note(warning)
        answer(f"{entry.path} version {entry.version}{'' if entry.changed else ' (unchanged)'}")


def register(paths: Sequence[Path]) -> bool:
    """Return whether all were registered."""
    with connect() as client:
        registrar = Registrar(client)
        for candidate in candidates(paths):
            registrar.register(candidate)
    if not (registrar.registered or registrar.refused):
        raise InputError(f"found no playbook in {', '.join(map(str, paths))}")
    return not registrar.refused

"""What stands in for the catalog under `syspool run`: the YAML files near the one being run."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from syspool._compiling import compile_file
from syspool._console import note
from syspool._errors import InputError
from syspool._files import beside, display_name, read_bytes
from syspool_compiler import CompiledPlaybook, CompileError, compile_playbook

_SUFFIXES = (".yaml", ".yml")
_MAX_DEPTH = 4
_MAX_FOLDERS = 2000  # the playbook may well lie in a home folder


class Neighbours:
    """Finds a sub-playbook by its file's relative path, or else by its `metadata.path`."""

    def __init__(self, file: Path, playbook: CompiledPlaybook) -> None:
        self._folder = file.absolute().parent
        self._root = _catalog_root(self._folder, playbook.manifest.path)
        self._playbook = playbook

    def find(self, path: str) -> CompiledPlaybook:
        if path == self._playbook.manifest.path:
            return self._playbook
        try:
            return compile_file(self._named_file(path) or self._file_declaring(path))
        except CompileError as error:
            # For the user's eyes only: the calling playbook could read a file through them.
            note(str(error))
            raise InputError(f"the playbook `{path}` does not compile") from error

    def _named_file(self, path: str) -> Path | None:
        if PurePosixPath(path).is_absolute():
            return None
        names = [path] if path.endswith(_SUFFIXES) else [path + suffix for suffix in _SUFFIXES]
        files = (folder / name for folder in (self._folder, self._root) for name in names)
        # Unlike Path.is_file(), this does not raise for a name that is too long.
        return next((file for file in files if os.path.isfile(file)), None)  # noqa: PTH113

    def _file_declaring(self, path: str) -> Path:
        """The nearest such file. Failing that, a broken one that may be it, for its diagnostics."""
        broken: list[Path] = []
        for files in itertools.islice(
            _yaml_files_by_folder(self._folder, self._root), _MAX_FOLDERS
        ):
            matches = []
            for file in files:
                try:
                    if _declares(file, path):
                        matches.append(file)
                except CompileError:
                    broken.append(file)
            if len(matches) > 1:
                raise InputError(f"both {matches[0]} and {matches[1]} have the path `{path}`")
            if matches:
                return matches[0]
        if broken:
            return broken[0]
        raise InputError(f"no playbook in or under {self._root} has the path `{path}`")


def _catalog_root(folder: Path, path: str) -> Path:
    """For `shop/restock` in `playbooks/shop/`, that is `playbooks/`."""
    for name in reversed(PurePosixPath(path).parent.parts):
        if folder.name != name:
            break
        folder = folder.parent
    return folder


def _yaml_files_by_folder(*starts: Path) -> Iterator[list[Path]]:
    for start in dict.fromkeys(starts):
        level = [start]
        for _ in range(_MAX_DEPTH + 1):
            below: list[Path] = []
            for folder in level:
                _, folders, files = next(os.walk(folder), ("", [], []))
                yield [folder / name for name in sorted(files) if name.endswith(_SUFFIXES)]
                below += [folder / name for name in sorted(folders) if not name.startswith(".")]
            level = below


def _declares(file: Path, path: str) -> bool:
    try:
        source = read_bytes(file) if file.is_file() else b""
    except (OSError, InputError):
        return False
    # Compiling is the only sure way to read the path, but most files do not even mention it.
    encodings = ("utf-8", "utf-16-le", "utf-16-be")
    if not any(path.encode(encoding, "replace") in source for encoding in encodings):
        return False
    return compile_playbook(source, display_name(file), beside(file)).manifest.path == path

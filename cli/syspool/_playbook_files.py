"""Finding the playbooks in a folder, among the other YAML files that a project has."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_SUFFIXES = (".yaml", ".yml")
_FOREIGN_FOLDERS = ("node_modules", "__pycache__")
# Either will do, so that a playbook with a typo in one is refused rather than passed over.
_PLAYBOOK_MARK = re.compile(
    rb"""apiVersion["']?\s*:\s*["']?noetl|kind["']?\s*:\s*["']?(Playbook|WasmPlaybook|Composition)\b"""
)


def yaml_files_in(folder: Path) -> Iterator[Path]:
    """Hidden names are left out, which takes care of editors' scratch files too."""
    for parent, folders, names in os.walk(folder):
        if "pyvenv.cfg" in names:
            folders.clear()
            continue
        folders[:] = [name for name in _visible(folders) if name not in _FOREIGN_FOLDERS]
        files = (Path(parent, name) for name in _visible(names) if name.lower().endswith(_SUFFIXES))
        yield from filter(Path.is_file, files)


def looks_like_a_playbook(source: bytes) -> bool:
    return bool(_PLAYBOOK_MARK.search(source.replace(b"\0", b"")))  # UTF-16 has the NULs


def _visible(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))

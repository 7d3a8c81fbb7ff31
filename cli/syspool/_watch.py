"""`syspool register --watch`: register each playbook when it is saved.

It polls, since that also works on the network and container mounts where no notice arrives.
"""

import contextlib
import signal
import time
from collections.abc import Sequence
from pathlib import Path

from syspool._client import connect
from syspool._console import note
from syspool._errors import InputError, Unreachable
from syspool._register import Registrar, candidates

_POLL_SECONDS = 0.1
_RETRY_SECONDS = 1

Stamp = tuple[int, int, int] | None


class _Watcher:
    def __init__(self, paths: Sequence[Path], registrar: Registrar) -> None:
        self._paths = paths
        self._registrar = registrar
        self._seen: dict[Path, list[Stamp]] = {}
        self._sent: dict[Path, list[Stamp]] = {}

    def register_what_was_saved(self) -> None:
        for candidate in candidates(self._paths):
            file = candidate.file
            files = [file, *self._registrar.files_beside.get(file, ())]
            stamps = [_stamp(each) for each in files]
            # The same at two looks, so that half of a save is not taken for a version.
            is_settled = stamps[0] is not None and stamps == self._seen.get(file)
            self._seen[file] = stamps
            if is_settled and stamps != self._sent.get(file):
                self._registrar.register(candidate)
                self._sent[file] = stamps


def watch(paths: Sequence[Path]) -> None:
    """Runs until Ctrl-C or SIGTERM. A save that meets no server is registered when one is back."""
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot watch {path}: there is no such file or folder")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), connect() as client:
        watcher = _Watcher(paths, Registrar(client))
        note(f"watching {', '.join(map(str, paths))}; Ctrl-C stops it")
        is_away = False
        while True:
            try:
                watcher.register_what_was_saved()
                is_away = False
            except Unreachable as error:
                if not is_away:
                    note(f"warning: {error}")
                is_away = True
            time.sleep(_RETRY_SECONDS if is_away else _POLL_SECONDS)


def _stamp(file: Path) -> Stamp:
    try:
        status = file.stat()
    except (OSError, ValueError):  # a name from a playbook may hold NUL
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size

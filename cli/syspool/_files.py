"""Reading the files that a user names, and writing those that hold secrets."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from syspool._errors import InputError

_MAX_MEGABYTES = 64  # far above the compiler's own limit; this one is for files that never end
_LONGEST_NAME = 512


def read_bytes(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            content = stream.read(_MAX_MEGABYTES * 2**20 + 1)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from error
    if len(content) > _MAX_MEGABYTES * 2**20:
        raise InputError(f"cannot read {file}: it is larger than {_MAX_MEGABYTES} MiB")
    return content


def beside(file: Path) -> Callable[[str], bytes]:
    """Reads the files that a document names, relative to its folder."""

    def read(name: str) -> bytes:
        if not name.isprintable() or len(name) > _LONGEST_NAME:
            raise InputError(f"{name[:100]!a} is not the name of a file")
        return read_bytes(file.parent / name)

    return read


def write_bytes(file: Path, content: bytes) -> None:
    try:
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from error


def display_name(file: Path) -> str:
    """The file's name as text that JSON can hold, even if its bytes are not UTF-8."""
    return os.fsencode(file).decode(errors="replace")


def write_private(file: Path, text: str) -> None:
    """Write with mode 0600. A reader sees all or nothing, and so does a restart after a crash."""
    with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".new-", delete=False) as draft:
        draft.write(os.fsencode(text))
        draft.flush()
        os.fsync(draft.fileno())
    Path(draft.name).replace(file)

"""`syspool init`: a playbook, a policy and a test to start from."""

import shlex
from importlib import resources
from pathlib import Path

from syspool._console import answer, note
from syspool._errors import InputError

_FILES = ("restock.yaml", "policy.yml", "test_restock.py")
_NEXT = (
    "syspool run restock.yaml",
    "pip install pytest && pytest",
    "syspool up --policy policy.yml    # and then, in another terminal:",
    "syspool register --watch .",
)


def init(folder: Path) -> None:
    """A file that exists is kept as it is."""
    starter = resources.files("syspool") / "_starter"
    for name in _FILES:
        file = folder / name
        try:
            if not folder.exists():
                folder.mkdir(parents=True)
            with file.open("xb") as stream:
                stream.write((starter / name).read_bytes())
        except FileExistsError:
            note(f"kept {file}, which exists already")
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from error
        else:
            answer(f"wrote {file}")
    enter = [] if folder == Path() else [f"cd {shlex.quote(str(folder))}"]
    note("\n  ".join(["\nNext:", *enter, *_NEXT]))

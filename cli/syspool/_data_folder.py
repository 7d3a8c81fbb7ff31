"""The folder in which a local stack keeps everything.

stack.json   format version, secrets and ports
env          the variables for reaching the stack; there only while it is ready
postgres/    the database
nats/        the broker's settings and streams
run/         the lock, and each process's log and id
"""

import contextlib
import fcntl
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from syspool._errors import StackError
from syspool._files import write_private

FORMAT = 1


def _new_secret() -> str:
    return secrets.token_hex(24)  # needs no quoting in a URL or a shell


class _Versioned(BaseModel):
    format: int


class StackState(_Versioned):
    """What must stay the same from one start to the next."""

    token: str
    postgres_password: str
    nats_password: str
    ports: dict[str, int] = Field(default_factory=dict)  # used again if they are still free


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.env_file = self.path / "env"
        self.postgres = self.path / "postgres"
        self.nats = self.path / "nats"
        self.run = self.path / "run"
        self._state_file = self.path / "stack.json"
        self._lock_file = self.run / "lock"

    @contextlib.contextmanager
    def locked(self) -> Iterator[StackState]:
        """Make the folder if need be, and hold it against any other stack."""
        with contextlib.ExitStack() as held:
            try:
                self._prepare()
                lock = held.enter_context(self._lock_file.open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the kernel frees it on a crash
                state = self._load()
            except BlockingIOError:
                raise StackError(f"another `syspool up` is already using {self.path}") from None
            except OSError as error:
                raise StackError(f"cannot keep data in {self.path}: {error.strerror}") from error
            yield state

    def save(self, state: StackState) -> None:
        write_private(self._state_file, state.model_dump_json(indent=2) + "\n")

    def write_env(self, variables: Mapping[str, str]) -> None:
        lines = (f"{name}={value}\n" for name, value in variables.items())
        write_private(self.env_file, "".join(lines))

    def _prepare(self) -> None:
        if not self.path.exists():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            (self.path / ".gitignore").write_text("*\n")  # it holds secrets
        if not self._state_file.exists() and not self._lock_file.exists():
            self._refuse_to_overwrite()
        self.run.mkdir(mode=0o700, exist_ok=True)

    def _refuse_to_overwrite(self) -> None:
        taken = [
            path
            for path in (self.postgres, self.nats, self.run)
            if path.exists() and (not path.is_dir() or any(path.iterdir()))
        ]
        stale_env = self.env_file.is_file() and b"NOETL_SERVER_URL=" in self.env_file.read_bytes()
        if self.env_file.exists() and not stale_env:
            taken.append(self.env_file)
        if taken:
            raise StackError(f"{taken[0]} was not made by syspool; choose another --data folder")

    def _load(self) -> StackState:
        if not self._state_file.exists():
            if self.postgres.exists() and any(self.postgres.iterdir()):
                raise StackError(f"{self._state_file}, with the database's password, is missing")
            return StackState(
                format=FORMAT,
                token=_new_secret(),
                postgres_password=_new_secret(),
                nats_password=_new_secret(),
            )
        text = self._state_file.read_bytes()
        try:
            found = _Versioned.model_validate_json(text).format
            if found != FORMAT:
                raise StackError(
                    f"{self.path} has data format {found}, and this syspool reads format {FORMAT}"
                )
            return StackState.model_validate_json(text)
        except ValidationError as error:
            fault = error.errors()[0]  # not the whole message, which would quote the secrets
            reason = " ".join([*map(str, fault["loc"]), fault["msg"]])
            raise StackError(f"{self._state_file} is damaged: {reason}") from None

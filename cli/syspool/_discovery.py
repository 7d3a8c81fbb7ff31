"""How the command finds its server: from the environment, or else a running `syspool up`.

Each `up` keeps a file in the user's state folder, and holds a lock on it for as long as it lives.
So a file that a killed stack left behind is never believed.
"""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from syspool._console import note
from syspool._errors import InputError, Unreachable
from syspool_protocol.tenants import tenant_name_fault
from syspool_protocol.tls import SERVER_CA_VARIABLE


class Endpoint(NamedTuple):
    url: str
    token: str
    tenant: str = ""  # whose `system/auth` knows a token that syspool did not make
    ca_file: str | None = None


class LocalStack(BaseModel, frozen=True):
    format: Literal[1] = 1
    url: str
    token: str


def find_server() -> Endpoint:
    url = _variable("NOETL_SERVER_URL").rstrip("/")
    token = _variable("SYSPOOL_TOKEN") or _variable("NOETL_INTERNAL_API_TOKEN")
    # Never with the operator's token: a server that does not know it would ask the tenant.
    tenant = _variable("SYSPOOL_TOKEN") and _variable("SYSPOOL_TENANT")
    if tenant and (fault := tenant_name_fault(tenant)):
        raise InputError(f"SYSPOOL_TENANT: {fault}")
    if url and token:
        return Endpoint(url, token, tenant, _variable(SERVER_CA_VARIABLE) or None)
    # A stack's token goes to that stack alone.
    stacks = [stack for stack in _running_stacks() if url in ("", stack.url)]
    if not stacks and url:
        raise InputError(f"no token for {url}: set NOETL_INTERNAL_API_TOKEN or SYSPOOL_TOKEN")
    if not stacks:
        raise Unreachable("found no server: start one with `syspool up`, or set NOETL_SERVER_URL")
    if len(stacks) > 1:
        note(f"{len(stacks)} local stacks are running; using the newest, at {stacks[0].url}")
    return Endpoint(stacks[0].url, token or stacks[0].token, tenant)


@contextlib.contextmanager
def announced(stack: LocalStack) -> Iterator[None]:
    """Let `find_server` find the stack, if the user has a home in which to say so."""
    with contextlib.ExitStack() as held:
        try:
            _registry().mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = held.enter_context(tempfile.NamedTemporaryFile(dir=_registry(), delete=False))
            fcntl.flock(draft, fcntl.LOCK_EX)
            draft.write(stack.model_dump_json().encode())
            draft.flush()
            entry = Path(draft.name).rename(draft.name + ".json")
            held.callback(entry.unlink, missing_ok=True)
            _running_stacks()  # sweeps up after stacks that were killed
        except OSError as error:
            note(f"warning: other commands will not find this stack by themselves: {error}")
        yield


def _running_stacks() -> list[LocalStack]:
    """Newest first."""
    found: list[tuple[float, LocalStack]] = []
    for entry in _registry().glob("*.json"):
        with contextlib.suppress(OSError, ValidationError), entry.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                found.append((entry.stat().st_mtime, LocalStack.model_validate_json(file.read())))
            else:
                entry.unlink()
    return [stack for _, stack in sorted(found, key=lambda pair: -pair[0])]


def _registry() -> Path:
    # Unlike Path.home(), this does not raise for a user who has none.
    home = os.path.expanduser("~")  # noqa: PTH111
    return Path(_variable("XDG_STATE_HOME") or f"{home}/.local/state", "syspool", "running")


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()

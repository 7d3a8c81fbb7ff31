"""What the bootstrap reconciler and the server say to each other, and the status for operators.

The routes are under `/api/internal/bootstrap/`. A call with the id of a wake that has ended, or has
been taken over, gets 409.
"""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from syspool_protocol.config_wire import ConfigName
from syspool_protocol.wire import Message, Name, TextId

RECONCILER = "system/bootstrap/reconcile"
FLAG_TYPE = "init-state"  # in the workspace `__system__`; the key is the initialiser's name
# Core NATS, with no body: a wake is due out of turn, so sleeping reconcilers should look again.
DUE_SUBJECT = "syspool.bootstrap.due"

LEASE_SECONDS = 10

# How a wake ended. The playbook picks one of the first three; the worker reports the last.
Verdict = Literal["waiting-for-services", "converging", "converged", "failed"]


class Declared(Message, frozen=True):
    """An entry of a bootstrap file, less its params, which the server is never sent."""

    name: ConfigName
    playbook: Name
    flag: ConfigName


class Outline(Message, frozen=True):
    """`declare`: a worker has loaded this file, and a wake is due at once."""

    file: str
    digest: Name  # of all that the file and its seed files say
    initialisers: list[Declared]


class FileRefused(Message, frozen=True):
    """`refuse`: a worker could not load an edit, and goes on with the file as it was."""

    error: str


class WakeRequest(Message, frozen=True):
    """`begin`: take the lease, if a wake is due."""

    worker_id: Name
    outline: Outline


class Turn(Message, frozen=True):
    wake_id: TextId | None = None  # if the lease was granted
    wait_seconds: float = 0  # otherwise, when to ask again


class Wake(Message, frozen=True):
    """`renew`."""

    wake_id: TextId


class WakeResult(Message, frozen=True):
    """The result of the reconciler's playbook."""

    state: Verdict
    sleep_seconds: Annotated[float, Field(ge=0.1, le=86_400)]
    error: str | None = None


class WakeEnd(Wake, WakeResult, frozen=True):
    """`finish`: give up the lease, and set the next wake."""


class SurveyRequest(Message, frozen=True):
    """`survey`: what a wake has to know before it runs anything."""

    names: tuple[ConfigName, ...] = ()
    paths: tuple[Name, ...] = ()


class Survey(Message, frozen=True):
    flags: dict[str, Any]  # by name, those that are stored
    metadata: dict[str, Any]  # by path, of the playbooks that are registered


class RunReport(Wake, Declared, frozen=True):
    """`record`: an initialiser has run. Unless it failed, its flag is stored."""

    error: str | None = None


class Recorded(Message, frozen=True):
    news: bool  # a new flag, a new error or a recovery, for which an event was written


class Failure(Message, frozen=True):
    flag: str  # the one that was tried
    error: str
    attempts: int
    failed_at: datetime


class BootstrapStatus(Message, frozen=True):
    """`GET /api/bootstrap/status`. The mappings are by name, in the order of the file."""

    # `unconfigured`: no worker has loaded a file. `pending`: a wake is due that nobody has begun.
    state: Verdict | Literal["unconfigured", "pending", "running"]
    initialisers: dict[str, Any]  # the stored flag, or null
    wanted: dict[str, str]  # the flag in the file
    errors: dict[str, Failure]
    error: str | None = None  # why the gate was shut, or the last wake failed
    file: str | None = None
    file_error: str | None = None
    worker_id: str | None = None  # of the latest wake
    last_wake_at: datetime | None = None
    next_wake_at: datetime | None = None  # null while a wake is running

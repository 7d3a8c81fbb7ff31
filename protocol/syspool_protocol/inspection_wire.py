"""The questions that only a worker can answer: what its policy allows, and how a replay goes.

The server passes each on as a NATS request. It names things by id, and the worker fetches them,
since a journal is larger than a message may be.
"""

from typing import Annotated, Any, Literal

from pydantic import Field

from syspool_protocol.wire import Id, Message, ModuleRef, TextId

INSPECTION_QUEUE = "inspectors"
INSPECTION_SECONDS = 30  # from the request to its reply
MOST_NEEDS = 200  # with their texts cut short, these fit in one message


def inspection_subject(pool: str) -> str:
    """Core NATS, so nothing is stored. No grant covers a `$` subject."""
    return f"$syspool.inspect.{pool}"


class Need(Message, frozen=True):
    what: str
    verdict: Literal["allowed", "denied", "run time"]
    reason: str = ""
    line: int | None = None  # None if it stands in another file, as with `formulas_from`


class Granted(Message, frozen=True):
    """A grant, less anything that says where a secret's value comes from."""

    capabilities: list[str]
    http: list[str]  # each as `[METHOD,...] origin [route ...]`
    secrets: list[str]  # their aliases
    subjects: list[str]
    streams: list[str]
    buckets: list[str]
    playbooks: list[str]
    limits: dict[str, Any]


class Needs(Message, frozen=True):
    """`GET /api/catalog/{catalog_id}/needs`: as `check --policy`, with a worker's policy."""

    worker_id: str
    needs: list[Need]  # denials first, then in the order of the file
    omitted: int = 0
    granted: Granted


class ReplayRequest(Message, frozen=True):
    """`POST /api/executions/{id}/replay` answers a `Replayed`."""

    against_version: Annotated[Id, Field(ge=1)] | None = None  # of the same path


class Divergence(Message, frozen=True):
    reason: str
    step: str | None = None
    line: int | None = None  # in the version that was replayed
    recorded: str | None = None
    replayed: str | None = None


class Replayed(Message, frozen=True):
    same: bool
    effects: int
    divergence: Divergence | None = None


class NeedsQuestion(Message, frozen=True):
    kind: Literal["needs"] = "needs"
    module: ModuleRef


class ReplayQuestion(Message, frozen=True):
    kind: Literal["replay"] = "replay"
    execution_id: TextId
    module: ModuleRef  # the one that ran
    against: ModuleRef | None = None


class Inspection(Message, frozen=True):
    question: NeedsQuestion | ReplayQuestion = Field(discriminator="kind")
    asker: str | None = None  # the tenant whose turn it takes; None for the operator


class InspectionReply(Message, frozen=True):
    """Has one of its fields."""

    answer: Needs | Replayed | None = None
    error: str | None = None  # the question has no answer
    unavailable: str | None = None  # it may have one if it is asked again

"""The contract between `system/orchestrate` and a store of runs, and the routes that carry it.

There are two stores, Postgres and the memory of `dag run`. Each keeps, for one run:

    nodes       the records of `dag_plan`, and whatever the orchestrator has made of them
    signals     messages to nodes, which wait until a drive has been shown them
    values      the results of calls, and the items that calls have listed

A drive's payload is `{now, signals, nodes}`: the oldest signals that are due, node 0, the nodes
that the signals are for, the `near` ones of those, and the head of each queue that the last drive
asked to `peek` at. Its result is `Decisions`. A store adds two signals itself:
`{to: 0, what: started}` and `{to, what: call_ended, error, stamp, report}`. The second also has
`reused` if an inherited value stood in for the call.

A call is an execution of the composition's module. Its payload has the `Call` under `CALL_KEY`, and
`run_id`, `workload`, `given` and `upstream`: a list of `{id, status, error, results}`. `given` and
`results` are JSON text, so that no store decodes them and nesting them adds no depth.
"""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, Field, ValidationError, computed_field

from syspool_protocol import exact_json
from syspool_protocol.dag_plan import Part
from syspool_protocol.errors import SyspoolError
from syspool_protocol.wire import Id, Message, ModuleRef, TextId

ORCHESTRATOR = "system/orchestrate"
DRIVE_STEP = "__orchestrate__"  # the `step` of a notification that asks for a drive
CALL_KEY = "syspool.call"
MOST_SIGNALS = 256  # for one drive
ERROR_CHARACTERS = 2000  # of a call's error, which travels with the run's nodes
FIRST_SIGNAL = '{"to": 0, "what": "started"}'

Count = Annotated[int, Field(ge=0, lt=2**31)]
NodeId = Count
Seconds = Annotated[float, Field(ge=0, le=10**9)]
Status = Literal["pending", "ready", "running", "waiting", "completed", "failed", "skipped"]


class BadDecisions(SyspoolError):
    """What the orchestrator answered cannot be applied. The run stalls until it is replaced."""


class Node(BaseModel, extra="allow", defer_build=True):
    """The fields that a store reads. The others are the orchestrator's own."""

    id: NodeId
    status: Status
    queue: Annotated[str, Field(pattern=r"^\w{1,40}$")] | None
    near: list[NodeId]
    error: str | None
    attempt: Count
    total: Count | None = None  # of a task's items


class Signal(BaseModel, extra="allow", defer_build=True):
    to: NodeId


class Later(BaseModel, defer_build=True):
    after: Seconds
    signal: Signal


class Call(BaseModel, defer_build=True):
    """Run one piece of a task or gate, unless its stored value has a stamp above `since`.

    A stamp is the number of the drive that asked for the call, counted on through retried runs.
    """

    node: NodeId  # which is told of the end
    task: NodeId
    part: Part
    number: Count = 0  # of the page or the item
    first: Count = 0  # the number of a page's first item
    total: Count | None = None
    attempt: Count
    timeout: Seconds | None
    since: Id

    @computed_field  # type: ignore[prop-decorator]
    @property
    def given(self) -> tuple[str, int]:
        """Which of its task's values the call starts from, if that is there."""
        return ("listed", self.number) if self.part == "item" else ("page", self.number - 1)


class Announcement(BaseModel, defer_build=True):
    """An event for the subject `provisioning.dag.<name>`."""

    name: Literal[
        "formula.started",
        "formula.completed",
        "formula.failed",
        "healthgate.checking",
        "healthgate.passed",
        "healthgate.failed",
    ]
    about: str  # a formula's id, or a gate's full name
    error: str | None


class End(BaseModel, defer_build=True):
    error: str | None


class Decisions(BaseModel, defer_build=True):
    nodes: list[Node]  # new and changed ones
    forget: list[NodeId]
    signals: list[Later]
    hurry: bool  # every stored signal is due at once
    calls: list[Call]
    events: list[Announcement]
    peek: dict[str, Annotated[int, Field(ge=0, le=1000)]]
    end: End | None

    @classmethod
    def read(cls, result_json: str | bytes) -> Self:
        try:
            return cls.model_validate_json(result_json)
        except ValidationError as error:
            fault = error.errors()[0]
            where = ".".join(map(str, fault["loc"])) or "its result"
            raise BadDecisions(f"it answered no decisions: {where}: {fault['msg']}") from error


class Answer(NamedTuple):
    """A call's result, as JSON texts to be stored."""

    value: str
    report: str = "null"  # all that the orchestrator learns of it
    items: tuple[str, ...] = ()

    @classmethod
    def read(cls, part: Part, result_json: str) -> Self:
        if part in ("task", "item"):
            return cls(result_json)
        members = {each.key: each.text for each in exact_json.members(result_json.encode())}
        items = exact_json.members(members.get("items", b""))
        value, report = (members.get(key, b"null").decode() for key in ("kept", "report"))
        return cls(value, report, tuple(item.text.decode() for item in items))


class Drive(Message, frozen=True):
    """`POST /api/internal/runs/{id}/drive`. It writes nothing, so any number may ask."""

    version: int = 0
    signal_ids: tuple[Id, ...] = ()  # none if there is nothing to do
    payload_json: str = "{}"
    module: ModuleRef | None = None  # the orchestrator's latest version


class DriveResult(Message, frozen=True):
    """`POST /api/internal/runs/{id}/decisions`, applied only if `version` is still the run's."""

    version: Id
    signal_ids: tuple[Id, ...]
    result_json: str = "null"
    error: str | None = None


class Driven(Message, frozen=True):
    outcome: Literal["applied", "overtaken", "stalled"]
    more: bool  # whether another drive would find work


class RunTask(Message, frozen=True):
    name: str
    type: Literal["task", "health-gate"]
    status: Status
    attempts: int
    items: int | None = None  # listed so far
    execution_id: TextId | None = None  # of its latest call
    error: str | None = None


class RunTasks(Message, frozen=True):
    """`GET /api/executions/{id}/tasks`."""

    execution_id: TextId
    status: str
    drives: int
    stalled: str | None = None  # why the orchestrator cannot go on
    retry_of: TextId | None = None
    tasks: list[RunTask]

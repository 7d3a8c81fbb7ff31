"""What the flow playbooks and the workers say to `/api/internal/flows/*`, and hear back.

A *run* is one life of a flow id, from its start to its stop. A *hold* is a queue or a subscription
that runs need, and its generation names it for good.
"""

from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from syspool_protocol import queues
from syspool_protocol.config_wire import ConfigName
from syspool_protocol.flow_wire import Base64, FlowName, Status
from syspool_protocol.wire import Id, Message, ModuleRef, Name


def _check_queue_id(queue_id: str) -> str:
    if fault := queues.id_fault(queue_id):
        raise ValueError(f"the queue id {queue_id[:80]!r} {fault}")
    return queue_id


QueueId = Annotated[str, AfterValidator(_check_queue_id)]


class ByExecution(FlowName, frozen=True):
    execution_id: Id


class InputsRequest(ByExecution, frozen=True):
    blueprint: ConfigName


class Inputs(Message, frozen=True):
    """If this execution has made its record already, there is nothing else."""

    recorded: bool = False
    blueprint: dict[str, Any] | None = None  # checked, and in one shape
    parameter_types: dict[str, Any] = Field(default_factory=dict)
    warnings: list[str] = Field(default_factory=list)


class PlannedQueue(Message, frozen=True):
    queue: QueueId
    keep: bool
    per_workspace: bool


class Work(Message, frozen=True):
    """How workers run a processor that names a playbook. Queues go by the processor's names."""

    playbook: Name
    input: str
    output: str | None = None
    answers: bool  # a failure goes to the caller, in place of an answer
    attempts: int = Field(ge=1, le=100)
    concurrency: int = Field(ge=1, le=64)


class Processor(Message, frozen=True):
    name: Annotated[ConfigName, Field(max_length=100)]  # it is part of a config type
    variant: ConfigName
    topics: dict[str, QueueId]
    settings: dict[str, Any]
    work: Work | None = None

    @model_validator(mode="after")
    def _work_has_its_queues(self) -> Self:
        if self.work and {self.work.input, self.work.output} - {*self.topics, None}:
            raise ValueError("its work names a queue that is not among its topics")
        return self


class Plan(Message, frozen=True):
    blueprint: ConfigName
    description: str
    parameters: dict[str, str]
    interfaces: dict[str, dict[str, QueueId]]
    queues: list[PlannedQueue]
    processors: list[Processor]


class Reserve(ByExecution, frozen=True):
    plan: Plan | None = None


class Hold(Message, frozen=True):
    generation: int
    queue: str
    tenant: str | None
    subscription: str | None
    since: datetime
    keep: bool
    shared: bool = False  # a live flow, other than the one asked about, has it too


class Run(Message, frozen=True):
    run: int | None  # null if it is over
    holds: list[Hold] = Field(default_factory=list)


class RunNumber(Message, frozen=True):
    run: Id


class Activate(RunNumber, frozen=True):
    keep: list[Id] = Field(default_factory=list)  # holds whose queues were there before


class Activated(Message, frozen=True):
    warnings: list[str]


class Stopping(ByExecution, frozen=True):
    run: Id | None = None  # that run and no other
    status: Status | None = None  # only while it has this one


class Generations(Message, frozen=True):
    generations: list[Id]


class Holds(Message, frozen=True):
    holds: list[Hold]


class Abandoned(FlowName, frozen=True):
    run: int
    status: Status


class Survey(Holds, frozen=True):
    """`holds` are those of the running flows."""

    abandoned: list[Abandoned]  # half started or half stopped, by an execution that has ended
    fenced: list[int]


class ProcessorsRequest(Message, frozen=True):
    pool: Name
    revision: str | None = None


class Assignment(Processor, frozen=True):
    work: Work
    workspace: str
    queue_tenant: str | None
    tenant: str | None  # whose grant bounds it
    consumer: str
    module: ModuleRef | None = None
    fault: str | None = None  # why there is no module


class Assignments(Message, frozen=True):
    revision: str
    processors: list[Assignment] | None = None  # null if the revision is the one asked with


class SetAside(Message, frozen=True):
    workspace: ConfigName
    processor: str
    queue: QueueId
    delivery: Name  # tells a repeat of this request from another message
    error: str
    body: Base64

"""What users ask of blueprints and flows, and hear back. `docs/flows.md` has the prose."""

import base64
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from syspool_protocol.config_wire import ConfigName, is_reserved
from syspool_protocol.wire import MAX_WAIT_MS, Id, Message, Name, TextId

Status = Literal["starting", "running", "stopping"]


def _refuse_reserved(workspace: str) -> str:
    if is_reserved(workspace):
        raise ValueError("a workspace that starts with _ is reserved, and runs no flows")
    return workspace


def _check_base64(text: str) -> str:
    base64.b64decode(text, validate=True)
    return text


Base64 = Annotated[str, AfterValidator(_check_base64)]
FlowWorkspace = Annotated[ConfigName, AfterValidator(_refuse_reserved)]
WaitMs = Annotated[int, Field(ge=0, le=MAX_WAIT_MS)]


class InWorkspace(Message, frozen=True):
    workspace: ConfigName


class BlueprintName(InWorkspace, frozen=True):
    name: ConfigName


class BlueprintPut(BlueprintName, frozen=True):
    content: Base64  # a YAML or JSON file, in whatever encoding it has
    file: Name | None = None  # for the diagnostics


class BlueprintChanged(Message, frozen=True):
    changed: bool
    warnings: list[str] = Field(default_factory=list)


class StoredBlueprint(Message, frozen=True):
    blueprint: Any


class BlueprintNames(Message, frozen=True):
    names: list[str]


class FlowName(Message, frozen=True):
    workspace: FlowWorkspace
    flow_id: ConfigName


class FlowStop(FlowName, frozen=True):
    wait_ms: WaitMs = MAX_WAIT_MS


class FlowStart(FlowStop, frozen=True):
    blueprint: ConfigName
    description: str | None = None  # by default, the blueprint's
    parameters: dict[str, Any] = Field(default_factory=dict)


class FlowWait(InWorkspace, frozen=True):
    execution_id: TextId
    wait_ms: WaitMs = MAX_WAIT_MS


class FlowWork(Message, frozen=True):
    """How a start or a stop stands."""

    execution_id: TextId
    status: Literal["RUNNING", "COMPLETED", "FAILED", "CANCELLED"]
    error: str | None = None
    result: Any = None


class FlowQuery(Message, frozen=True):
    workspace: ConfigName | None = None
    flow_id: ConfigName | None = None
    after: tuple[ConfigName, ConfigName] | None = None  # the `next` of the page before
    limit: int = Field(100, ge=1, le=1000)


class FlowQueue(Message, frozen=True):
    id: str
    subject: str
    keep: bool  # it outlives its flows


class Flow(Message, frozen=True):
    workspace: str
    flow_id: str
    status: Status
    blueprint: str
    description: str
    parameters: dict[str, str]
    interfaces: dict[str, dict[str, str]]
    queues: list[FlowQueue]
    started_at: datetime


class Flows(Message, frozen=True):
    flows: list[Flow]
    next: tuple[str, str] | None = None


class FlowSend(FlowName, frozen=True):
    interface: str
    message: str
    output: str | None = None  # wait for what comes of the message on this interface
    timeout_seconds: float = Field(30, gt=0, le=100)


class FlowSent(Message, frozen=True):
    """`answer` is there for a request/response interface, or if `output` was given."""

    sequence: int | None = None
    answer: str | None = None


class FlowRead(FlowName, frozen=True):
    interface: str
    after: Annotated[Id, Field(ge=0)] = 0
    limit: int = Field(100, ge=1, le=1000)


class FlowMessage(Message, frozen=True):
    sequence: int
    id: str | None = None
    message: str


class FlowMessages(Message, frozen=True):
    messages: list[FlowMessage]


class SetAsideQuery(InWorkspace, frozen=True):
    after: Id = 0


class SetAsideMessage(Message, frozen=True):
    set_aside_id: TextId
    processor: str
    queue: str
    error: str
    message: str
    created_at: datetime


class SetAsideMessages(Message, frozen=True):
    messages: list[SetAsideMessage]

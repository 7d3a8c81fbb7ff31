"""What workers and clients say to the server, and hear back. `docs/api.md` has the prose.

The shapes are NoETL's. A field or route marked "Addition" is ours, and optional wherever NoETL
has the route. Every route here but health takes `Authorization: Bearer <token>`.

Use `encode` and `decode` rather than pydantic's JSON methods, which would round long decimals.
A refusal is `{"detail": ...}`; `describe_refusal` turns one into a sentence. A 503 is worth a
retry, and no 4xx is.
"""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    Field,
    PlainSerializer,
    model_validator,
)

from syspool_protocol import exact_json

MAX_BODY_BYTES = 16 * 2**20  # of any request but a projection
MAX_BATCH_EVENTS = 256
MAX_WAIT_MS = 30_000


def _refuse_inexact(value: Any) -> Any:
    if isinstance(value, (bool, float)):
        raise ValueError("must be a 64-bit integer, or its digits in a string")
    return value


def _refuse_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError("must not hold a NUL character")
    return text


Id = Annotated[int, Field(ge=-(2**63), le=2**63 - 1), BeforeValidator(_refuse_inexact)]
TextId = Annotated[Id, PlainSerializer(str, return_type=str)]  # an id that travels as a string
Name = Annotated[str, Field(min_length=1, max_length=512), AfterValidator(_refuse_nul)]
Version = Annotated[Id, Field(ge=1)] | Literal["latest"]
JsonObject = dict[str, Any]


class Message(BaseModel, frozen=True, defer_build=True):
    """Unknown fields are ignored, so that either side can be the newer.

    Validators are built at first use, since a process needs few of them and should start quickly.
    """


M = TypeVar("M", bound=Message)


def encode(message: Message) -> bytes:
    """The JSON of a message, without the fields that are None."""
    return exact_json.dumps(message.model_dump(exclude_none=True))


def decode(model: type[M], raw: bytes) -> M:
    """Raises `exact_json.MalformedJson` or pydantic's `ValidationError`."""
    return model.model_validate(exact_json.loads(raw))


# Refusals


class RefusalCode(StrEnum):
    """`detail.code` of a 409 from a command route. After any of them, ack the notification."""

    ACTIVE_CLAIM = "active_claim"  # another holds it; the server notifies again if that one dies
    ALREADY_TERMINAL = "already_terminal"
    STALE_CLAIM = "stale_claim"  # the caller's claim was taken over: stop the work
    DEFERRED = "deferred"  # its namespace's share of the pool is full; the server notifies again
    FLOW_STATE = "flow_state"  # from a flow route: the flow, or one of its queues, is in the way
    NOT_RETRYABLE = "not_retryable"  # the run has not failed, or has been retried already
    NOT_CALLABLE = "not_callable"  # from a `CallRequest`: a tenant may not start that playbook


def describe_refusal(body: bytes) -> str:
    """The text of an error reply. For a playbook that does not compile, its diagnostics."""
    try:
        detail = exact_json.loads(body)["detail"]
        if isinstance(detail, list):
            return "; ".join(f"{'.'.join(map(str, f['loc']))}: {f['msg']}" for f in detail)
        return str(detail["message"] if isinstance(detail, dict) else detail)
    except (exact_json.MalformedJson, KeyError, TypeError):
        return body[:500].decode(errors="replace")


class Health(Message, frozen=True):
    """`GET /api/health` and `/health`: the process answers."""

    status: Literal["ok"] = "ok"


class Readiness(Message, frozen=True):
    """Addition, `GET /api/ready`: 200 while Postgres answers, else 503.

    The server takes work without NATS, so `broker` does not decide the status code.
    """

    status: Literal["ok", "unavailable"]
    database: bool
    broker: bool  # connected, with every stream and consumer in place


# Catalog


class RegisterRequest(Message, frozen=True):
    """`POST /api/catalog/register`. A 422 has the rendered diagnostics as its `detail`."""

    content: str  # YAML, or base64 of the file's bytes in whatever encoding they have
    resource_type: Name | None = None
    file: Name | None = None  # Addition: what diagnostics call the source
    files: dict[Name, str] = {}  # Addition: in base64, those that the source names


class Registered(Message, frozen=True):
    status: Literal["success"] = "success"
    message: str
    path: str
    version: int
    catalog_id: TextId
    kind: str
    changed: bool = True  # Addition: false if the content equalled the latest version
    digest: str | None = None  # Addition: of the module
    warnings: list[str] = []  # Addition: rendered diagnostics


class CatalogListRequest(Message, frozen=True):
    """`POST /api/catalog/list`."""

    resource_type: Name | None = None
    path: Name | None = None


class EntryRequest(Message, frozen=True):
    """`POST /api/catalog/resource` answers a `CatalogEntry`, or 404."""

    catalog_id: TextId | None = None
    path: Name | None = None
    version: Version | None = None

    @model_validator(mode="after")
    def _names_an_entry(self) -> Self:
        if self.catalog_id is None and self.path is None:
            raise ValueError("either path or catalog_id is required")
        return self


class CatalogEntry(Message, frozen=True):
    catalog_id: TextId
    path: str
    version: int
    kind: str
    content: str | None = None
    layout: Any = None
    payload: Any = None
    meta: Any = None
    created_at: datetime | None = None
    digest: str | None = None  # Addition: of the module


class CatalogList(Message, frozen=True):
    entries: list[CatalogEntry]  # newest first


class ModuleRef(Message, frozen=True):
    """One version of a playbook. Also the message on `subjects.catalog_changed_subject`.

    Addition, `GET /api/internal/catalog/{catalog_id}/module`: the module's bytes as
    `application/wasm` with `ETag: "<digest>"`, or 404.
    """

    catalog_id: TextId
    path: str
    version: int
    digest: str
    tenant: str | None = None  # its owner


class CallRequest(EntryRequest, frozen=True):
    """Addition, `POST /api/internal/catalog/call` answers the `ModuleRef` of a sub-playbook."""

    caller: Name  # the path of the playbook that calls
    tenant: Name | None = None  # whose overrides apply


class RemoveRequest(Message, frozen=True):
    """Addition, `POST /api/catalog/remove`: retire every version of a path."""

    path: Name


class Removed(Message, frozen=True):
    path: str
    versions: int


class HeadsRequest(Message, frozen=True):
    """Addition, `POST /api/internal/catalog/heads`. It writes nothing, so it can be polled."""

    paths: list[Name] = Field(max_length=1000)


class Heads(Message, frozen=True):
    heads: list[ModuleRef]  # the latest version of each path that is registered
    shard_count: int  # of the projector


# Executions


class ExecuteRequest(EntryRequest, frozen=True):
    """`POST /api/execute`."""

    payload: JsonObject | None = None
    workload: JsonObject | None = None  # another name for `payload`
    parent_execution_id: TextId | None = None


class ExecutionStarted(Message, frozen=True):
    execution_id: TextId
    status: Literal["started"] = "started"
    commands_generated: int = 1


class Execution(Message, frozen=True):
    """`GET /api/executions/{id}`, which also has a page of events unless `include_events=false`.

    Addition: with `?wait_ms=N` (up to `MAX_WAIT_MS`) the answer waits that long for a final status.
    """

    execution_id: TextId
    path: str
    catalog_id: TextId
    version: int
    status: Literal["RUNNING", "COMPLETED", "FAILED", "CANCELLED"]
    result: Any = None  # `exact_json.dumps` writes it back unchanged
    error: str | None = None
    start_time: datetime | None = None
    end_time: datetime | None = None
    duration_seconds: float | None = None
    duration_human: str | None = None
    progress: int = 0
    parent_execution_id: TextId | None = None
    digest: str | None = None  # Addition: of the module
    tenant: str | None = None  # Addition
    started_by: str | None = None  # Addition


class Cancelled(Message, frozen=True):
    """`POST /api/executions/{id}/cancel`."""

    status: Literal["cancelled"] = "cancelled"
    cancelled_executions: list[TextId]  # those that were still running


class ExecutionStatus(Message, frozen=True):
    """`GET /api/executions/{id}/status`. `completed` means ended, well or badly."""

    execution_id: TextId
    current_step: str | None
    completed_steps: list[str]
    completed: bool
    failed: bool
    completion_inferred: bool = False
    variables: JsonObject = {}
    start_time: datetime
    end_time: datetime | None
    duration_seconds: float
    duration_human: str


# Commands: one for each execution, and it runs the whole playbook


class Notification(Message, frozen=True):
    """The message on `subjects.command_subject`. Expect repeats."""

    execution_id: Id
    event_id: Id
    command_id: int | str  # opaque
    step: str
    server_url: str | None = None


class Concurrency(Message, frozen=True):
    """How many executions of one namespace may run on a pool at once, from a worker's policy."""

    tenants: Annotated[int, Field(ge=1, lt=2**31)] | None = None  # for those not listed
    namespaces: dict[str, Annotated[int, Field(ge=1, lt=2**31)]] = {}

    def of(self, namespace: str, *, is_tenant: bool) -> int | None:
        return self.namespaces.get(namespace, self.tenants if is_tenant else None)


class ClaimRequest(Message, frozen=True):
    """`POST /api/commands/{event_id}/claim` answers a `Claim`, 404, or 409 with a `RefusalCode`.

    Addition, `POST /api/commands/{event_id}/extend`: the same request renews the lease, and is
    answered with a `Lease`, 404 or 409. Renew about three times in `lease_seconds`.
    """

    worker_id: Name
    # Addition: a random name for this try, new for each delivery. It makes the claim safe to
    # repeat, keeps a second delivery to the same worker out, and must go with every later call.
    claim_id: Name | None = None
    concurrency: Concurrency | None = None  # Addition


class RenderContext(Message, frozen=True):
    workload: JsonObject  # the caller's payload
    execution_id: TextId
    catalog_id: TextId


class ClaimContext(Message, frozen=True):
    tool_config: JsonObject = {}
    input: JsonObject = {}
    spec: JsonObject = {}
    render_context: RenderContext


class ClaimMeta(Message, frozen=True):
    command_id: int | str
    catalog_id: TextId
    execution_id: TextId
    step: str
    tool_kind: str
    attempt: int
    max_attempts: int
    actionable: bool = True


class Claim(Message, frozen=True):
    status: Literal["ok"] = "ok"
    event_id: Id
    execution_id: Id
    node_id: str
    node_name: str  # the `step` of the command's own events
    action: str
    context: ClaimContext
    meta: ClaimMeta
    module: ModuleRef | None = None  # Addition: the version that the execution is pinned to
    lease_seconds: float | None = None  # Addition
    tenant: str | None = None  # Addition: the execution gets no more than this tenant's grant
    # Addition, in `command_wire.Claims`: the payload as text, instead of in `context`.
    payload_json: str | None = None

    def payload(self) -> bytes:
        if self.payload_json is not None:
            return self.payload_json.encode()
        return exact_json.dumps(self.context.render_context.workload)


class Lease(Message, frozen=True):
    status: Literal["ok"] = "ok"
    lease_seconds: float


EFFECT_DENIED = "effect.denied"  # `payload` has `error`, `path` and, if it is known, `line`
COMMAND_STARTED = "command.started"  # optional
COMMAND_COMPLETED = "command.completed"  # ends the execution
COMMAND_FAILED = "command.failed"  # ends the execution; `payload.error` says why


class Event(Message, frozen=True):
    """Something that happened in an execution. Steps report under `abi.GuestEvent`'s names."""

    step: Name = Field(validation_alias=AliasChoices("step", "node_name"))
    name: Name = Field(validation_alias=AliasChoices("name", "event_type"))
    payload: JsonObject = Field({}, validation_alias=AliasChoices("payload", "context"))
    meta: JsonObject | None = None
    # Addition, on an event that ends the execution: its result, as JSON text. NoETL's own place,
    # `payload.result.context`, can hold only an object and is used when this is absent.
    result_json: str | None = None


class Reporter(Message, frozen=True):
    """Who reports on which execution. A claim that was taken over gets 409."""

    execution_id: TextId
    worker_id: Name | None = None
    claim_id: Name | None = None  # Addition
    # Addition: 1, 2, ... over one claim's requests. One that was seen already stores nothing.
    # A request that ends the execution is safe to repeat even without it.
    sequence: Annotated[Id, Field(ge=1)] | None = None


class EventRequest(Reporter, Event, frozen=True):
    """`POST /api/events`."""


class EventStored(Message, frozen=True):
    status: Literal["ok"] = "ok"
    event_id: Id
    commands_generated: int = 0


class EventBatch(Reporter, frozen=True):
    """`POST /api/events/batch`: stored in one transaction before the 202."""

    events: list[Event] = Field(min_length=1, max_length=MAX_BATCH_EVENTS)
    journal_json: str | None = None  # Addition, if the batch ends the execution: see `journal`


class BatchAccepted(Message, frozen=True):
    status: Literal["accepted"] = "accepted"
    request_id: str
    event_ids: list[Id]  # empty for a repeat


# Workers. Registration only informs the operator: claims do not depend on it.


class WorkerName(Message, frozen=True):
    """`POST /api/worker/pool/heartbeat` (404: register again) and `.../deregister`."""

    name: Name


class WorkerRegistration(WorkerName, frozen=True):
    """`POST /api/worker/pool/register`."""

    runtime: Name | None = None
    status: Name = "ready"
    capacity: Annotated[int, Field(ge=0, lt=2**31)] | None = None
    labels: JsonObject | list[str] | None = None
    pid: Id | None = None
    hostname: Name | None = None
    meta: JsonObject | None = None


class WorkerAcknowledged(Message, frozen=True):
    status: Literal["ok"] = "ok"
    name: str


class WorkerRegistered(WorkerAcknowledged, frozen=True):
    runtime_id: TextId
    runtime: str | None
    kind: Literal["worker_pool"] = "worker_pool"

"""The heads of effect frames: what a module may request, and what it is told in return.

A request's fields are computed by the playbook, so they are untrusted. One that does not validate
is that effect's error, not the execution's.
"""

from typing import Annotated, Any, Literal, NamedTuple

import orjson
from pydantic import BaseModel, ConfigDict, Field

from syspool_protocol.abi import outcome_frame

Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Pairs = list[tuple[str, str]]


class Request(BaseModel):
    # Ids and counters are natural in a subject, key or header, so numbers count as text.
    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True)


class HttpAuth(Request):
    """`credential` is the alias of a secret, which only the host can read."""

    type: Literal["bearer", "basic", "api_key", "none"] = "bearer"
    credential: str | None = None
    token: str | None = None
    username: str | None = None
    password: str | None = None
    header: str = "X-API-Key"


class HttpRequest(Request):
    """The frame's body is the request body, unless `form` is given.

    The result is `{status_code, headers}` with lower-case header names, and the response body
    goes into `data`. A status outside 200-299 has both a result and an error.
    """

    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"] = "GET"
    url: str  # a path alone is a route of the syspool server
    headers: Pairs = []
    query: Pairs = []  # added to the URL's own query
    form: Pairs | None = None
    auth: HttpAuth | None = None
    timeout: Seconds = 30
    follow_redirects: bool = False
    verify_ssl: bool = True
    response_type: Literal["json", "text", "binary"] = "json"


class _BrokerRequest(Request):
    # With neither of these the host uses its own connection.
    auth: str | None = None
    url: str | None = None


class NatsPublish(_BrokerRequest):
    """The frame's body is the message.

    Messages of one execution that share an `ordering_key` are stored in the order of their
    requests. Once one has failed, the later ones are not sent, and fail with `HELD_BACK`.
    """

    operation: Literal["js_publish"]
    subject: str
    headers: dict[str, str] | None = None
    ordering_key: str | None = None


class NatsConsume(_BrokerRequest):
    operation: Literal["js_consume"]
    stream: str
    consumer: str
    batch: int = 100
    timeout_ms: int = 1000
    ack: bool = True


class NatsGetMessage(_BrokerRequest):
    operation: Literal["js_get_msg"]
    stream: str
    seq: int | None = None
    subject: str | None = None
    last: bool = False


class NatsStreamInfo(_BrokerRequest):
    operation: Literal["js_stream_info"]
    stream: str


class NatsEnsureStream(_BrokerRequest):
    """`config` is in the form of JetStream's API, and is used only if the stream is missing."""

    operation: Literal["js_ensure_stream"]
    stream: str
    config: dict[str, Any] = {}


class NatsEnsureConsumer(_BrokerRequest):
    """As `NatsEnsureStream`, for a durable consumer."""

    operation: Literal["js_ensure_consumer"]
    stream: str
    consumer: str
    config: dict[str, Any] = {}


class NatsKey(_BrokerRequest):
    """For `kv_put`, the frame's body is the value."""

    operation: Literal["kv_get", "kv_put", "kv_delete", "kv_purge"]
    bucket: str
    key: str


class NatsKeys(_BrokerRequest):
    operation: Literal["kv_keys"]
    bucket: str
    pattern: str | None = None


NatsRequest = Annotated[
    NatsPublish
    | NatsConsume
    | NatsGetMessage
    | NatsStreamInfo
    | NatsEnsureStream
    | NatsEnsureConsumer
    | NatsKey
    | NatsKeys,
    Field(discriminator="operation"),
]


class SubscriptionPoll(_BrokerRequest):
    operation: Literal["poll"]
    stream: str
    consumer: str
    batch: int = 100
    timeout_ms: int = 1000
    ack: Literal["on_success", "auto", "manual", "defer", "none"] | bool = "on_success"


class SubscriptionSettle(_BrokerRequest):
    operation: Literal["ack", "nack", "term"]
    ack_ids: list[str]
    nack_delay_ms: int = 0


SubscriptionRequest = Annotated[
    SubscriptionPoll | SubscriptionSettle, Field(discriminator="operation")
]


class PlaybookRequest(Request):
    """The frame's body is the child's payload. The child's result goes into `value`."""

    path: str | None = None
    catalog_id: str | None = None
    version: int | Literal["latest"] = "latest"
    return_step: str | None = None
    timeout: Seconds = 300


class TimerRequest(Request):
    seconds: Seconds


class ToolError(NamedTuple):
    """What a playbook's rules see as `output.error`."""

    kind: str  # the capability's name, or `denied`, `invalid`, `timeout` or `limit`
    code: str
    message: str
    retryable: bool = False


class Outcome(NamedTuple):
    """How an effect ended.

    The guest decodes each body (as JSON if it parses, else as text) and stores it in the result.
    `into=("data",)` puts the only body at `result.data`; `into=("messages", "data")` puts body
    `i` at `result.messages[i].data`.
    """

    result: dict[str, Any] | None = None
    error: ToolError | None = None
    into: tuple[str, ...] = ()
    bodies: tuple[bytes, ...] = ()

    def frame(self, effect_id: int, duration_ms: int = 0) -> bytes:
        """Encode this outcome for `resume`."""
        head: dict[str, Any] = {"result": self.result, "duration_ms": duration_ms}
        if self.error is not None:
            head["error"] = self.error._asdict()
        if self.into:
            head["into"] = self.into
        return outcome_frame(effect_id, orjson.dumps(head), self.bodies)

"""The replies that `syspool.testing` gives to a playbook's effects."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Self

from pydantic import ValidationError

from syspool_protocol.abi import Capability
from syspool_protocol.effect_requests import REQUEST_TYPES
from syspool_protocol.effects import Outcome, ToolError
from syspool_protocol.plugin_effects import PLUGIN_WRITES


class UnscriptedEffect(AssertionError):
    """The playbook asked for something that the script has no reply for."""


@dataclass(frozen=True)
class Effect:
    """One request that the playbook made."""

    tool: str  # its capability, such as http or nats
    request: dict[str, Any]  # its parameters, such as `url` or `subject`
    body: bytes  # an HTTP body, a message, or a sub-playbook's payload
    at: float  # seconds on the fake clock

    @property
    def json(self) -> Any:
        return json.loads(self.body)

    @property
    def name(self) -> str:
        """What a script matches: `POST <url>`, an operation, or a sub-playbook's path."""
        if self.tool == "http":
            return f"{self.request.get('method')} {self.request.get('url')}"
        return str(self.request.get("path" if self.tool in ("playbook", "wasm") else "operation"))


@dataclass(frozen=True)
class Response:
    """An HTTP reply. A body of str or bytes is sent as it is, and any other as JSON."""

    status: int = 200
    body: Any = ""
    headers: Mapping[str, str] = field(default_factory=dict)
    after: float = 0  # seconds


@dataclass(frozen=True)
class Failure:
    """An effect of any tool that goes wrong, as a refused connection does."""

    code: str
    message: str = "scripted failure"
    retryable: bool = False
    after: float = 0


@dataclass
class _Rule:
    tool: str
    pattern: str
    replies: list[Any]


class Script:
    """Says how to answer effects. The first rule that matches answers.

    A rule's replies are used in turn, and the last one repeats. A reply may be a `Failure`, or a
    function from the `Effect` to a reply. In a pattern, `*` stands for any text.
    """

    def __init__(self) -> None:
        self._rules: list[_Rule] = []

    def http(
        self, method: str, url: str, *replies: Response | Failure | Callable[[Effect], Any]
    ) -> Self:
        return self._add("http", f"{method.upper()} {url}", replies or (Response(),))

    def nats(self, operation: str, *results: Any) -> Self:
        """A result is a dict of the operation's result fields."""
        return self._add("nats", operation, results or ({},))

    def subscription(self, operation: str, *results: Any) -> Self:
        """For `poll`, a result may be just the list of the messages' data."""
        return self._add("subscription", operation, results or ({},))

    def queue(self, operation: str, *results: Any) -> Self:
        """For `call`, a result is the service's answer."""
        return self._add("queue", operation, results or ({},))

    def playbook(self, path: str, *results: Any) -> Self:
        return self._add("playbook", path, results or (None,))

    def wasm(self, path: str, *results: Any) -> Self:
        """A result is the step's: `{"output_b64": ..., "flush": ...}`."""
        return self._add("wasm", path, results or (None,))

    def jwt(self, *claims: Any) -> Self:
        """A reply is the claims of a good token. No signature is checked."""
        return self._add("jwt", "verify", claims or ({},))

    def credential(self, operation: str, *results: Any) -> Self:
        """For `list`, a result may be just the list of the clients' states."""
        return self._add("credential", operation, results or ({},))

    def _add(self, tool: str, pattern: str, replies: tuple[Any, ...]) -> Self:
        literal = pattern.replace("[", "[[]").replace("?", "[?]")
        self._rules.append(_Rule(tool, literal, list(replies)))
        return self

    def _answer(self, effect: Effect) -> tuple[Outcome, float]:
        """The outcome, and how many seconds it takes."""
        try:
            request = REQUEST_TYPES[Capability(effect.tool)].validate_python(effect.request)
        except ValidationError as error:  # as the host would answer
            return Outcome(error=ToolError("invalid", "INVALID_REQUEST", str(error))), 0
        if effect.tool in PLUGIN_WRITES:  # a plug-in cannot read a reply
            return Outcome({}), 0
        matching = (
            r for r in self._rules if r.tool == effect.tool and fnmatchcase(effect.name, r.pattern)
        )
        rule = next(matching, None)
        if rule is None:
            raise UnscriptedEffect(f"the script has no reply for {effect.tool} {effect.name}")
        reply = rule.replies.pop(0) if len(rule.replies) > 1 else rule.replies[0]
        reply = reply(effect) if callable(reply) else reply
        if not isinstance(reply, Response | Failure):
            return _result(effect, reply), 0
        timeout = getattr(request, "timeout", reply.after)
        if reply.after > timeout:
            return Outcome(
                error=ToolError("timeout", "TIMEOUT", f"no reply in {timeout:g} s", True)
            ), timeout
        if isinstance(reply, Failure):
            return Outcome(
                error=ToolError(effect.tool, reply.code, reply.message, reply.retryable)
            ), reply.after
        return _http_outcome(effect, reply), reply.after


def _http_outcome(effect: Effect, response: Response) -> Outcome:
    body, status = response.body, response.status
    if not isinstance(body, bytes):
        body = (body if isinstance(body, str) else json.dumps(body)).encode()
    if effect.request.get("response_type") == "text":
        body = json.dumps(body.decode(errors="replace")).encode()
    error = None
    if not 200 <= status < 300:
        retryable = status == 429 or status >= 500
        error = ToolError("http", f"HTTP_{status}", f"{effect.name} answered {status}", retryable)
    headers = {name.lower(): value for name, value in response.headers.items()}
    return Outcome({"status_code": status, "headers": headers}, error, ("data",), (body,))


def _result(effect: Effect, reply: Any) -> Outcome:
    if effect.tool == "http":
        return _http_outcome(effect, Response(200, reply))
    if effect.tool in ("playbook", "wasm"):
        return Outcome({"value": reply})
    if effect.tool == "queue":
        return Outcome({"data": reply} if effect.name == "call" else reply)
    if effect.tool == "jwt":
        return Outcome({"claims": reply})
    if effect.tool == "credential":
        fields = {"clients": reply} if isinstance(reply, list) else reply
        return Outcome({"clients": [], "unset": [], **fields} if effect.name == "list" else fields)
    if isinstance(reply, list):
        messages = [_message(sequence, data) for sequence, data in enumerate(reply, 1)]
        reply = {"messages": messages}
    if "messages" in reply:
        ids = [message.get("ack_id") for message in reply["messages"]]
        reply = {"count": len(ids), "ack_ids": ids, **reply}
    return Outcome({"status": "success", **reply})


def _message(sequence: int, data: Any) -> dict[str, Any]:
    metadata = {
        "subject": "test",
        "stream_seq": sequence,
        "consumer_seq": sequence,
        "delivered": 1,
        "pending": 0,
    }
    return {
        "id": str(sequence),
        "ack_id": f"ack-{sequence}",
        "data": data,
        "headers": {},
        "attributes": {},
        "metadata": metadata,
    }

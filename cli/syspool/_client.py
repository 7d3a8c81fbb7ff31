"""A client of the server's API, for the commands that need one."""

import base64
import time
from collections.abc import Callable, Mapping
from typing import Self, TypeVar

import httpx
from pydantic import ValidationError

from syspool._console import Verdict
from syspool._discovery import Endpoint, find_server
from syspool._errors import ApiError, InputError, Unreachable, WrongToken
from syspool_protocol import exact_json, wire
from syspool_protocol.access_wire import TENANT_HEADER, WRONG_TOKEN
from syspool_protocol.tls import trusting_the_server

T = TypeVar("T")

_TIMEOUT = httpx.Timeout(120, connect=10)
_WAIT_MS = 10_000
_OUTAGE_SECONDS = 60  # for how long a wait outlasts a server that is away
_RETRY_SECONDS = 0.5

_IF_UNREACHABLE = "Check NOETL_SERVER_URL, or unset it and start a local stack with `syspool up`."
_IF_WRONG_TOKEN = (
    "The token is unknown, revoked, or a tenant's where the operator's is needed.\n"
    "Check SYSPOOL_TOKEN, which comes first if it is set, and NOETL_INTERNAL_API_TOKEN."
)


class Client:
    def __init__(self, endpoint: Endpoint, timeout: httpx.Timeout | float = _TIMEOUT) -> None:
        if not (endpoint.token.isascii() and endpoint.token.isprintable()):
            raise InputError("the API token holds characters that cannot go in an HTTP header")
        try:
            url = httpx.URL(endpoint.url)
        except (httpx.InvalidURL, UnicodeError) as error:
            raise InputError(f"NOETL_SERVER_URL is not a URL: {error}") from error
        if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65535:
            raise InputError("NOETL_SERVER_URL must look like http://host:port")
        self._origin = f"{url.scheme}://{url.netloc.decode()}"
        headers = {"Authorization": f"Bearer {endpoint.token}"}
        if endpoint.tenant:
            headers[TENANT_HEADER] = endpoint.tenant
        self._http = httpx.Client(
            base_url=url,
            headers=headers,
            timeout=timeout,
            # The token must not travel through a proxy that the environment happens to name.
            trust_env=False,
            verify=url.scheme == "https" and trusting_the_server(endpoint.ca_file),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def is_noetl(self) -> bool:
        """Whether this is NoETL's own server, which lacks our additions to its protocol."""
        try:
            return self._http.get("/api/ready").status_code == httpx.codes.NOT_FOUND
        except httpx.HTTPError:
            return False  # the next call says why

    def register(
        self, source: bytes, file: str, files: Mapping[str, bytes] | None = None
    ) -> wire.Registered:
        # In base64, so that the compiler sees the file's own encoding.
        request = wire.RegisterRequest(
            content=base64.b64encode(source).decode(),
            file=file[-500:],
            files={name: base64.b64encode(each).decode() for name, each in (files or {}).items()},
        )
        return self.post("/api/catalog/register", request, wire.Registered)

    def latest(self, path: str) -> wire.CatalogEntry:
        return self.post("/api/catalog/resource", wire.EntryRequest(path=path), wire.CatalogEntry)

    def execute(self, path: str, payload: bytes) -> wire.ExecutionStarted:
        request = checked(wire.ExecuteRequest, path=path, payload=exact_json.loads(payload))
        return self.post("/api/execute", request, wire.ExecutionStarted)

    def execution(self, execution_id: int, wait_ms: int = 0) -> tuple[wire.Execution, bytes]:
        """The result is cut out of the reply, not decoded, so its text stays as it is."""
        route = f"/api/executions/{execution_id}?include_events=false&wait_ms={wait_ms}"
        members = {each.key: each.text for each in exact_json.members(self.call("GET", route))}
        result = members.pop("result", b"null")
        rest = b",".join(b'"%s":%s' % (str(key).encode(), text) for key, text in members.items())
        return self._decode(wire.Execution, b"{%s}" % rest), result

    def wait(self, execution_id: int) -> Verdict:
        """Wait for the execution to end, through a restart of the server if need be."""
        while True:
            execution, result = through_outages(
                execution_id, lambda: self.execution(execution_id, _WAIT_MS)
            )
            if execution.status == "COMPLETED":
                return Verdict(result)
            if execution.status != "RUNNING":
                return Verdict(result, execution.error or f"it ended as {execution.status}")
            time.sleep(_RETRY_SECONDS)  # a server may end its long poll at once

    def get(self, route: str, reply: type[wire.M]) -> wire.M:
        return self._decode(reply, self.call("GET", route))

    def post(self, route: str, request: wire.Message, reply: type[wire.M]) -> wire.M:
        return self._decode(reply, self.call("POST", route, wire.encode(request)))

    def call(self, method: str, route: str, body: bytes | None = None) -> bytes:
        headers = {"Content-Type": "application/json"} if body else {}
        try:
            reply = self._http.request(method, route, content=body, headers=headers)
        except httpx.HTTPError as error:
            raise Unreachable(
                f"cannot reach the server at {self._origin}: {error}\n{_IF_UNREACHABLE}"
            ) from error
        if reply.is_success:
            return reply.content
        reason = wire.describe_refusal(reply.content)
        if reply.status_code == httpx.codes.UNPROCESSABLE_ENTITY:
            raise ApiError(f"the server refused it:\n{reason}")  # diagnostics start their own line
        if reply.status_code == httpx.codes.FORBIDDEN and reason == WRONG_TOKEN:
            raise WrongToken(f"the server answered 403: {reason}\n{_IF_WRONG_TOKEN}")
        kind = Unreachable if reply.status_code in (429, 502, 503, 504) else ApiError
        raise kind(f"the server answered {reply.status_code}: {reason}")

    def _decode(self, model: type[wire.M], reply: bytes) -> wire.M:
        try:
            return wire.decode(model, reply)
        except (exact_json.MalformedJson, ValidationError) as error:
            raise ApiError(f"{self._origin} does not answer as a syspool server does") from error


def connect() -> Client:
    """A client of the server that the environment names, or else of the local stack."""
    return Client(find_server())


def checked(model: type[wire.M], **fields: object) -> wire.M:
    """A request made of the user's arguments. A fault in one is told without asking the server."""
    try:
        request = model.model_validate(fields)
        wire.encode(request)
    except ValidationError as error:
        fault = error.errors()[0]
        where = " ".join(str(part) for part in fault["loc"] if part not in ("values", "[key]"))
        raise InputError(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from error
    except TypeError as error:
        raise InputError("an argument, or the input, is not UTF-8") from error
    return request


def through_outages(execution_id: int, ask: Callable[[], T]) -> T:
    """Ask after an execution, and again for as long as a restart of the server may take."""
    deadline: float | None = None
    while True:
        try:
            return ask()
        except Unreachable as error:
            deadline = deadline or time.monotonic() + _OUTAGE_SECONDS
            if time.monotonic() > deadline:
                raise Unreachable(f"lost sight of execution {execution_id}: {error}") from error
        time.sleep(_RETRY_SECONDS)

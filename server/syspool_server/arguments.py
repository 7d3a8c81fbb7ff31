"""Reads a request into the arguments of its route: bounded, exact and validated."""

import asyncio
import re
from typing import Any

from pydantic import ValidationError
from starlette.requests import ClientDisconnect, Request

from syspool_protocol import exact_json, wire
from syspool_protocol.exact_json import Location
from syspool_server.callers import Caller
from syspool_server.errors import Fault, InvalidField, InvalidFields, TooLarge, faults_of
from syspool_server.routes import Parameter, Route
from syspool_server.services import Services

_DECODE_INLINE_BYTES = 256 * 2**10  # more would hold up other requests
_BODY_SECONDS = 120  # a body that never ends would keep its place for ever
_JSON_TYPE = re.compile(r"\s*application/([^;]*\+)?json\s*(;|$)", re.IGNORECASE)
_ABSENT = object()


async def read_arguments(
    route: Route, request: Request, services: Services, caller: Caller | None
) -> dict[str, Any]:
    given = {"services": services, "request": request, "caller": caller}
    body = await _json_body(request) if route.takes_body else _ABSENT
    arguments: dict[str, Any] = {}
    faults: list[Fault] = []
    for parameter in route.parameters:
        name = parameter.declared.name
        if not parameter.is_sent:
            arguments[name] = given[parameter.source]
            continue
        value, location = _find(parameter, request, body)
        if value is not _ABSENT:
            try:
                arguments[name] = parameter.adapter.validate_python(value)
            except ValidationError as error:
                faults += faults_of(error, location)
        elif parameter.declared.default is parameter.declared.empty:
            faults.append(Fault(type="missing", loc=location, msg="Field required"))
    if faults:
        raise InvalidFields(faults)
    return arguments


def _find(parameter: Parameter, request: Request, body: object) -> tuple[object, Location]:
    name = parameter.declared.name
    match parameter.source:
        case "path":
            return request.path_params[name], ("path", name)
        case "query":
            return request.query_params.get(name, _ABSENT), ("query", name)
        case "whole query":
            return dict(request.query_params), ("query",)
    return body, ("body",)


async def _json_body(request: Request) -> object:
    raw = await read_body(request, wire.MAX_BODY_BYTES)
    if not raw:
        return _ABSENT
    decoded = await decode_body(raw)
    if not _JSON_TYPE.match(request.headers.get("content-type") or "application/json"):
        raise InvalidField((), "must be sent with Content-Type: application/json")
    return decoded


async def read_body(request: Request, limit: int) -> bytes:
    chunks = []
    size = 0
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                size += len(chunk)
                if size > limit:
                    raise TooLarge((), f"is larger than {limit} bytes")
                request.scope["visit"].hold(size)
                chunks.append(chunk)
    except TimeoutError:
        raise InvalidField((), f"did not arrive within {_BODY_SECONDS} s") from None
    except ClientDisconnect:
        raise InvalidField((), "was cut short") from None
    return b"".join(chunks)


async def decode_body(raw: bytes) -> Any:
    try:
        if len(raw) <= _DECODE_INLINE_BYTES:
            return exact_json.loads(raw)
        return await asyncio.to_thread(exact_json.loads, raw)
    except exact_json.MalformedJson as error:
        raise InvalidField(error.location, error.reason) from error

"""What every route has in common: the token, bounded and exact bodies, replies and refusals.

The order of checks is NoETL's: method (405), then token (503, 403), then body (413, 422). A 429
can come before either.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, cast

import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from syspool_protocol import exact_json, wire
from syspool_server import access, admission
from syspool_server.callers import OPERATOR, Caller, caller_of
from syspool_server.database import for_a_client
from syspool_server.errors import (
    InvalidField,
    Refusal,
    TooLarge,
)
from syspool_server.services import Services, services_of

Handler = Callable[[Request], Coroutine[Any, Any, Response]]

# Paging by id, for the lists that operators read.
After = Annotated[wire.Id, Query(description="List from after this id")]
Limit = Annotated[int, Query(ge=1, le=1000)]

_DECODE_INLINE_BYTES = 256 * 2**10  # more would hold up other requests
_MAX_FAULTS = 20
_BODY_SECONDS = 120  # a body that never ends would keep its place for ever


async def read_body(request: Request, limit: int) -> bytes:
    chunks = []
    size = 0
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                size += len(chunk)
                if size > limit:
                    raise TooLarge((), f"is larger than {limit} bytes")
                request.state.visit.hold(size)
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


class _DecodedRequest(Request):
    """Hands FastAPI a body that has been read and decoded already."""

    def __init__(self, request: Request, raw: bytes, decoded: Any) -> None:
        super().__init__(request.scope, request.receive)
        self._raw = raw
        self._decoded = decoded

    async def body(self) -> bytes:
        return self._raw

    async def json(self) -> Any:
        return self._decoded


class _GuardedRoute(APIRoute):
    """FastAPI parses a body before it runs dependencies, so the token cannot be one of them."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()
        open_to_tenants = not self.path.startswith("/api/internal/") and any(
            dependency.call is caller_of for dependency in self.dependant.dependencies
        )

        async def guarded(request: Request) -> Response:
            services = await services_of(request)
            with admission.Visit(services.admission) as visit:
                request.state.visit = visit
                if open_to_tenants:
                    with for_a_client():
                        request.state.caller = await _admit_client(services, request, visit)
                        return await read_and_handle(request)
                request.state.caller = access.require_operator(services, request)
                visit.enter(admission.WORKERS)
                return await read_and_handle(request)

        async def read_and_handle(request: Request) -> Response:
            if self.body_field is not None:
                raw = await read_body(request, wire.MAX_BODY_BYTES)
                request = _DecodedRequest(request, raw, await decode_body(raw) if raw else None)
            return await handle(request)

        return guarded


async def _admit_client(services: Services, request: Request, visit: admission.Visit) -> Caller:
    if access.is_from_operator(services, request):
        visit.enter(admission.OPERATOR)
        return OPERATOR
    visit.enter(admission.room_of_token(request.headers["authorization"]))
    visit.enter(admission.TENANTS)
    caller = await access.identify(services, request)
    visit.enter(admission.room_of_tenant(str(caller.tenant)))
    return caller


def guarded_router(tag: str) -> APIRouter:
    """A router whose routes need the operator's token, or a tenant's if they take a `Calling`."""
    return APIRouter(
        tags=[tag],
        route_class=_GuardedRoute,
        strict_content_type=False,
        responses={
            403: {"description": "The token is missing or wrong"},
            429: {"description": "Too much is under way; retry"},
            503: {"description": "The server has no token, or Postgres is unavailable"},
        },
    )


def reply(content: object, status: int = 200) -> Response:
    """FastAPI's own encoder would round long decimals."""
    return Response(exact_json.dumps(content), status, media_type="application/json")


def spliced(stored_json: str | None) -> orjson.Fragment | None:
    """A json or jsonb column, for a reply, without decoding it."""
    return None if stored_json is None else orjson.Fragment(stored_json)


async def answer_refusal(request: Request, error: Exception) -> Response:
    refusal = cast(Refusal, error)
    response = reply({"detail": refusal.detail}, refusal.status)
    if refusal.retry_after is not None:
        response.headers["Retry-After"] = str(refusal.retry_after)
    return response


async def answer_invalid(request: Request, error: Exception) -> Response:
    """As FastAPI does, but without echoing the input, which can be large or secret."""
    faults = cast(RequestValidationError, error).errors()[:_MAX_FAULTS]
    detail = [{key: fault[key] for key in ("type", "loc", "msg")} for fault in faults]
    return reply({"detail": detail}, 422)

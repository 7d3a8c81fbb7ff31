"""Who a request comes from, what it may do, and which pool runs its commands."""

import hmac

from fastapi import Request

from syspool_protocol import subjects
from syspool_server.callers import OPERATOR, Caller
from syspool_server.entries import Entry
from syspool_server.errors import Forbidden, NotConfigured
from syspool_server.services import Services

_WRONG_TOKEN = "Invalid service-account token for /api/internal/*."


def require_operator(services: Services, request: Request) -> Caller:
    if not _is_operators(services, _bearer_token(services, request)):
        raise Forbidden(_WRONG_TOKEN)
    return OPERATOR


async def identify(services: Services, request: Request) -> Caller:
    return require_operator(services, request)


async def authorize(services: Services, caller: Caller, action: str, resource: str = "") -> None:
    if caller.tenant is not None:
        raise Forbidden(f"{action} is denied")


async def choose_pool(services: Services, caller: Caller, entry: Entry) -> str:
    return subjects.SYSTEM_POOL if entry.runs_on_system_pool else subjects.SHARED_POOL


def _bearer_token(services: Services, request: Request) -> bytes:
    if not services.settings.token:
        raise NotConfigured(
            "Internal API not configured: NOETL_INTERNAL_API_TOKEN env var unset on the server."
        )
    header = request.headers.get("authorization")
    if not header:
        raise Forbidden("Internal API requires Authorization header with Bearer token.")
    scheme, _, token = header.partition(" ")
    token = token.strip(" \t")
    if scheme.lower() != "bearer" or not token:
        raise Forbidden("Internal API requires 'Bearer <token>' Authorization scheme.")
    # Starlette decodes headers as Latin-1, so this gives back the bytes that were sent.
    return token.encode("latin-1")


def _is_operators(services: Services, token: bytes) -> bool:
    return hmac.compare_digest(token, services.settings.token.encode())

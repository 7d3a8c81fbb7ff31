"""Tells a caller who the server takes it for, which is also how a client checks a token."""

from fastapi import Response

from syspool_protocol import wire
from syspool_server.access import authorize
from syspool_server.callers import Calling
from syspool_server.routing import guarded_router, reply
from syspool_server.services import Injected

router = guarded_router("tokens")


class Identity(wire.Message, frozen=True):
    tenant: str | None  # null for the operator
    subject: str
    roles: tuple[str, ...]


@router.get("/api/whoami", response_model=Identity)
async def identify_caller(caller: Calling, services: Injected) -> Response:
    """The tenant, subject and roles of the token."""
    await authorize(services, caller, "identity.read")
    return reply(Identity(tenant=caller.tenant, subject=caller.subject, roles=caller.roles))

"""Tells a caller who the server takes it for, which is also how a client checks a token."""

from starlette.responses import Response

from syspool_protocol import wire
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("tokens")


class Identity(wire.Message, frozen=True):
    tenant: str | None  # null for the operator
    subject: str
    roles: tuple[str, ...]


@router.get("/api/whoami", response_model=Identity)
async def identify_caller(caller: Caller, services: Services) -> Response:
    """The tenant, subject and roles of the token."""
    await authorize(services, caller, "identity.read")
    return reply(Identity(tenant=caller.tenant, subject=caller.subject, roles=caller.roles))

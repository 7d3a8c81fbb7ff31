"""Storage for the OAuth2 tokens that workers share. The server sees them only sealed."""

from starlette.responses import Response

from syspool_protocol import credential_wire as wire
from syspool_server.database import load_queries
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("credentials")
_SQL = load_queries("credentials")


@router.post("/api/internal/credentials/read", response_model=wire.StoredCredential)
async def read_credential(body: wire.CredentialId, services: Services) -> Response:
    """The sealed token, or revision 0 if there has been none."""
    row = await services.database.fetch_one(_SQL["read"], body.credential_id)
    return reply(wire.StoredCredential(**row) if row else wire.StoredCredential())


@router.post("/api/internal/credentials/lease", response_model=wire.Changed)
async def lease_credential(body: wire.LeaseRequest, services: Services) -> Response:
    """Take the right to replace a revision, unless it is past or another holds that right."""
    arguments = (body.credential_id, body.revision, body.holder, body.seconds)
    return await _change(services, "lease", *arguments)


@router.post("/api/internal/credentials/store", response_model=wire.Changed)
async def store_credential(body: wire.StoreRequest, services: Services) -> Response:
    """Replace a revision, unless it is past."""
    return await _change(services, "store", body.credential_id, body.revision, body.sealed)


@router.post("/api/internal/credentials/release", response_model=wire.Changed)
async def release_credential(body: wire.ReleaseRequest, services: Services) -> Response:
    """Give up a lease."""
    return await _change(services, "release", body.credential_id, body.holder)


@router.post("/api/internal/credentials/schedule", response_model=wire.Changed)
async def schedule_credentials(body: wire.ScheduleRequest, services: Services) -> Response:
    """Set when each token falls due."""
    return await _change(services, "schedule", list(body.due_in), list(body.due_in.values()))


async def _change(services: Services, query: str, *arguments: object) -> Response:
    rows = await services.database.fetch(_SQL[query], *arguments)
    return reply(wire.Changed(changed=bool(rows)))

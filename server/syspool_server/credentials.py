"""Storage for the OAuth2 tokens that workers share. The server sees them only sealed."""

from fastapi import Response

from syspool_protocol import credential_wire as wire
from syspool_server.database import load_queries
from syspool_server.routing import guarded_router, reply
from syspool_server.services import Injected, Services

router = guarded_router("credentials")
_SQL = load_queries("credentials")


@router.post("/api/internal/credentials/read", response_model=wire.StoredCredential)
async def read_credential(body: wire.CredentialId, services: Injected) -> Response:
    """The sealed token, or revision 0 if there has been none."""
    row = await services.database.fetch_one(_SQL["read"], body.credential_id)
    return reply(wire.StoredCredential(**row) if row else wire.StoredCredential())


@router.post("/api/internal/credentials/lease", response_model=wire.Changed)
async def lease_credential(body: wire.LeaseRequest, services: Injected) -> Response:
    """Take the right to replace a revision, unless it is past or another holds that right."""
    arguments = (body.credential_id, body.revision, body.holder, body.seconds)
    return await _change(services, "lease", *arguments)


@router.post("/api/internal/credentials/store", response_model=wire.Changed)
async def store_credential(body: wire.StoreRequest, services: Injected) -> Response:
    """Replace a revision, unless it is past."""
    return await _change(services, "store", body.credential_id, body.revision, body.sealed)


@router.post("/api/internal/credentials/release", response_model=wire.Changed)
async def release_credential(body: wire.ReleaseRequest, services: Injected) -> Response:
    """Give up a lease."""
    return await _change(services, "release", body.credential_id, body.holder)


@router.post("/api/internal/credentials/schedule", response_model=wire.Changed)
async def schedule_credentials(body: wire.ScheduleRequest, services: Injected) -> Response:
    """Set when each token falls due."""
    return await _change(services, "schedule", list(body.due_in), list(body.due_in.values()))


async def _change(services: Services, query: str, *arguments: object) -> Response:
    rows = await services.database.fetch(_SQL[query], *arguments)
    return reply(wire.Changed(changed=bool(rows)))

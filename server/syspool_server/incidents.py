"""Incidents: one row for each unbroken stretch of trouble, however many replicas see it.

The server only keeps the record. Which incidents deserve an alert is for `system/notify_alert`.
"""

from datetime import timedelta

from starlette.responses import Response

from syspool_protocol import incident_wire
from syspool_protocol.incident_wire import Incident
from syspool_server.database import Database, load_queries
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.storable import storable_text

router = Router("incidents")
_SQL = load_queries("incidents")

_ERROR_CHARACTERS = 2000
_SILENT_AFTER = timedelta(seconds=60)  # a worker that has died reports no recovery


async def track(database: Database) -> None:
    """Bring the incidents into line with what is wrong now."""
    if not await database.value(_SQL["watching"]):
        return
    async with database.transaction() as connection:
        if await connection.fetchval(_SQL["lock"]):
            await connection.execute(_SQL["forget_silent_workers"], _SILENT_AFTER)
            await connection.execute(_SQL["clear"])
            await connection.execute(_SQL["open_and_count"])


@router.get("/api/internal/incidents", response_model=incident_wire.Incidents)
async def list_incidents(services: Services) -> Response:
    """List the incidents that are open, or that have cleared with their alert still owed."""
    async with services.database.connection() as connection:
        alerting = await connection.fetchval(_SQL["alerting"])
        incidents = [Incident(**row) for row in await connection.fetch(_SQL["list"])]
    return reply(incident_wire.Incidents(alerting=alerting, incidents=incidents))


@router.post("/api/internal/incidents/resident", response_model=incident_wire.Noted)
async def note_resident(body: incident_wire.ResidentFailures, services: Services) -> Response:
    """Record that a resident's passes are failing on one worker, or have stopped failing."""
    if body.failures:
        error = body.error and storable_text(body.error[:_ERROR_CHARACTERS])
        await services.database.fetch(
            _SQL["note_resident"], body.path, body.worker_id, body.failures, error
        )
    else:
        await services.database.fetch(_SQL["forget_resident"], body.path, body.worker_id)
    return reply(incident_wire.Noted())


@router.post("/api/internal/incidents/claim", response_model=incident_wire.IncidentClaim)
async def claim_incidents(body: incident_wire.IncidentClaimRequest, services: Services) -> Response:
    """Lease the incidents that are due, oldest first."""
    lease = timedelta(seconds=body.lease_seconds)
    rows = await services.database.fetch(_SQL["claim"], body.limit, lease)
    incidents = sorted((Incident(**row) for row in rows), key=lambda each: each.incident_id)
    return reply(incident_wire.IncidentClaim(incidents=incidents))


@router.post("/api/internal/incidents/settle", response_model=incident_wire.Noted)
async def settle_incident(body: incident_wire.IncidentSettlement, services: Services) -> Response:
    """Record that an incident's alert was sent, or say when it is due again."""
    noted = await services.database.value(
        _SQL["settle"], body.incident_id, body.sent, body.due_count, body.due_seconds
    )
    return reply(incident_wire.Noted(noted=bool(noted)))

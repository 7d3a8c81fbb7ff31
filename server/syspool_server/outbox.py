"""The outbox's routes. The rules of claiming are in `migrations/0002_outbox.sql`."""

import secrets
from datetime import timedelta

import orjson
from starlette.requests import Request
from starlette.responses import Response

from syspool_protocol import outbox_wire, tracing
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.database import Database, load_queries
from syspool_server.replies import reply
from syspool_server.routes import After, Limit, Router
from syspool_server.services import Services
from syspool_server.storable import storable_text

router = Router("outbox")
_SQL = load_queries("outbox")

_ERROR_CHARACTERS = 2000


@router.post("/api/internal/outbox/claim", response_model=outbox_wire.OutboxClaim)
async def claim_rows(
    body: outbox_wire.OutboxClaimRequest, request: Request, services: Services
) -> Response:
    """Lease ready rows. None is offered while an earlier row of its execution is held up."""
    lease = secrets.token_hex(12)

    async def attempt() -> Response | None:
        if await request.is_disconnected():
            return _no_rows()  # rows leased to nobody would wait out the whole lease
        [found] = await services.database.fetch(
            _SQL["claim"],
            body.limit,
            services.settings.outbox_lease,
            lease,
            outbox_wire.MAX_CLAIM_BYTES,
            services.outbox_walk_from,
            body.behind,
        )
        services.outbox_walk_from = found["walk_from"]
        if not found["claimed"]:
            return None
        rows = [orjson.Fragment(row) for row in found["rows_json"]]
        return reply({"rows": rows, "claimed": found["claimed"], "lease": lease})

    claimed = await services.wakeups.poll("outbox", body.wait_ms, attempt)
    if claimed is None and body.wait_ms:
        tracing.current().discard()  # an idle publisher asks four times a second
    return claimed or _no_rows()


def _no_rows() -> Response:
    return reply({"rows": [], "claimed": 0})


@router.post("/api/internal/outbox/mark-published", response_model=outbox_wire.MarkedPublished)
async def mark_published(body: outbox_wire.MarkPublishedRequest, services: Services) -> Response:
    """Record that rows reached the stream."""
    await services.database.fetch(_SQL["mark_published"], body.outbox_ids)
    return reply(outbox_wire.MarkedPublished(marked=len(body.outbox_ids)))


@router.post("/api/internal/outbox/mark-failed", response_model=outbox_wire.MarkedFailed)
async def mark_failed(body: outbox_wire.MarkFailedRequest, services: Services) -> Response:
    """Make a row back off, or park it."""
    delay = 0 if body.park else min(body.max_delay_seconds, 2 ** min(8, body.attempts - 1))
    await services.database.fetch(
        _SQL["mark_failed"],
        body.outbox_id,
        "PARKED" if body.park else "FAILED",
        storable_text(body.error[:_ERROR_CHARACTERS]),
        timedelta(seconds=delay),
        body.lease,
    )
    return reply(outbox_wire.MarkedFailed(available_at_in=delay))


@router.post("/api/internal/outbox/release", response_model=outbox_wire.Released)
async def release_rows(body: outbox_wire.ReleaseRequest, services: Services) -> Response:
    """Give back leased rows that were not tried."""
    released = await services.database.value(_SQL["release"], body.outbox_ids, body.lease)
    return reply(outbox_wire.Released(released=released))


@router.get("/api/internal/outbox/pending-count", response_model=outbox_wire.PendingCount)
async def count_pending(services: Services) -> Response:
    """Count the rows that are ready, those with an expired lease included."""
    pending = await services.database.value(_SQL["pending_count"], services.settings.outbox_lease)
    return reply(outbox_wire.PendingCount(pending=pending))


@router.get("/api/outbox/parked", response_model=outbox_wire.ParkedRows)
@router.get("/api/internal/outbox/parked", response_model=outbox_wire.ParkedRows)
async def list_parked(
    caller: Caller, services: Services, after: After = 0, limit: Limit = 100
) -> Response:
    """List the rows that were given up on, with their errors. A tenant's are its executions'."""
    await authorize(services, caller, "outbox.list")
    rows = await services.database.fetch(_SQL["list_parked"], after, limit, caller.tenant)
    return reply(outbox_wire.ParkedRows(rows=[outbox_wire.ParkedRow(**row) for row in rows]))


@router.post("/api/outbox/retry", response_model=outbox_wire.Retried)
@router.post("/api/internal/outbox/retry", response_model=outbox_wire.Retried)
async def retry_parked(
    body: outbox_wire.RetryRequest, caller: Caller, services: Services
) -> Response:
    """Make parked rows pending again, with no attempts counted."""
    await authorize(services, caller, "outbox.retry")
    retried = await services.database.value(_SQL["retry_parked"], body.outbox_ids, caller.tenant)
    return reply(outbox_wire.Retried(retried=retried))


async def fold_tally(database: Database) -> None:
    """Keep the tally behind `pending-count` short."""
    await database.fetch(_SQL["fold_tally"])

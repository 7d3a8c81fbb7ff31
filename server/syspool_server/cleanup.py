"""Retention's routes. The caller gives the periods; nothing unfinished is deleted at any age."""

from datetime import timedelta

from starlette.responses import Response

from syspool_protocol.cleanup_wire import Purged, PurgeRequest, Records, SweepRequest, Swept
from syspool_server.database import Database, load_queries
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("cleanup")
_SQL = load_queries("cleanup")

_START = [-(2**63), -(2**63)]
_DAY_SECONDS = 86_400
_LONGEST_SECONDS = 1000 * 365 * _DAY_SECONDS  # much more would leave Postgres's range of dates


@router.post("/api/internal/cleanup/sweep", response_model=Swept)
async def sweep(body: SweepRequest, services: Services) -> Response:
    """Delete what has expired among the next `limit` rows of one table."""
    return reply(await _sweep(services.database, body))


@router.post("/api/internal/cleanup/purge", response_model=Purged)
async def purge(services: Services, body: PurgeRequest | None = None) -> Response:
    """NoETL's route, whose callers expect one call to do it all. Each batch commits by itself."""
    periods, database = body or PurgeRequest(), services.database
    return reply(
        Purged(
            commands_purged=await _sweep_all(
                database, "commands", periods.command_retention_days * _DAY_SECONDS
            ),
            runtime_purged=await _sweep_all(
                database, "workers", periods.runtime_stale_minutes * 60
            ),
            event_rows_purged=await _sweep_all(
                database, "events", periods.event_retention_days * _DAY_SECONDS
            ),
        )
    )


async def _sweep(database: Database, request: SweepRequest) -> Swept:
    age = timedelta(seconds=min(request.older_than_seconds, _LONGEST_SECONDS))
    [found] = await database.fetch(
        _SQL[request.records], request.after or _START, request.limit, age, request.dry_run
    )
    return Swept(**found)


async def _sweep_all(database: Database, records: Records, seconds: float) -> int:
    if seconds <= 0:
        return 0
    request = SweepRequest(records=records, older_than_seconds=min(seconds, _LONGEST_SECONDS))
    total = 0
    while True:
        swept = await _sweep(database, request)
        total += swept.rows
        if swept.next is None:
            return total
        request = request.model_copy(update={"after": swept.next})

"""A path's history: listing versions without their sources, and going back to one."""

from starlette.responses import Response

from syspool_protocol import wire
from syspool_protocol.catalog_wire import RollbackRequest, RolledBack, Versions, VersionSummary
from syspool_protocol.logs import get_logger
from syspool_server import entries, quotas
from syspool_server.access import authorize
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.errors import NotFound
from syspool_server.ownership import check_registration
from syspool_server.replies import reply
from syspool_server.routes import After, Limit, Router
from syspool_server.services import Services

log = get_logger(__name__)
router = Router("catalog")
_SQL = load_queries("catalog")


@router.get("/api/catalog/versions", response_model=Versions)
async def list_versions(
    caller: Caller,
    services: Services,
    path: wire.Name | None = None,
    latest: bool = False,
    after: After = 0,
    limit: Limit = 1000,
) -> Response:
    """The versions of one path or of all. With `latest`, only the latest of each."""
    await authorize(services, caller, "catalog.list", path or "")
    rows = await services.database.fetch(
        _SQL["versions"], path, caller.tenant, latest, after, limit
    )
    return reply(Versions(versions=[VersionSummary(**row) for row in rows]))


@router.post("/api/catalog/rollback", response_model=RolledBack)
async def roll_back(body: RollbackRequest, caller: Caller, services: Services) -> Response:
    """Register an earlier version's source and module as the next version."""
    path = body.path
    await authorize(services, caller, "catalog.register", path)
    async with services.database.transaction() as connection:
        await connection.execute(_SQL["lock_path"], path)
        head = await entries.resolve_own(connection, wire.EntryRequest(path=path), caller.tenant)
        version = body.version or head.version - 1
        old = await connection.fetchrow(_SQL["restorable"], path, version)
        if old is None:
            which = f"version {version}" if body.version else f"version before {head.version}"
            raise NotFound(f"the catalog has no {which} with path '{path}'")
        warnings = await check_registration(connection, caller, path, old["overrides"])
        [latest] = await connection.fetch(_SQL["latest"], path)
        # The operator's own copy of a shipped version differs from it: no release replaces it.
        module, changed = head.module(), any(old[c] != latest[c] for c in ("digest", "shipped"))
        if changed:
            async with quotas.within(connection, quotas.VERSIONS_OF_A_TENANT, caller.tenant):
                added = await connection.fetchval(
                    _SQL["restore"], old["catalog_id"], head.version + 1
                )
            restored = await entries.resolve(connection, wire.EntryRequest(catalog_id=added))
            module = restored.module()
    if changed:
        log.info("rolled_back", path=path, version=module.version, to=version, by=caller.subject)
        await services.broker.announce(module)
    return reply(
        RolledBack(**dict(module), restored_from=version, changed=changed, warnings=warnings)
    )

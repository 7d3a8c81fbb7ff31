"""The registry of workers. It informs the operator; neither claims nor shards depend on it."""

from datetime import timedelta

from starlette.responses import Response

from syspool_protocol import wire
from syspool_server.database import load_queries
from syspool_server.errors import NotFound
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.storable import storable_json

router = Router("workers")
_SQL = load_queries("workers")

OFFLINE_AFTER = timedelta(seconds=60)


@router.post("/api/worker/pool/register", response_model=wire.WorkerRegistered)
async def register_worker(body: wire.WorkerRegistration, services: Services) -> Response:
    """Add a worker, or update the one of that name."""
    runtime_id = await services.database.value(
        _SQL["register"],
        body.name,
        body.runtime,
        body.status,
        body.capacity,
        storable_json(body.labels),
        body.pid,
        body.hostname,
        storable_json(body.meta),
    )
    return reply(wire.WorkerRegistered(name=body.name, runtime_id=runtime_id, runtime=body.runtime))


@router.post("/api/worker/pool/heartbeat", response_model=wire.WorkerAcknowledged)
async def heartbeat(body: wire.WorkerName, services: Services) -> Response:
    """Note that a worker is alive. After a 404 it should register again."""
    if await services.database.value(_SQL["heartbeat"], body.name) is None:
        detail = {"status": "unknown", "name": body.name}
        raise NotFound(f"no worker is registered as '{body.name}'", detail, retry_after=1)
    return reply(wire.WorkerAcknowledged(name=body.name))


@router.post("/api/worker/pool/deregister", response_model=wire.WorkerAcknowledged)
async def deregister_worker(body: wire.WorkerName, services: Services) -> Response:
    """Mark a worker as offline."""
    await services.database.fetch(_SQL["deregister"], body.name)
    return reply(wire.WorkerAcknowledged(name=body.name))


@router.get("/api/worker/pools")
async def list_workers(services: Services) -> Response:
    """List the workers. One that has been silent for a minute shows as offline."""
    items = [
        {
            **row,
            "runtime_id": str(row["runtime_id"]),
            "labels": spliced(row["labels"]),
            "meta": spliced(row["meta"]),
        }
        for row in await services.database.fetch(_SQL["list"], OFFLINE_AFTER)
    ]
    return reply({"items": items, "count": len(items)})

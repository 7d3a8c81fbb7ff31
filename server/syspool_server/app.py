"""The HTTP application: every router, the health routes and the OpenAPI description."""

import asyncio
import functools
from collections.abc import Awaitable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from starlette.responses import Response
from starlette.types import ASGIApp

from syspool_protocol import exact_json, wire
from syspool_server import (
    audit,
    blueprints,
    bootstrap,
    cancellation,
    catalog,
    catalog_versions,
    claims,
    cleanup,
    config_routes,
    console_pages,
    credentials,
    drives,
    executions,
    flow_assignments,
    flow_messages,
    flow_records,
    flow_repair,
    flows,
    incidents,
    inspections,
    objects,
    outbox,
    plugins,
    projection,
    reports,
    results,
    runs,
    schedules,
    scrape,
    status,
    tokens,
    whoami,
    workers,
)
from syspool_server.dispatcher import Dispatcher
from syspool_server.errors import DatabaseUnavailable
from syspool_server.observed_requests import ObservedRequests
from syspool_server.replies import reply
from syspool_server.routes import Route, Router
from syspool_server.services import Services

_PROBE_SECONDS = 2
_NO_TOKEN: dict[str, Any] = {"security": []}

# Paths with parameters are tried in order, so the busiest come first.
_PARTS = (
    outbox,
    projection,
    executions,
    claims,
    reports,
    drives,
    catalog,
    catalog_versions,
    plugins,
    objects,
    results,
    cancellation,
    runs,
    tokens,
    audit,
    workers,
    status,
    scrape,
    schedules,
    incidents,
    cleanup,
    credentials,
    config_routes,
    bootstrap,
    blueprints,
    flows,
    flow_messages,
    flow_records,
    flow_assignments,
    flow_repair,
    inspections,
    whoami,
    console_pages,
)

_probes = Router("health", needs_token=False)


@_probes.get("/health", include_in_schema=False)
@_probes.get("/api/health", response_model=wire.Health, openapi_extra=_NO_TOKEN)
async def health() -> Response:
    """The process answers. If one of its background tasks dies, it exits."""
    return reply(wire.Health())


@_probes.get(
    "/api/ready",
    response_model=wire.Readiness,
    responses={503: {"model": wire.Readiness}},
    openapi_extra=_NO_TOKEN,
)
async def readiness(services: Services) -> Response:
    """Whether Postgres answers, and whether NATS has its streams and consumers."""
    broker = services.broker.ready
    try:
        async with asyncio.timeout(_PROBE_SECONDS):
            await services.database.ping()
    except (DatabaseUnavailable, TimeoutError):
        return reply(wire.Readiness(status="unavailable", database=False, broker=broker), 503)
    return reply(wire.Readiness(status="ok", database=True, broker=broker))


@_probes.route(["GET", "HEAD"], "/openapi.json", include_in_schema=False)
async def openapi() -> Response:
    return Response(await _described_once(), media_type="application/json")


def _described_once() -> Awaitable[bytes]:
    """It takes a second, and needs no token, so those who ask meanwhile wait for the same one."""
    return asyncio.shield(asyncio.wrap_future(_describing()))


@functools.cache
def _describing() -> Future[bytes]:
    return ThreadPoolExecutor(1).submit(_describe)


def _describe() -> bytes:
    from syspool_server.description import describe  # only this needs FastAPI, which loads slowly

    return exact_json.dumps(describe(_routes()))


def _routes() -> list[Route]:
    return [route for part in _PARTS for route in part.router.routes] + _probes.routes


def create_app(services: Services) -> ASGIApp:
    return ObservedRequests(Dispatcher(_routes(), services), services.metrics)

"""The HTTP application: every router, the health routes and the OpenAPI description."""

import asyncio
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Response
from fastapi.exceptions import RequestValidationError
from fastapi.telemetry import TelemetryConfig

from syspool_protocol import wire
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
from syspool_server.errors import DatabaseUnavailable, Refusal
from syspool_server.observed_requests import ObservedRequests
from syspool_server.routing import answer_invalid, answer_refusal, reply
from syspool_server.services import Injected, Services

_PROBE_SECONDS = 2
_NO_TOKEN: dict[str, Any] = {"security": []}
# FastAPI's own would export whole URLs and the text of exceptions.
_NO_TELEMETRY = TelemetryConfig(tracing=False, metrics=False, logs=False)

# Routes are tried in order, so the busiest come first.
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

_probes = APIRouter(tags=["health"])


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
async def readiness(services: Injected) -> Response:
    """Whether Postgres answers, and whether NATS has its streams and consumers."""
    broker = services.broker.ready
    try:
        async with asyncio.timeout(_PROBE_SECONDS):
            await services.database.ping()
    except (DatabaseUnavailable, TimeoutError):
        return reply(wire.Readiness(status="unavailable", database=False, broker=broker), 503)
    return reply(wire.Readiness(status="ok", database=True, broker=broker))


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Declare the token, which FastAPI does not see being checked."""
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
        return schema


def create_app(services: Services) -> FastAPI:
    app = _Api(
        title="syspool",
        version=version("syspool"),
        docs_url=None,
        redoc_url=None,
        telemetry=_NO_TELEMETRY,
    )
    app.state.services = services
    app.add_middleware(ObservedRequests, services.metrics)
    app.add_exception_handler(Refusal, answer_refusal)
    app.add_exception_handler(RequestValidationError, answer_invalid)
    for part in _PARTS:
        app.include_router(part.router)
    app.include_router(_probes)
    return app

"""Whether the worker can do its job, and the small HTTP server that tells probes."""

import asyncio
import contextlib
from http import HTTPStatus
from typing import Literal

import orjson
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from syspool_protocol.logs import get_logger
from syspool_worker.errors import BadSetting
from syspool_worker.origins import format_origin

log = get_logger(__name__)

Check = Literal["broker", "consumer", "decisions", "server"]

_STARTING = "starting"
_LIVENESS_ROUTES = ("/livez", "/healthz", "/health")
_REQUEST_SECONDS = 5


class Health:
    """Each change is logged once, so an outage is two lines however long it lasts."""

    def __init__(self) -> None:
        self.problems: dict[Check, str] = dict.fromkeys(("broker", "consumer", "server"), _STARTING)
        self.draining = False

    @property
    def status(self) -> Literal["ok", "unavailable", "draining"]:
        if self.draining:
            return "draining"
        return "unavailable" if self.problems else "ok"

    def awaiting(self, check: Check) -> None:
        """Add a check that only some workers have."""
        self.problems[check] = _STARTING

    def failing(self, check: Check, reason: str) -> None:
        if self.problems.get(check) != reason:
            self.problems[check] = reason
            log.warning("check_failing", check=check, reason=reason)

    def passing(self, check: Check) -> None:
        if self.problems.pop(check, None) is not None:
            log.info("check_passing", check=check)


class HealthServer:
    """It shares the worker's event loop, so an answer proves that the loop is turning."""

    def __init__(self, health: Health, registry: CollectorRegistry) -> None:
        self._health = health
        self._registry = registry

    async def start(self, host: str, port: int, *fallbacks: int) -> asyncio.Server:
        try:
            server = await asyncio.start_server(self._serve, host, port)
        except (OSError, UnicodeError) as error:
            if fallbacks:
                log.warning("port_unavailable", port=port, reason=str(error))
                return await self.start(host, *fallbacks)
            message = f"WORKER_METRICS_BIND: cannot listen on {host}:{port}: {error}"
            raise BadSetting(message) from error
        log.info("listening", url=format_origin("http", *server.sockets[0].getsockname()[:2]))
        return server

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ignored = (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError)
        with contextlib.closing(writer), contextlib.suppress(*ignored):
            async with asyncio.timeout(_REQUEST_SECONDS):
                request = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
                method, _, rest = request.partition(" ")
                route = rest.partition(" ")[0].partition("?")[0]
                status, content_type, body = self._answer(method, route)
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\n"
                    f"Content-Type: {content_type}\r\n"
                    f"Content-Length: {len(body)}\r\n"
                    "Connection: close\r\n\r\n"
                )
                writer.write(head.encode() + (b"" if method == "HEAD" else body))
                await writer.drain()

    def _answer(self, method: str, route: str) -> tuple[HTTPStatus, str, bytes]:
        if method not in ("GET", "HEAD"):
            return _json(HTTPStatus.METHOD_NOT_ALLOWED, {"detail": "use GET"})
        if route == "/metrics":
            return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self._registry)
        report = {"status": self._health.status, "problems": self._health.problems}
        if route in _LIVENESS_ROUTES:
            return _json(HTTPStatus.OK, report)
        if route == "/readyz":
            ready = self._health.status == "ok"
            return _json(HTTPStatus.OK if ready else HTTPStatus.SERVICE_UNAVAILABLE, report)
        return _json(HTTPStatus.NOT_FOUND, {"detail": "try /livez, /readyz or /metrics"})


def _json(status: HTTPStatus, body: object) -> tuple[HTTPStatus, str, bytes]:
    return status, "application/json", orjson.dumps(body)

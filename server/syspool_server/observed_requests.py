"""Times every request, and gives it a span. Both know it by its route's template, never its URL."""

import time
from http import HTTPMethod

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from syspool_protocol import tracing
from syspool_server.metrics import Metrics

_METHODS = frozenset(HTTPMethod.__members__)
_UNTRACED = frozenset({"/health", "/api/health", "/api/ready", "/metrics"})


class ObservedRequests:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app = app
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        status = 500  # if the route raises, which is answered further out

        async def note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        started = time.perf_counter()
        with _span_for(scope) as span:
            try:
                await self._app(scope, receive, note_status)
            finally:
                method = scope["method"] if scope["method"] in _METHODS else "_OTHER"
                route = getattr(scope.get("route"), "path", "unmatched")
                seconds = time.perf_counter() - started
                self._metrics.requests.labels(method, route, status).observe(seconds)
                if span.is_sampled:
                    _describe(span, method, route, status)


def _span_for(scope: Scope) -> tracing.Span:
    if not tracing.is_on() or scope["path"] in _UNTRACED:
        return tracing.NO_SPAN
    return tracing.span("request", kind="server", parent=Headers(scope=scope))


def _describe(span: tracing.Span, method: str, route: str, status: int) -> None:
    attributes: tracing.Attributes = {
        "http.request.method": method,
        "http.route": route,
        "http.response.status_code": status,
    }
    span.describe(attributes, name=f"{method} {route}")
    if status >= 500:
        span.fail(str(status))

"""Takes a request to its route, past the token and the bounds, and sends the answer or refusal.

The order of checks is NoETL's: method (405), then token (503, 403), then body (413, 422). A 429
can come before either.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from starlette.datastructures import URL
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import compile_path
from starlette.types import Receive, Scope, Send

from syspool_server import access, admission
from syspool_server.arguments import read_arguments
from syspool_server.callers import OPERATOR, Caller
from syspool_server.database import for_a_client
from syspool_server.errors import Refusal
from syspool_server.replies import reply
from syspool_server.routes import Route
from syspool_server.services import Services


class Dispatcher:
    """An ASGI application."""

    def __init__(self, routes: Sequence[Route], services: Services) -> None:
        self._services = services
        self._fixed: dict[str, list[Route]] = defaultdict(list)
        self._patterns: list[tuple[re.Pattern[str], Route]] = []
        for route in routes:
            if "{" in route.path:
                self._patterns.append((compile_path(route.path)[0], route))
            else:
                self._fixed[route.path].append(route)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await self._answer(Request(scope, receive))
        except Refusal as refusal:
            response = reply({"detail": refusal.detail}, refusal.status)
            if refusal.retry_after is not None:
                response.headers["Retry-After"] = str(refusal.retry_after)
        except HTTPException as error:
            response = reply({"detail": error.detail}, error.status_code)
            response.headers.update(error.headers or {})
        await response(scope, receive, send)

    async def _answer(self, request: Request) -> Response:
        scope = request.scope
        allowed = []
        for route, path_parameters in self._matching(scope["path"]):
            scope["route"], scope["path_params"] = route, path_parameters
            if route.method == scope["method"]:
                return await self._admit(route, request)
            allowed.append(route.method)
        if allowed:
            raise HTTPException(405, headers={"Allow": ", ".join(sorted(set(allowed)))})
        trimmed = scope["path"].rstrip("/")
        if any(self._matching(trimmed)):
            return RedirectResponse(URL(scope={**scope, "path": trimmed}))
        raise HTTPException(404)

    def _matching(self, path: str) -> Iterator[tuple[Route, dict[str, str]]]:
        for route in self._fixed.get(path, ()):
            yield route, {}
        for pattern, route in self._patterns:
            if match := pattern.match(path):
                yield route, match.groupdict()

    async def _admit(self, route: Route, request: Request) -> Response:
        if not route.needs_token:
            return await self._call(route, request, None)
        with admission.Visit(self._services.admission) as visit:
            request.scope["visit"] = visit
            if route.is_open_to_tenants:
                with for_a_client():
                    caller = await _admit_client(self._services, request, visit)
                    return await self._call(route, request, caller)
            caller = access.require_operator(self._services, request)
            visit.enter(admission.WORKERS)
            return await self._call(route, request, caller)

    async def _call(self, route: Route, request: Request, caller: Caller | None) -> Response:
        return await route.endpoint(**await read_arguments(route, request, self._services, caller))


async def _admit_client(services: Services, request: Request, visit: admission.Visit) -> Caller:
    if access.is_from_operator(services, request):
        visit.enter(admission.OPERATOR)
        return OPERATOR
    visit.enter(admission.room_of_token(request.headers["authorization"]))
    visit.enter(admission.TENANTS)
    caller = await access.identify(services, request)
    visit.enter(admission.room_of_tenant(str(caller.tenant)))
    return caller

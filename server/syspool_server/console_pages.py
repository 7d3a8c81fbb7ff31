"""Serves the files in `console/`: the console at `/`, and the API's reference at `/docs`.

They hold no data, so they need no token. FastAPI's own reference page is not used, since it loads
its scripts from another host.
"""

from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.staticfiles import StaticFiles

from syspool_server.routes import Router

router = Router(None, needs_token=False)

_FILES = StaticFiles(directory=Path(__file__).parent / "console")
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",  # so that no fault in a script can put the token in a URL
    "frame-ancestors 'none'",
    # With no policy to make one, every way of parsing a string as HTML throws.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_CONTENT_SECURITY_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # asked for by ETag, so an upgrade never mixes two releases
}


@router.route(["GET", "HEAD"], "/")
async def console_page(request: Request) -> Response:
    return await console_file("index.html", request)


@router.route(["GET", "HEAD"], "/docs")
async def reference_page(request: Request) -> Response:
    return await console_file("reference.html", request)


@router.route(["GET", "HEAD"], "/console/{name:path}")
async def console_file(name: str, request: Request) -> Response:
    if "\0" in name:
        raise HTTPException(404)
    response = await _FILES.get_response(name, request.scope)
    response.headers.update(_HEADERS)
    return response

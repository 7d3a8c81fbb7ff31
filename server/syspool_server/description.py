"""The API's OpenAPI description, which FastAPI writes from the routes' signatures."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Query
from pydantic.warnings import UnsupportedFieldAttributeWarning

from syspool_server.routes import Route

_REFUSALS = {
    403: {"description": "The token is missing or wrong"},
    429: {"description": "Too much is under way; retry"},
    503: {"description": "The server has no token, or Postgres is unavailable"},
}


def describe(routes: Sequence[Route]) -> dict[str, Any]:
    # FastAPI silences this about its own fields, but not for models whose validators come later.
    warnings.simplefilter("ignore", UnsupportedFieldAttributeWarning)
    api = FastAPI(title="syspool", version=version("syspool"))
    for route in routes:
        responses = (_REFUSALS if route.needs_token else {}) | route.described.get("responses", {})
        described = route.described | {"responses": responses}
        api.add_api_route(route.path, _as_clients_see(route), methods=[route.method], **described)
    schema = api.openapi()
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schema["security"] = [{"token": []}]
    return schema


def _as_clients_see(route: Route) -> Callable[[], None]:
    """A function with the endpoint's name and text, and only the parameters that are sent."""
    sent = [
        each.declared.replace(annotation=Annotated[each.declared.annotation, Query()])
        if each.source == "whole query"
        else each.declared
        for each in route.parameters
        if each.is_sent
    ]

    def outline() -> None:
        """Never called."""

    outline.__name__, outline.__doc__ = route.endpoint.__name__, route.endpoint.__doc__
    vars(outline)["__signature__"] = inspect.Signature(sent)
    return outline

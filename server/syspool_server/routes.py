"""How a route is declared: an async function, whose signature says what it takes from a request.

    a parameter that the path names     that part of the path
    `body`                              the JSON body
    a `Services`, a `Request`           those themselves
    a `Caller`                          who asks. Only such a route is open to tenants
    any other model                     the whole query
    anything else                       one value of the query

A signature is read once. FastAPI, which reads it much the same way, spent a third of the server's
time on doing so for each request; `description` still has it write the OpenAPI document.
"""

import inspect
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, Field, TypeAdapter
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import compile_path

from syspool_protocol import wire
from syspool_server.callers import Caller
from syspool_server.services import Services

Endpoint = Callable[..., Awaitable[Response]]
E = TypeVar("E", bound=Endpoint)
Source = Literal["path", "query", "whole query", "body", "services", "request", "caller"]

# Paging by id, for the lists that operators read.
After = Annotated[wire.Id, Field(description="List from after this id")]
Limit = Annotated[int, Field(ge=1, le=1000)]

_GIVEN: dict[type, Source] = {Services: "services", Request: "request", Caller: "caller"}


@dataclass
class Parameter:
    declared: inspect.Parameter
    source: Source

    @property
    def is_sent(self) -> bool:
        """Whether the client gives it."""
        return self.source not in _GIVEN.values()

    @cached_property
    def adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.declared.annotation)


@dataclass
class Route:
    method: str
    path: str
    endpoint: Endpoint
    needs_token: bool
    described: dict[str, Any]  # arguments of FastAPI's `add_api_route`

    @cached_property
    def parameters(self) -> list[Parameter]:
        _, _, in_path = compile_path(self.path)
        return [
            Parameter(declared, "path" if name in in_path else _source_of(declared))
            for name, declared in inspect.signature(self.endpoint).parameters.items()
        ]

    @cached_property
    def takes_body(self) -> bool:
        return any(each.source == "body" for each in self.parameters)

    @cached_property
    def is_open_to_tenants(self) -> bool:
        takes_caller = any(each.source == "caller" for each in self.parameters)
        return takes_caller and not self.path.startswith("/api/internal/")


def _source_of(declared: inspect.Parameter) -> Source:
    kind = declared.annotation
    if declared.name == "body":
        return "body"
    if not isinstance(kind, type):
        return "query"
    return _GIVEN.get(kind, "whole query" if issubclass(kind, BaseModel) else "query")


@dataclass
class Router:
    """The routes of one module. Without a tag they are left out of the API's description."""

    tag: str | None
    needs_token: bool = True
    routes: list[Route] = field(default_factory=list)

    def route(self, methods: Sequence[str], path: str, **described: Any) -> Callable[[E], E]:
        described = {"tags": [self.tag], "include_in_schema": self.tag is not None, **described}

        def add(endpoint: E) -> E:
            self.routes += [
                Route(method, path, endpoint, self.needs_token, described) for method in methods
            ]
            return endpoint

        return add

    def get(self, path: str, **described: Any) -> Callable[[E], E]:
        return self.route(["GET"], path, **described)

    def post(self, path: str, **described: Any) -> Callable[[E], E]:
        return self.route(["POST"], path, **described)

    def put(self, path: str, **described: Any) -> Callable[[E], E]:
        return self.route(["PUT"], path, **described)

    def delete(self, path: str, **described: Any) -> Callable[[E], E]:
        return self.route(["DELETE"], path, **described)

"""Spans, for the server and the worker. They cost a function call until `exporting` turns them on.

    with tracing.span("load", {"syspool.playbook.path": path}) as span:
        await client.get(url, headers=tracing.carrier())
        span.fail("NOT_FOUND")

A span holds names, ids and codes. It never holds a message, a body or a URL's path, since any of
them could quote a secret.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, Self
from urllib.parse import urlsplit

from syspool_protocol.errors import SyspoolError
from syspool_protocol.logs import get_logger

if TYPE_CHECKING:
    from syspool_protocol.tracing_sdk import Tracer

log = get_logger(__name__)

Attributes = Mapping[str, str | int | None]  # None is left out
Carrier = Mapping[str, str]  # headers, among which are W3C's `traceparent` and `tracestate`
Kind = Literal["internal", "server", "client", "producer", "consumer"]

_tracer: "Tracer | None" = None


class BadTracingSetting(SyspoolError):
    """An OTEL_* variable asks for something that cannot be done."""


class Span:
    """This one does nothing. `tracing_sdk` has the one that records."""

    is_sampled = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        pass

    def carrier(self) -> dict[str, str]:
        """The headers that make their receiver continue this span."""
        return {}

    def describe(self, attributes: Attributes, name: str | None = None) -> None:
        """Add what was not known at the start."""

    def fail(self, code: str) -> None:
        """Unless this was called, an exception that leaves the span gives its class as the code."""

    def discard(self) -> None:
        """Nothing happened that is worth a trace."""


NO_SPAN = Span()


def is_on() -> bool:
    return _tracer is not None


def span(
    name: str,
    attributes: Attributes | None = None,
    *,
    kind: Kind = "internal",
    parent: Carrier | None = None,
    tentative: bool = False,
) -> Span:
    """A child of the current span. Given `parent`, it continues that trace or begins a new one.

    The children of a tentative span wait for its end, so that discarding it discards them too.
    """
    if _tracer is None:
        return NO_SPAN
    return _tracer.start(name, attributes or {}, kind, parent, tentative)


def current() -> Span:
    return NO_SPAN if _tracer is None else _tracer.current()


def carrier() -> dict[str, str]:
    """The headers that make their receiver continue the current span.

    Outside any span they say "not sampled", so that polls and heartbeats begin no traces.
    """
    return {} if _tracer is None else _tracer.current().carrier() or unsampled()


def unsampled() -> dict[str, str]:
    """A parent under which nothing is recorded."""
    return {"traceparent": f"00-{os.urandom(16).hex()}-{os.urandom(8).hex()}-00"}


def is_configured() -> bool:
    """Whether the environment asks for traces. Raises `BadTracingSetting`."""

    def first_set(*names: str) -> tuple[str, str]:
        values = ((name, os.environ.get(name, "").strip()) for name in names)
        return next(((name, value) for name, value in values if value), ("", ""))

    exporter = first_set("OTEL_TRACES_EXPORTER")[1].lower()
    if exporter == "none" or first_set("OTEL_SDK_DISABLED")[1].lower() == "true":
        return False
    if exporter not in ("", "otlp"):
        raise BadTracingSetting(f"OTEL_TRACES_EXPORTER must be otlp or none, not {exporter!a}")
    variable, url = first_set("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_EXPORTER_OTLP_ENDPOINT")
    if not (url or exporter):
        return False
    if url and not _is_http_url(url):
        raise BadTracingSetting(f"{variable} must look like http://collector:4318")
    variable, protocol = first_set(
        "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL"
    )
    if protocol not in ("", "http/protobuf"):
        raise BadTracingSetting(f"{variable} must be http/protobuf, not {protocol!a}")
    return True


@contextmanager
def exporting(service: str) -> Iterator[None]:
    """Export this process's spans during the block, if the environment says where to.

    A faulty setting is logged and leaves tracing off, since no work depends on traces.
    """
    global _tracer
    try:
        if is_configured():
            from syspool_protocol.tracing_sdk import Tracer  # slow to import

            _tracer = Tracer(service)
    except BadTracingSetting as error:
        log.warning("tracing_off", reason=str(error))
    try:
        yield
    finally:
        if _tracer is not None:
            _tracer.close()
            _tracer = None


def _is_http_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        return url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
    except ValueError:
        return False

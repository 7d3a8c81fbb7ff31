"""`tracing` on OpenTelemetry's SDK, which reads the OTEL_* variables and exports from a thread.

The provider is not made the global one. Libraries that trace themselves would then add spans with
whole URLs and the text of exceptions.
"""

import asyncio
import threading
import time
from contextvars import ContextVar
from importlib.metadata import version
from typing import Self

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from syspool_protocol import tracing

_FLUSH_SECONDS = 3  # at exit: a collector that is away must not use up a pod's grace period
_MAX_WAITING = 64  # a tentative span with more children than this is not idle
_MAX_CHARACTERS = 512

_PROPAGATOR = TraceContextTextMapPropagator()  # without baggage, which can hold anything
_current: ContextVar["_Span | None"] = ContextVar("span", default=None)


class Tracer:
    def __init__(self, service: str) -> None:
        defaults = {"service.name": service, "service.version": version("syspool")}
        try:
            resource = Resource.create(defaults).merge(OTELResourceDetector().detect())
            self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
            self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        except (ValueError, OSError) as error:
            raise tracing.BadTracingSetting(f"an OTEL_* variable is unusable: {error}") from error
        self._tracer = self._provider.get_tracer("syspool")

    def start(
        self,
        name: str,
        attributes: tracing.Attributes,
        kind: tracing.Kind,
        parent: tracing.Carrier | None,
        tentative: bool,
    ) -> tracing.Span:
        context, above = Context(), None
        if parent is not None:
            context = _PROPAGATOR.extract(parent, context)
        elif above := _current.get():
            context = trace.set_span_in_context(above.recorded, context)
        recorded = self._tracer.start_span(
            _text(name), context, trace.SpanKind[kind.upper()], _present(attributes)
        )
        return _Span(recorded, above, tentative)

    def current(self) -> tracing.Span:
        return _current.get() or tracing.NO_SPAN

    def close(self) -> None:
        flush = threading.Thread(target=self._provider.shutdown, daemon=True)
        flush.start()
        flush.join(_FLUSH_SECONDS)


class _Span(tracing.Span):
    def __init__(self, recorded: trace.Span, above: "_Span | None", tentative: bool) -> None:
        self.recorded = recorded
        self.is_sampled = recorded.is_recording()
        self._is_discarded = False
        self._has_failed = False
        # Spans that are over, with their end times. The SDK exports a span when it is ended.
        self._waiting: list[tuple[trace.Span, int]] | None = [] if tentative else None
        self._gate: _Span | None = above and (above if above._waiting is not None else above._gate)

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        _current.reset(self._token)
        if kind is not None and not (self._has_failed or issubclass(kind, asyncio.CancelledError)):
            self.fail(kind.__name__)
        if self._is_discarded:
            return
        self._release()
        if self._gate is not None and self._gate._waiting is not None:
            self._gate._waiting.append((self.recorded, time.time_ns()))
            if len(self._gate._waiting) > _MAX_WAITING:
                self._gate._release()
        else:
            self.recorded.end()

    def carrier(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        _PROPAGATOR.inject(headers, trace.set_span_in_context(self.recorded, Context()))
        return headers

    def describe(self, attributes: tracing.Attributes, name: str | None = None) -> None:
        self.recorded.set_attributes(_present(attributes))
        if name is not None:
            self.recorded.update_name(_text(name))

    def fail(self, code: str) -> None:
        self._has_failed = True
        self.recorded.set_attribute("error.type", _text(code))
        self.recorded.set_status(trace.StatusCode.ERROR)

    def discard(self) -> None:
        self._is_discarded = True

    def _release(self) -> None:
        for recorded, ended_at in self._waiting or ():
            recorded.end(ended_at)
        self._waiting = None


def _present(attributes: tracing.Attributes) -> dict[str, str | int]:
    return {
        name: _text(value) if isinstance(value, str) else value
        for name, value in attributes.items()
        if value is not None
    }


def _text(text: str) -> str:
    """One lone surrogate would cost the exporter its whole batch."""
    return text[:_MAX_CHARACTERS].encode(errors="replace").decode()

"""A loopback double of an OpenTelemetry collector: it takes OTLP over HTTP and keeps the spans."""

from typing import Any, NamedTuple

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Status

from tests.support.recording_site import RecordingSite, Reply
from tests.support.waiting import wait_until


class Span(NamedTuple):
    service: str
    name: str
    trace: str
    id: str
    parent: str
    failed: bool
    attributes: dict[str, Any]


class Collector(RecordingSite):
    def __init__(self) -> None:
        super().__init__()
        self.routes["/v1/traces"] = Reply(b"")
        self.env = {"OTEL_EXPORTER_OTLP_ENDPOINT": self.url, "OTEL_BSP_SCHEDULE_DELAY": "50"}

    def spans(self, trace: str | None = None) -> list[Span]:
        found = [
            Span(
                _values(origin.resource.attributes)["service.name"],
                span.name,
                *(each.hex() for each in (span.trace_id, span.span_id, span.parent_span_id)),
                span.status.code == Status.STATUS_CODE_ERROR,
                _values(span.attributes),
            )
            for request in self.hits("/v1/traces")
            for origin in ExportTraceServiceRequest.FromString(request.body).resource_spans
            for scope in origin.scope_spans
            for span in scope.spans
        ]
        return [span for span in found if trace in (None, span.trace)]

    def await_span(self, name: str, trace: str | None = None) -> Span:
        def arrived() -> Span | None:
            return next((span for span in self.spans(trace) if span.name == name), None)

        return wait_until(arrived, f"the span {name}")

    def lineage(self, span: Span, up_to: str = "") -> list[str]:
        """The names from the root, or from the child of the span `up_to`, down to `span`."""

        def arrived() -> list[str] | None:
            by_id = {each.id: each for each in self.spans(span.trace)}
            chain = [span]
            while chain[0].parent != up_to:
                if chain[0].parent not in by_id:
                    return None
                chain.insert(0, by_id[chain[0].parent])
            return [each.name for each in chain]

        return wait_until(arrived, f"the ancestors of {span.name}")


def _values(attributes) -> dict[str, Any]:
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in attributes}

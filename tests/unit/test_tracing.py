"""When tracing is on, what it costs while it is off, and how it bears a bad collector."""

import os
import subprocess
import sys
import threading

import pytest

from syspool_protocol import tracing, tracing_sdk
from tests.support.collector import Collector

ENDPOINT = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://collector.invalid:4318"}


@pytest.fixture(autouse=True)
def configure(monkeypatch):
    for name in [name for name in os.environ if name.startswith("OTEL_")]:
        monkeypatch.delenv(name)
    return lambda env: [monkeypatch.setenv(name, value) for name, value in env.items()]


@pytest.fixture
def collector(configure):
    with Collector() as collector:
        configure(collector.env)
        yield collector


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({}, False),
        ({"OTEL_SERVICE_NAME": "a", "OTEL_EXPORTER_OTLP_ENDPOINT": " "}, False),
        (ENDPOINT, True),
        ({"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "https://collector.invalid/v1/traces"}, True),
        ({"OTEL_TRACES_EXPORTER": "otlp"}, True),
        (ENDPOINT | {"OTEL_SDK_DISABLED": "TRUE"}, False),
        (ENDPOINT | {"OTEL_TRACES_EXPORTER": "none"}, False),
    ],
)
def test_the_standard_variables_turn_it_on_and_off(configure, env, expected):
    configure(env)
    assert tracing.is_configured() is expected


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "collector.invalid:4318"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://collector.invalid:port"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_TRACES_EXPORTER", "zipkin"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "-1"),
    ],
)
def test_a_bad_setting_is_logged_and_leaves_it_off(collector, configure, caplog, variable, value):
    configure({variable: value})
    with tracing.exporting("test"):
        assert not tracing.is_on()
    [record] = [record for record in caplog.records if record.message == "tracing_off"]
    assert variable.lower().removeprefix("otel_bsp_") in record.fields["reason"].lower()


def test_while_it_is_off_a_worker_imports_none_of_opentelemetry():
    code = (
        "import sys, syspool_worker.process\n"
        "from syspool_protocol import tracing\n"
        "with tracing.exporting('test'), tracing.span('a'):\n"
        "    print(tracing.carrier(), 'opentelemetry' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "{} False\n"


def test_a_discarded_span_takes_its_children_with_it_unless_they_are_many(collector, configure):
    configure({"OTEL_SERVICE_NAME": "renamed"})
    with tracing.exporting("test"):
        for name, children, is_idle in [("idle", 1, True), ("busy", 1, False), ("long", 99, True)]:
            with tracing.span(name, tentative=True) as span:
                for _ in range(children):
                    with tracing.span(f"in {name}"):
                        pass
                if is_idle:
                    span.discard()
    assert sorted(span.name for span in collector.spans()) == ["busy", "in busy"] + ["in long"] * 99
    assert {span.service for span in collector.spans()} == {"renamed"}


def test_bad_text_costs_no_span_and_an_exceptions_text_stays_out(collector):
    with (
        tracing.exporting("test"),
        pytest.raises(KeyError),
        tracing.span("a\ud800", {"step": "\udfff"}, parent={"traceparent": "nonsense"}),
    ):
        raise KeyError("5ECRET")
    [span] = collector.spans()
    assert (span.name, span.parent, span.failed) == ("a?", "", True)
    assert span.attributes == {"step": "?", "error.type": "KeyError"}
    assert b"5ECRET" not in collector.received[0].body


def test_a_collector_that_hangs_does_not_hold_up_the_exit(collector, configure, monkeypatch):
    monkeypatch.setattr(tracing_sdk, "_FLUSH_SECONDS", 0.1)
    configure({"OTEL_EXPORTER_OTLP_TIMEOUT": "600"})
    gate = collector.gate("/v1/traces")
    with tracing.exporting("test"), tracing.span("last"):
        pass
    collector.await_span("last")
    assert any("shutdown" in thread.name for thread in threading.enumerate())
    gate.set()

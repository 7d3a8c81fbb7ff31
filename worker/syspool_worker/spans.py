"""The worker's spans: for a message from the server, an execution, and each of its effects."""

from collections.abc import Awaitable
from typing import TYPE_CHECKING

from syspool_protocol import tracing
from syspool_protocol.abi import Job, split_site
from syspool_protocol.effects import Outcome
from syspool_protocol.manifest import Manifest
from syspool_worker.errors import EffectFailed
from syspool_worker.sandbox import Request

if TYPE_CHECKING:
    import httpx
    from nats.aio.msg import Msg

    from syspool_worker.execution import RunResult


def of_message(message: "Msg", what: str) -> tracing.Span:
    if not tracing.is_on():
        return tracing.NO_SPAN
    attributes = {
        "messaging.system": "nats",
        "messaging.operation.type": "process",
        "messaging.destination.name": message.subject,
    }
    return tracing.span(
        f"process {what}", attributes, kind="consumer", parent=message.headers or {}
    )


def around_execution(
    run: Awaitable["RunResult"], manifest: Manifest, job: Job
) -> Awaitable["RunResult"]:
    return _execution(run, manifest, job) if tracing.is_on() else run


def around_effect(
    effect: Awaitable[Outcome], manifest: Manifest, request: Request
) -> Awaitable[Outcome]:
    return _effect(effect, manifest, request) if tracing.is_on() else effect


def describe_http_call(method: str, url: "httpx.URL | None", headers: "httpx.Headers") -> None:
    """Name the effect's span, and let the callee continue it. `url` is None if it is a secret."""
    if not tracing.is_on():
        return
    attributes: dict[str, str | int] = {"http.request.method": method}
    if url is not None:
        port = url.port or (443 if url.scheme == "https" else 80)
        attributes |= {"url.scheme": url.scheme, "server.address": url.host, "server.port": port}
    tracing.current().describe(attributes, name=method)
    if "traceparent" not in headers:
        headers.update(tracing.carrier())


async def _execution(run: Awaitable["RunResult"], manifest: Manifest, job: Job) -> "RunResult":
    attributes = {
        "syspool.playbook.path": manifest.path,
        "syspool.execution.id": None if job.execution_id == "0" else job.execution_id,
        "syspool.tenant": job.tenant,
    }
    with tracing.span(f"execute {manifest.path}", attributes) as span:
        ended = await run
        if not ended.ok:
            span.describe({"syspool.step": ended.step, "syspool.line": ended.line})
            span.fail("FAILED")
        return ended


async def _effect(effect: Awaitable[Outcome], manifest: Manifest, request: Request) -> Outcome:
    site = manifest.site(split_site(request.head)[1])
    attributes = {
        "syspool.playbook.path": manifest.path,
        "syspool.step": site and site.step,
        "syspool.line": site and site.line,
    }
    with tracing.span(request.capability.value, attributes, kind="client") as span:
        try:
            outcome = await effect
        except EffectFailed as failure:
            span.fail(failure.error.code)
            raise
        if outcome.error is not None:
            span.fail(outcome.error.code)
        return outcome

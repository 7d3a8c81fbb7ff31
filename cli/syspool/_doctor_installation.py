"""`syspool doctor`'s questions to the server: can it be used, and is the work getting done?"""

from collections.abc import Iterator
from importlib.metadata import version

from syspool._client import Client
from syspool._discovery import find_server
from syspool._errors import ApiError, Unreachable
from syspool._findings import Finding
from syspool._status_screen import age
from syspool_protocol import subjects, wire
from syspool_protocol.bootstrap_wire import BootstrapStatus
from syspool_protocol.errors import SyspoolError
from syspool_protocol.incident_wire import Incidents
from syspool_protocol.outbox_wire import PendingCount, SetAsideEvents
from syspool_protocol.schedule_wire import Schedules
from syspool_protocol.status_wire import Status

_PUBLISHER, _PROJECTOR = "system/outbox_publisher", "system/projector"
_STUCK_SECONDS = 60  # long enough for a pool to wake from zero
_PATIENCE_SECONDS = 15


def examine_installation() -> Iterator[Finding]:
    try:
        with Client(find_server(), _PATIENCE_SECONDS) as client:
            yield from _examine(client)
    except SyspoolError as error:
        yield Finding("error", "server", str(error))


def _examine(client: Client) -> Iterator[Finding]:
    try:
        client.call("GET", "/api/health")
    except ApiError as error:
        yield Finding("error", "server", str(error), "Check NOETL_SERVER_URL, and that it runs.")
        return
    try:
        client.get("/api/internal/outbox/pending-count", PendingCount)
    except Unreachable:
        raise  # it names what the server lacks: Postgres, or a token of its own
    except ApiError as error:
        remedy = "NOETL_INTERNAL_API_TOKEN must be the server's, and SYSPOOL_TOKEN no tenant's."
        yield Finding("error", "token", str(error), remedy)
        return
    yield Finding("ok", "token", "the server takes it as the operator's")
    try:
        status = client.get("/api/status", Status)
    except Unreachable:
        raise
    except ApiError:
        yield Finding("skipped", "server", "it has no /api/status, as NoETL's own server has not")
        return
    yield _server(status, client.get("/api/ready", wire.Readiness))
    yield from _pools(status)
    request = wire.HeadsRequest(paths=_resident_paths(status))
    yield from _residents(status, client.post("/api/internal/catalog/heads", request, wire.Heads))
    yield from _outbox(status)
    yield from _projection(status, client.get("/api/internal/events/set-aside", SetAsideEvents))
    yield from _incidents(client.get("/api/internal/incidents", Incidents))
    yield from _schedules(client.get("/api/schedules", Schedules))
    yield from _bootstrap(client.get("/api/bootstrap/status", BootstrapStatus))


def _server(status: Status, readiness: wire.Readiness) -> Finding:
    if not readiness.broker or status.projection is None:
        remedy = "Check the server's NATS_URL, and that JetStream is on. Its log has the error."
        return Finding("error", "server", "it cannot use NATS, so no command is delivered", remedy)
    if status.version != version("syspool"):
        message = f"it is syspool {status.version}, and this command is {version('syspool')}"
        return Finding("warning", "server", message)
    return Finding("ok", "server", f"syspool {status.version}, with Postgres and NATS")


def _pools(status: Status) -> Iterator[Finding]:
    for pool in status.pools:
        check, start = f"pool {pool.name}", f"Start one: syspool worker --pool {pool.name}"
        waiting = f"{pool.waiting} waiting, the first for {age(pool.oldest_seconds)}"
        is_stuck = (pool.oldest_seconds or 0) > _STUCK_SECONDS
        if pool.workers and is_stuck:
            remedy = "Add workers. If theirs are idle, check NATS_URL and NATS_FILTER_SUBJECT."
            yield Finding("error", check, f"commands are not taken up: {waiting}", remedy)
        elif pool.workers:
            yield Finding("ok", check, f"workers online: {pool.workers}")
        elif pool.waiting or (pool.name == subjects.SYSTEM_POOL and status.outbox.pending):
            work = f"commands: {waiting}" if pool.waiting else "the outbox has rows to publish"
            yield Finding("error", check, f"no worker is online, and {work}", start)
        else:
            yield Finding("warning", check, "no worker is online, and no work waits", start)
    known = {pool.name for pool in status.pools}
    for name in sorted({w.pool for w in status.workers if w.online and w.pool} - known):
        remedy = "Correct their --pool, or add it to the server's SYSPOOL_EXTRA_POOLS."
        yield Finding("warning", f"pool {name}", "it has workers, but the server lacks it", remedy)


def _resident_paths(status: Status) -> list[str]:
    held = (each for worker in status.workers if worker.online for each in worker.playbooks)
    return sorted({_PUBLISHER, _PROJECTOR, *(each.path for each in held if each.resident)})


def _residents(status: Status, heads: wire.Heads) -> Iterator[Finding]:
    latest = {head.path: head.version for head in heads.heads}
    online = [worker for worker in status.workers if worker.online]
    for path in _resident_paths(status):
        versions = {
            worker.name: held.version
            for worker in online
            for held in worker.playbooks
            if held.resident and held.path == path
        }
        if path not in latest:
            yield Finding("error", "residents", f"{path} is not in the catalog", "Register it.")
        elif behind := [name for name, held in versions.items() if held != latest[path]]:
            message = f"{', '.join(behind)}: not on version {latest[path]} of {path}"
            remedy = "If that lasts, `resident_unavailable` in the worker's log says why."
            yield Finding("warning", "residents", message, remedy)
        elif versions:
            yield Finding("ok", "residents", f"{path} runs at its latest version, {latest[path]}")
        elif any(worker.pool == subjects.SYSTEM_POOL for worker in online):
            remedy = f"Start a system worker without --resident, or with --resident {path}"
            yield Finding("error", "residents", f"no worker runs {path}", remedy)


def _outbox(status: Status) -> Iterator[Finding]:
    outbox = status.outbox
    if (outbox.oldest_seconds or 0) > _STUCK_SECONDS:
        message = f"{outbox.pending} pending, the first for {age(outbox.oldest_seconds)}"
        remedy = (
            "Look for `resident_failed` in the system workers' logs, and at the row's last_error."
        )
        yield Finding("error", "outbox", message, remedy)
    else:
        yield Finding("ok", "outbox", f"{outbox.pending} pending")
    if outbox.parked:
        remedy = "See why with `syspool outbox parked`, and then `syspool outbox retry ROW`."
        yield Finding("warning", "outbox", f"{outbox.parked} parked", remedy)


def _projection(status: Status, set_aside: SetAsideEvents) -> Iterator[Finding]:
    if (projection := status.projection) is None:
        return
    if (projection.oldest_seconds or 0) > _STUCK_SECONDS:
        message = f"lag {projection.lag}, the first event for {age(projection.oldest_seconds)}"
        remedy = "Look for `resident_failed` in the system workers' logs."
        yield Finding("error", "projection", message, remedy)
    else:
        yield Finding("ok", "projection", f"lag {projection.lag}")
    if set_aside.events:
        remedy = "See why with `syspool events set-aside`."
        yield Finding("warning", "projection", "some events could not be stored", remedy)


def _incidents(found: Incidents) -> Iterator[Finding]:
    if not found.alerting:
        yield Finding("skipped", "incidents", "no system worker has SYSPOOL_ALERT_WEBHOOK set")
    for incident in found.incidents:
        if incident.cleared_at is None and incident.kind != "parked_rows":  # told with the outbox
            yield Finding("error", "incidents", f"{incident.subject} is failing: {incident.error}")


def _schedules(found: Schedules) -> Iterator[Finding]:
    for state in found.schedules:
        if state.fault:
            yield Finding("warning", "schedules", f"{state.path} did not start: {state.fault}")


def _bootstrap(status: BootstrapStatus) -> Iterator[Finding]:
    faults = [f"{name}: {failure.error}" for name, failure in status.errors.items()]
    faults += filter(None, (status.error, status.file_error))
    for fault in faults:
        yield Finding("error", "bootstrap", fault, "See `syspool bootstrap status`.")
    if not faults and status.state != "unconfigured":
        yield Finding("ok", "bootstrap", status.state)

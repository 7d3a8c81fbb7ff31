"""What the bootstrap reconcilers share: the lease on a wake, the flags and the failures.

What to run, and when to wake again, is decided by `system/bootstrap/reconcile`.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta

from starlette.responses import Response

from syspool_protocol import exact_json, subjects, wire
from syspool_protocol.bootstrap_wire import (
    DUE_SUBJECT,
    FLAG_TYPE,
    LEASE_SECONDS,
    RECONCILER,
    BootstrapStatus,
    Failure,
    FileRefused,
    Outline,
    Recorded,
    RunReport,
    Survey,
    SurveyRequest,
    Turn,
    Wake,
    WakeEnd,
    WakeRequest,
)
from syspool_protocol.config_wire import SYSTEM_WORKSPACE
from syspool_server import catalog, config_store, entries
from syspool_server.callers import OPERATOR, Caller
from syspool_server.database import Connection, load_queries
from syspool_server.errors import BrokerUnavailable, Conflict, NotFound
from syspool_server.history import Happening, History
from syspool_server.replies import reply, spliced
from syspool_server.routes import Router
from syspool_server.services import Services
from syspool_server.starting import Order, start_execution
from syspool_server.storable import storable_text

router = Router("bootstrap")
_SQL = load_queries("bootstrap")

_LEASE = timedelta(seconds=LEASE_SECONDS)
_OVERDUE = timedelta(seconds=20)  # by when no worker with the latest file can be left
_WATCH_SECONDS = 1  # on another's wake, which may end at any moment
_ERROR_CHARACTERS = 8000


@router.get("/api/bootstrap/status", response_model=BootstrapStatus)
async def get_status(services: Services) -> Response:
    """Each initialiser's stored flag and last error, and the next wake."""
    async with (
        services.database.connection() as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        [row] = await connection.fetch(_SQL["status"])
        wanted = {e["name"]: e["flag"] for e in exact_json.loads(row["initialisers"].encode())}
        flags = await _stored_flags(connection, list(wanted))
        failures = {
            failure["name"]: failure for failure in await connection.fetch(_SQL["failures"])
        }
    return reply(
        BootstrapStatus(
            **{**row, "initialisers": {name: flags.get(name) for name in wanted}},
            wanted=wanted,
            errors={name: Failure(**failures[name]) for name in wanted if name in failures},
        )
    )


@router.get("/api/internal/bootstrap/topology")
async def get_topology(services: Services) -> Response:
    """The platform's streams and consumers, in the form of JetStream's API."""
    settings = services.settings
    topology = subjects.topology(settings.pools, services.shard_count, settings.stream_replicas)
    consumers = [
        {"stream": stream.name, "config": consumer.as_dict()}
        for stream, of_stream in topology
        for consumer in of_stream
    ]
    return reply({"streams": [stream.as_dict() for stream, _ in topology], "consumers": consumers})


@router.post("/api/internal/bootstrap/register", response_model=wire.Registered)
async def register_for_seed(body: wire.RegisterRequest, services: Services) -> Response:
    """As `/api/catalog/register`, which is beyond a system playbook's grant."""
    return await catalog.register_playbook(body, OPERATOR, services)


@router.post("/api/internal/bootstrap/declare", response_model=wire.Message)
async def declare_file(body: Outline, services: Services) -> Response:
    """Note the file that a worker has loaded, and make a wake due."""
    await services.database.fetch(_SQL["declare"], *_columns(body))
    with suppress(BrokerUnavailable):  # the caller, at least, will ask for the wake
        await services.broker.broadcast(DUE_SUBJECT, [b""])
    return reply({})


@router.post("/api/internal/bootstrap/refuse", response_model=wire.Message)
async def refuse_file(body: FileRefused, services: Services) -> Response:
    """Note why a worker could not load an edit. The next file that is declared clears it."""
    await services.database.fetch(_SQL["refuse"], _bounded(body.error))
    return reply({})


@router.post("/api/internal/bootstrap/begin", response_model=Turn)
async def begin_wake(body: WakeRequest, services: Services) -> Response:
    """Take the lease if a wake is due. Otherwise nothing is written."""
    outline = body.outline
    async with services.database.transaction() as connection:
        wake_id = await connection.fetchval(
            _SQL["begin"], *_columns(outline), body.worker_id, _LEASE, _OVERDUE
        )
        if wake_id is not None:
            names = [initialiser.name for initialiser in outline.initialisers]
            flags = [initialiser.flag for initialiser in outline.initialisers]
            await connection.execute(_SQL["forget_withdrawn"], names, flags)
            return reply(Turn(wake_id=wake_id))
        [(is_held, remaining)] = await connection.fetch(_SQL["wait"], outline.digest, _OVERDUE)
    return reply(Turn(wait_seconds=_WATCH_SECONDS if is_held else remaining.total_seconds()))


@router.post("/api/internal/bootstrap/renew", response_model=wire.Message)
async def renew_lease(body: Wake, services: Services) -> Response:
    """Extend the lease of a wake."""
    async with services.database.connection() as connection:
        await _renew(connection, body)
    return reply({})


@router.post("/api/internal/bootstrap/finish", response_model=wire.Message)
async def finish_wake(body: WakeEnd, services: Services) -> Response:
    """End a wake, and say when the next is due."""
    sleep = timedelta(seconds=body.sleep_seconds)
    error = body.error and _bounded(body.error)
    if (
        await services.database.value(_SQL["finish"], body.wake_id, body.state, error, sleep)
        is None
    ):
        raise _stale(body)
    return reply({})


@router.post("/api/internal/bootstrap/survey", response_model=Survey)
async def survey(body: SurveyRequest, services: Services) -> Response:
    """The stored flags of some initialisers, and the metadata of some playbooks."""
    async with services.database.connection() as connection:
        flags = await _stored_flags(connection, body.names)
        rows = await connection.fetch(_SQL["metadata"], body.paths)
    return reply(Survey(flags=flags, metadata={path: spliced(meta or "{}") for path, meta in rows}))


@router.post("/api/internal/bootstrap/record", response_model=Recorded)
async def record_run(body: RunReport, services: Services) -> Response:
    """Store an initialiser's flag or its error. What is new also goes into the event log."""
    async with services.database.transaction() as connection:
        worker_id = await _renew(connection, body)  # its row lock holds off a take-over
        old_flag = (await _stored_flags(connection, [body.name])).get(body.name)
        if body.error is None:
            flag = {FLAG_TYPE: {body.name: body.flag}}
            written = await config_store.write(connection, SYSTEM_WORKSPACE, put=flag)
            recovered = await connection.fetchval(_SQL["clear_failure"], body.name)
            news = bool(written.changed or recovered)
        else:
            news = await connection.fetchval(
                _SQL["note_failure"], body.name, body.flag, _bounded(body.error)
            )
        if news:
            await _audit(connection, services, body, old_flag, worker_id)
    return reply(Recorded(news=news))


async def summon_worker(services: Services) -> None:
    """Send a command to a pool that has scaled to zero before it converged.

    The command does nothing itself. The worker that is started for it loads its file, and wakes.
    """
    async with services.database.transaction() as connection:
        if not await connection.fetchval(_SQL["summon"], _OVERDUE):
            return
        try:
            entry = await entries.resolve(connection, wire.EntryRequest(path=RECONCILER))
        except NotFound:
            return
        order = Order(entry, "{}", Caller(None, "bootstrap"))
        started = await start_execution(connection, services, order)
    await started.notify(services)


async def _renew(connection: Connection, wake: Wake) -> str:
    worker_id: str | None = await connection.fetchval(_SQL["renew"], wake.wake_id, _LEASE)
    if worker_id is None:
        raise _stale(wake)
    return worker_id


async def _stored_flags(connection: Connection, names: Sequence[str]) -> dict[str, object]:
    rows = await connection.fetch(_SQL["flags"], SYSTEM_WORKSPACE, FLAG_TYPE, names)
    return {name: exact_json.loads(flag.encode()) for name, flag in rows}


async def _audit(
    connection: Connection, services: Services, run: RunReport, old_flag: object, worker_id: str
) -> None:
    """A wake is no execution, so its own id stands in for one."""
    history = History(connection, services.shard_count, run.wake_id, 0, run.wake_id, None)
    await history.add(
        Happening(
            "initialiser.completed" if run.error is None else "initialiser.failed",
            step=run.name,
            context={"path": run.playbook, "old_flag": old_flag, "new_flag": run.flag},
            error=run.error,
            worker_id=worker_id,
        )
    )


def _columns(outline: Outline) -> tuple[str, str, str]:
    return _bounded(outline.file), outline.digest, exact_json.dumps(outline.initialisers).decode()


def _bounded(text: str) -> str:
    return storable_text(text[:_ERROR_CHARACTERS])


def _stale(wake: Wake) -> Conflict:
    message = f"the wake {wake.wake_id} has ended, or another worker has taken over"
    return Conflict(wire.RefusalCode.STALE_CLAIM, message)

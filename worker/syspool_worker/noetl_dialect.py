"""How a worker speaks to NoETL's own server, which has none of our additions to its protocol."""

import time
from http import HTTPStatus

import nats.js.errors
from nats.js import JetStreamContext
from nats.js.api import StreamConfig

from syspool_protocol import subjects, wire
from syspool_protocol.logs import get_logger
from syspool_worker.broker import Link
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerRefused
from syspool_worker.noetl_catalog import NoetlCatalog
from syspool_worker.noetl_commands import NoetlCommands

log = get_logger(__name__)

MISSING = (
    "alerts",
    "bootstrap",
    "compositions",
    "flows",
    "leases",
    "oauth2",
    "plug-ins",
    "replay",
    "schedules",
    "tenants",
)
_STREAM_CHECK_SECONDS = 2


class NoetlDialect:
    def __init__(self, server: ControlPlane) -> None:
        self._catalog = NoetlCatalog(server)
        commands = NoetlCommands(server, self._catalog)
        self.heads, self.wasm = self._catalog.heads, self._catalog.wasm
        self.claim, self.keep, self.report = commands.claim, commands.keep, commands.report
        self._prepared: Link | None = None
        self._next_check = 0.0
        log.info("server_is_noetl", missing=MISSING)

    def check_route(self, route: str) -> None:
        """NoETL's five internal routes are for playbooks. Those that a worker calls are ours."""
        if route.startswith("/api/internal/"):
            message = f"a NoETL server has no {route.partition('?')[0]}; it needs a syspool server"
            raise ServerRefused(HTTPStatus.NOT_IMPLEMENTED, message)

    async def callee(self, call: wire.CallRequest) -> wire.ModuleRef:
        named = call.model_dump(include=set(wire.EntryRequest.model_fields))
        return await self._catalog.find(wire.EntryRequest(**named))

    async def prepare_streams(self, link: Link) -> None:
        """NoETL creates a stream only when it first publishes, and never a consumer."""
        if link is self._prepared and time.monotonic() < self._next_check:
            return
        jetstream = link.client.jetstream()
        for stream in (subjects.commands_stream(), subjects.events_stream()):
            await _ensure_stream(jetstream, stream)
        projector = subjects.projector_consumer(0)
        try:
            await jetstream.consumer_info(subjects.EVENTS_STREAM, str(projector.name))
        except nats.js.errors.NotFoundError:
            await jetstream.add_consumer(subjects.EVENTS_STREAM, projector)
            log.info("consumer_created", stream=subjects.EVENTS_STREAM, consumer=projector.name)
        self._prepared, self._next_check = link, time.monotonic() + _STREAM_CHECK_SECONDS


async def _ensure_stream(jetstream: JetStreamContext, stream: StreamConfig) -> None:
    """One that exists is NoETL's, and is left as it is."""
    try:
        await jetstream.stream_info(str(stream.name))
    except nats.js.errors.NotFoundError:
        await jetstream.add_stream(stream)
        log.info("stream_created", stream=stream.name)

"""`syspool doctor`'s own connections to NATS and Postgres. They only read."""

import asyncio
from contextlib import suppress

import asyncpg
import nats.errors
from nats.aio.client import Client
from nats.js import JetStreamContext
from nats.js.api import AckPolicy
from nats.js.errors import NotFoundError

from syspool._findings import Finding
from syspool_protocol import subjects
from syspool_protocol.errors import SyspoolError
from syspool_protocol.nats_access import NatsAccess
from syspool_worker import WorkerSettings

_PATIENCE_SECONDS = 5


async def examine_postgres(url: str) -> Finding:
    try:
        connection = await asyncpg.connect(url, timeout=_PATIENCE_SECONDS)
    except (OSError, asyncpg.PostgresError) as error:
        return Finding("error", "postgres", f"SYSPOOL_DATABASE_URL: {_reason(error)}")
    except (ValueError, OverflowError, asyncpg.InterfaceError):  # their text can quote the password
        remedy = "Its form is postgresql://user:password@host:port/name"
        return Finding("error", "postgres", "SYSPOOL_DATABASE_URL cannot be used", remedy)
    major = connection.get_server_version().major
    await connection.close()
    return Finding("ok", "postgres", f"version {major}")


async def examine_nats(settings: WorkerSettings) -> list[Finding]:
    client = Client()
    causes: list[Exception] = []  # the client ends with an error that only says "no servers"

    async def note(error: Exception) -> None:
        causes.append(error)

    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            await client.connect(
                **NatsAccess(settings.nats_url, settings.nats_security).options(),
                name="syspool-doctor",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                error_cb=note,
            )
    except (SyspoolError, nats.errors.Error, OSError) as error:
        reason = _reason(causes[-1] if causes else error)
        return [Finding("error", "nats", f"cannot connect to NATS_URL: {reason}")]
    try:
        faults = await _topology(client.jetstream(timeout=_PATIENCE_SECONDS), settings)
    except (nats.errors.Error, OSError) as error:
        remedy = "JetStream must be on, and the user must be allowed $JS.API.>"
        faults = [Finding("error", "nats", f"JetStream does not answer: {_reason(error)}", remedy)]
    finally:
        await client.close()
    return faults or [Finding("ok", "nats", "the streams and the pool's consumer are in place")]


async def _topology(jetstream: JetStreamContext, settings: WorkerSettings) -> list[Finding]:
    for stream in (settings.stream, subjects.EVENTS_STREAM):
        try:
            await jetstream.stream_info(stream)
        except NotFoundError:
            remedy = "The server creates it. Do NATS_URL and NATS_STREAM lead to the server's own?"
            return [Finding("error", "nats", f"there is no stream {stream}", remedy)]
    name = f"the consumer {settings.consumer}"
    with suppress(NotFoundError):
        found = (await jetstream.consumer_info(settings.stream, settings.consumer)).config
        if found.deliver_subject or found.ack_policy != AckPolicy.EXPLICIT:
            message = f"{name} is not a pull consumer with explicit acks"
            return [Finding("error", "nats", message, "Delete it, and it is made again.")]
        if found.filter_subject != settings.filter_subject:
            message = f"{name} takes {found.filter_subject}, not {settings.filter_subject}"
            remedy = "A worker started here would change it, for all that share it."
            return [Finding("error", "nats", message, remedy)]
        return []
    remedy = "A worker creates it, but until then an autoscaler has nothing to watch."
    return [Finding("warning", "nats", f"{name} does not exist", remedy)]


def _reason(error: Exception) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or repr(error)

"""What the database and the broker hold, read with asyncpg and nats-py and none of syspool."""

import json
from dataclasses import dataclass
from typing import Any

import asyncpg
import nats
from nats.aio.client import Client

from tests.chaos.ledger import Key
from tests.chaos.workload import ARCHIVE

Row = dict[str, Any]

_TIMEOUT_SECONDS = 30
_TABLES = {
    "outbox": """
        select execution_id, event_id, subject, status, attempts,
               payload ->> 'event_type' as event_type, payload ->> 'worker_id' as worker_id
        from noetl.outbox order by outbox_id""",
    "log": "select execution_id, event_id, event_type, context ->> 'text' as text from noetl.event",
    "executions": """
        select execution_id, parent_execution_id, path, execution.status, execution.result,
               execution.error, attempt
        from noetl.execution join noetl.catalog using (catalog_id)
        left join noetl.command using (execution_id)""",
    "flows": "select workspace, flow_id, status from noetl.flow",
    "set_aside": "select convert_from(body, 'UTF8') as message, error from noetl.flow_set_aside",
    "overwrites": "select what from witness.overwrite",
}


@dataclass
class Evidence:
    outbox: list[Row]
    log: list[Row]
    executions: list[Row]
    flows: list[Row]
    set_aside: list[Row]
    overwrites: list[Row]
    streams: dict[str, list[Key]]  # the events of each, in order, under the subjects' prefix
    queues: list[tuple[str, int]]  # each one's id and its number of readers
    archive: list[str]


async def gather(database_url: str, nats_urls: list[str]) -> Evidence:
    connection = await asyncpg.connect(database_url)
    try:
        async with connection.transaction(isolation="repeatable_read", readonly=True):
            tables = {
                name: [dict(row) for row in await connection.fetch(query)]
                for name, query in _TABLES.items()
            }
    finally:
        await connection.close()

    async with await nats.connect(nats_urls) as client:
        streams, queues, archive = {}, [], []
        for stream in await client.jetstream(timeout=_TIMEOUT_SECONDS).streams_info():
            name, queue = stream.config.name, (stream.config.metadata or {}).get("syspool.queue")
            if queue is not None:
                queues.append((queue, stream.state.consumer_count))
            if queue == ARCHIVE:
                archive = [body.decode() for body in await _read(client, name)]
            elif name in ("NOETL_EVENTS", "PROVISIONING_DAG"):
                events = map(json.loads, await _read(client, name))
                prefix = stream.config.subjects[0].removesuffix(">")
                streams[prefix] = [(int(e["execution_id"]), int(e["event_id"])) for e in events]
    return Evidence(**tables, streams=streams, queues=queues, archive=archive)


async def _read(client: Client, stream: str) -> list[bytes]:
    jetstream = client.jetstream(timeout=_TIMEOUT_SECONDS)
    state = (await jetstream.stream_info(stream)).state
    if not state.messages:
        return []
    reader = await jetstream.subscribe(">", stream=stream, ordered_consumer=True)
    bodies, sequence = [], 0
    while sequence < state.last_seq:
        message = await reader.next_msg(_TIMEOUT_SECONDS)
        bodies.append(message.data)
        sequence = message.metadata.sequence.stream
    await reader.unsubscribe()
    await jetstream.delete_consumer(stream, message.metadata.consumer)  # it would count as a reader
    return bodies

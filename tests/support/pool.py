"""A cluster with its server started, and the calls that tests of workers keep making."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import httpx
import nats
from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg

from syspool._service import Service
from syspool_protocol.subjects import EVENTS_STREAM
from tests.support.cluster import Cluster
from tests.support.servers import run_apart
from tests.support.waiting import wait_until

T = TypeVar("T")

SUBJECT = "noetl.events.test"


class Row(NamedTuple):
    """An outbox row. Its payload is by default an event with the same ids."""

    event_id: int
    execution_id: int | None = 1
    subject: str | None = SUBJECT
    payload: str | None = None

    def event(self) -> str:
        return json.dumps({"event_id": self.event_id, "execution_id": self.execution_id})


class Pool:
    def __init__(self, cluster: Cluster, **server_env: str) -> None:
        self.cluster = cluster
        self.api = cluster.api
        self.server = cluster.start_server(**server_env)

    def register(self, content: str) -> int:
        reply = self.api.post("/api/catalog/register", json={"content": content})
        assert reply.status_code == 200, reply.text
        return reply.json()["version"]

    def start(self, path: str, **payload: object) -> str:
        reply = self.api.post("/api/execute", json={"path": path, "payload": payload})
        assert reply.status_code == 200, reply.text
        return reply.json()["execution_id"]

    def ending(self, execution_id: str) -> dict[str, Any]:
        def ended() -> dict[str, Any] | None:
            found = self.api.get(f"/api/executions/{execution_id}?wait_ms=1000").json()
            return None if found.get("status", "RUNNING") == "RUNNING" else found

        return wait_until(ended, f"execution {execution_id} to end")

    def execute(self, path: str, **payload: object) -> dict[str, Any]:
        return self.ending(self.start(path, **payload))

    def insert(self, rows: Iterable[Row]) -> None:
        columns = [(*row[:3], row.payload or row.event()) for row in rows]
        self.cluster.execute(
            "insert into noetl.outbox (event_id, execution_id, subject, payload) "
            "select * from unnest($1::bigint[], $2::bigint[], $3::text[], $4::text[]::jsonb[])",
            *zip(*columns, strict=True),
        )

    def count(self, rows: str) -> int:
        """`rows` is a table of the schema, with an optional `where`."""
        return self.cluster.fetchval(f"select count(*) from noetl.{rows}")

    def await_count(self, rows: str, expected: int) -> None:
        wait_until(lambda: self.count(rows) == expected, f"{expected} of {rows}")

    def pending(self) -> int:
        return self.api.get("/api/internal/outbox/pending-count").json()["pending"]

    def jetstream(self, use: Callable[[JetStreamContext], Awaitable[T]]) -> T:
        async def connected() -> T:
            async with await nats.connect(self.cluster.nats.url) as client:
                return await use(client.jetstream())

        return run_apart(connected())

    def stream(self) -> list[RawStreamMsg]:
        """Everything in the event stream, in order."""

        async def read(jetstream: JetStreamContext) -> list[RawStreamMsg]:
            count = (await jetstream.stream_info(EVENTS_STREAM)).state.messages
            reads = (jetstream.get_msg(EVENTS_STREAM, seq + 1) for seq in range(count))
            return await asyncio.gather(*reads)

        return self.jetstream(read)

    def await_settled(self, stream: str, consumer: str) -> Any:
        """Wait until a consumer has nothing waiting or unacknowledged, and return its state."""

        def settled() -> Any:
            info = self.jetstream(lambda jetstream: jetstream.consumer_info(stream, consumer))
            return info if info.num_pending == info.num_ack_pending == 0 else None

        return wait_until(settled, f"{consumer} to settle")


def probe(worker: Service, route: str) -> httpx.Response:
    return httpx.get(f"{worker.url}{route}", trust_env=False, verify=False, timeout=30)

"""A light, steady load of every kind of work, which notes in a ledger what was accepted."""

import asyncio
import contextlib
import itertools
import json
import random
import threading
from collections.abc import Awaitable, Callable
from typing import Any

import asyncpg
import httpx

from tests.chaos import workload
from tests.chaos.deployment import Deployment
from tests.chaos.ledger import Ledger
from tests.support.waiting import wait_until

_EXECUTIONS = 8  # that rows are written for; few, so that rows queue up behind one another
_INSERT = """
    insert into noetl.outbox (execution_id, event_id, subject, payload)
    values ($1, $2, 'noetl.events.chaos', $3)
"""
_DATABASE_AWAY = (
    OSError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
)


class Load:
    """Runs on a thread of its own from `start` to `stop`, and may be started again."""

    def __init__(self, deployment: Deployment, seed: int) -> None:
        self.ledger = Ledger()
        self._deployment = deployment
        self._chance = random.Random(seed)
        self._numbers = itertools.count(1)
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._crash: Exception | None = None
        self._connection: asyncpg.Connection | None = None

    def prepare(self) -> None:
        def post(route: str, **body: Any) -> Any:
            return self._deployment.api.post(f"/api/{route}", json=body).raise_for_status().json()

        for source in workload.SOURCES:
            post("catalog/register", content=source)
        for workspace in workload.WORKSPACES:
            values = {"flow-blueprint": {"plan": workload.BLUEPRINT}}
            post("config/put", workspace=workspace, values=values)
        started = post("flows/start", **workload.STANDING_FLOW, blueprint="plan")
        order = {"workspace": "north", "execution_id": started["execution_id"]}
        wait_until(lambda: post("flows/wait", **order)["status"] == "COMPLETED", "the first flow")

    def start(self) -> None:
        self._stopping.clear()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()
        if self._crash is not None:
            raise self._crash

    async def _run(self) -> None:
        api = self._deployment.api
        self._api = httpx.AsyncClient(
            base_url=api.base_url, headers=api.headers, timeout=10, trust_env=False, verify=False
        )
        try:
            async with self._api, asyncio.TaskGroup() as group:
                group.create_task(self._every(0.1, self._write_rows))
                group.create_task(self._every(0.4, self._start_command))
                group.create_task(self._every(0.4, self._send_message))
                group.create_task(self._every(3, self._start_composition))
                group.create_task(self._every(2, self._replace_flow))
        except Exception as error:
            self._crash = error
        finally:
            self._disconnect()

    async def _every(self, seconds: float, work: Callable[[], Awaitable[None]]) -> None:
        while not self._stopping.is_set():
            with contextlib.suppress(httpx.HTTPError):
                await work()
            await asyncio.to_thread(self._stopping.wait, seconds)

    async def _write_rows(self) -> None:
        """Mostly a few. Sometimes enough of one execution to go out as an atomic batch."""
        chance = self._chance
        executions = range(1, _EXECUTIONS + 1)
        if chance.random() < 0.05:
            owners = [chance.choice(executions)] * 40
        else:
            owners = chance.choices(executions, k=chance.randint(1, 6))
        rows = {(owner, next(self._numbers)): chance.randbytes(20).hex() for owner in owners}
        commits = chance.random() > 0.05
        if not commits:
            self.ledger.rolled_back.update(rows)
        try:
            if self._connection is None:
                self._connection = await asyncpg.connect(self._deployment.postgres.url())
            await self._connection.execute("begin")
            await self._connection.executemany(
                _INSERT, [(*key, _event(*key, text)) for key, text in rows.items()]
            )
            await self._connection.execute("commit" if commits else "rollback")
        except _DATABASE_AWAY:
            self._disconnect()
        else:
            if commits:
                self.ledger.committed.update(rows)

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.terminate()
            self._connection = None

    async def _start_command(self) -> None:
        value = next(self._numbers)
        started = await self._post("execute", path=workload.COMMAND, payload={"value": value})
        self.ledger.results[int(started["execution_id"])] = 2 * value

    async def _start_composition(self) -> None:
        started = await self._post("execute", path=workload.COMPOSITION)
        self.ledger.results[int(started["execution_id"])] = workload.COMPOSITION_RESULT

    async def _send_message(self) -> None:
        message = str(next(self._numbers))
        await self._post("flows/send", **workload.STANDING_FLOW, interface="in", message=message)
        self.ledger.messages.add(message)

    async def _replace_flow(self) -> None:
        """Start a flow while the others stop, so that they race for the queues that they share."""
        orders = []
        for flow in (await self._post("flows/list"))["flows"]:
            name = {"workspace": flow["workspace"], "flow_id": flow["flow_id"]}
            if flow["status"] == "running" and name != workload.STANDING_FLOW:
                orders.append(await self._order("stop", name))
        workspace = self._chance.choice(workload.WORKSPACES)
        name = {"workspace": workspace, "flow_id": f"flow-{next(self._numbers)}"}
        orders.append(await self._order("start", name | {"blueprint": "plan"}))
        for order in orders:
            await self._post("flows/wait", **order, wait_ms=3000)

    async def _order(self, verb: str, body: dict[str, str]) -> dict[str, str]:
        execution_id = (await self._post(f"flows/{verb}", **body, wait_ms=0))["execution_id"]
        self.ledger.flow_orders.add(int(execution_id))
        return {"workspace": body["workspace"], "execution_id": execution_id}

    async def _post(self, route: str, **body: Any) -> Any:
        reply = await self._api.post(f"/api/{route}", json=body)
        if reply.status_code == httpx.codes.INTERNAL_SERVER_ERROR:
            self.ledger.server_errors.append(route)
        return reply.raise_for_status().json()


def _event(execution_id: int, event_id: int, text: str) -> str:
    ids = {"execution_id": execution_id, "event_id": event_id}
    return json.dumps({**ids, "event_type": "chaos.row", "context": {"text": text}})

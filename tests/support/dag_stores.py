"""The two stores of runs behind one face, with the test in the place of both pools."""

import atexit
import itertools
import json
from functools import cache
from typing import Any, NamedTuple, Protocol

from syspool import compile_playbook
from syspool._memory_run import MemoryRun
from syspool._solo import load_orchestrator
from syspool_protocol.abi import Job
from syspool_protocol.dag_plan import plan_json, read_plan
from syspool_protocol.dag_wire import CALL_KEY, Call, Decisions, Drive
from syspool_worker import Grant, Instance
from tests.support.control_plane import ControlPlane

orchestrator = cache(load_orchestrator)
atexit.register(orchestrator.cache_clear)  # while wasmtime can still free it


def decide(drive: Drive) -> str:
    """What the shipped orchestrator answers."""
    with Instance(orchestrator(), Grant()) as instance:
        turn = instance.run(drive.payload_json.encode(), Job())
    assert turn.answer.status == "completed", turn.answer.error
    return turn.result.decode()


class Dispatched(NamedTuple):
    id: int
    name: str
    call: Call
    payload: dict[str, Any]


class Store(Protocol):
    async def start(self, source: str) -> None: ...

    async def show(self) -> Drive: ...

    async def apply(self, drive: Drive, result_json: str) -> bool:
        """Whether it passed the fence."""

    async def dispatched(self) -> list[Dispatched]:
        """The calls that have been started since it was last asked."""

    async def end(self, call: Dispatched, result: Any = None, error: str | None = None) -> None: ...

    async def ring_timers(self) -> None: ...

    async def verdict(self) -> tuple[dict[str, str], str | None] | None:
        """The tasks' statuses and the error, once the run has ended."""

    async def events(self) -> list[tuple[str, str]]:
        """Each event's name and formula."""


def _names_in(wasm: bytes) -> dict[int, str]:
    return {node.id: getattr(node, "name", "") for node in read_plan(wasm)}


class InMemory:
    async def start(self, source):
        wasm = compile_playbook(source).wasm
        self._run, self._names = MemoryRun(plan_json(wasm), b"{}"), _names_in(wasm)
        self._now, self._ids = 0.0, itertools.count()
        self._calls, self._events, self._end = [], [], None

    async def show(self):
        return self._run.show(self._now)

    async def apply(self, drive, result_json):
        decisions = Decisions.read(result_json)
        if not self._run.apply(drive, decisions, self._now):
            return False
        for call in decisions.calls:
            payload = json.loads(self._run.payload_of(call))
            self._calls.append(Dispatched(next(self._ids), self._names[call.task], call, payload))
        self._events += [(e.name, e.about.partition("::")[0]) for e in decisions.events]
        self._end = decisions.end
        return True

    async def dispatched(self):
        calls, self._calls = self._calls, []
        return calls

    async def end(self, call, result=None, error=None):
        self._run.end_call(call.call, json.dumps(result), error)

    async def ring_timers(self):
        self._now = max(self._now, self._run.next_timer or 0)

    async def verdict(self):
        return self._end and ({t.name: t.status for t in self._run.tasks()}, self._end.error)

    async def events(self):
        return self._events


class InPostgres:
    def __init__(self, server: ControlPlane) -> None:
        self._server = server
        self._seen: set[int] = set()

    async def start(self, source):
        entry = await self._server.post("catalog/register", content=source)
        self._names = _names_in(compile_playbook(source).wasm)
        self.run_id = int((await self._server.post("execute", path=entry["path"]))["execution_id"])

    async def retry(self):
        started = await self._server.post(f"executions/{self.run_id}/retry")
        self.run_id = int(started["execution_id"])

    async def show(self):
        return Drive(**await self._server.post(f"internal/runs/{self.run_id}/drive"))

    async def hand_in(self, drive, **result):
        route = f"internal/runs/{self.run_id}/decisions"
        fence = {"version": drive.version, "signal_ids": drive.signal_ids}
        return (await self._server.post(route, **fence, **result))["outcome"]

    async def apply(self, drive, result_json):
        outcome = await self.hand_in(drive, result_json=result_json)
        assert outcome != "stalled", (await self.execution())["error"]
        return outcome == "applied"

    async def dispatched(self):
        rows = await self._server.sql.fetch(
            "select execution_id, payload from noetl.execution"
            " where parent_execution_id = $1 and execution_id <> all($2) order by execution_id",
            self.run_id,
            self._seen,
        )
        calls = []
        for execution_id, text in rows:
            self._seen.add(execution_id)
            payload = json.loads(text)
            call = Call(**payload[CALL_KEY])
            calls.append(Dispatched(execution_id, self._names[call.task], call, payload))
        return calls

    async def end(self, call, result=None, error=None):
        await self._server.post(
            "events",
            execution_id=call.id,
            step="playbook",
            name="command.completed" if error is None else "command.failed",
            payload={"error": error},
            result_json=json.dumps(result),
        )

    async def ring_timers(self):
        await self._server.sql.execute("update noetl.run_signal set due_at = now()")

    async def execution(self):
        return await self._server.get(f"executions/{self.run_id}", include_events=False)

    async def verdict(self):
        found = await self.execution()
        return None if found["status"] == "RUNNING" else (found["result"]["tasks"], found["error"])

    async def events(self):
        rows = await self._server.sql.fetch(
            "select subject, payload ->> 'formula_id' from noetl.outbox"
            " where execution_id = $1 and subject like 'provisioning.dag.%' order by outbox_id",
            self.run_id,
        )
        return [(subject.removeprefix("provisioning.dag."), id_) for subject, id_ in rows]


async def drive_until_quiet(store: Store) -> list[Dispatched]:
    while (drive := await store.show()).signal_ids:
        assert await store.apply(drive, decide(drive))
    return await store.dispatched()

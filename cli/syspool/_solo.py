"""`syspool dag run`: a composition in this process, driven by the shipped `system/orchestrate`."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

import orjson

from syspool._console import Verdict, answer_verdict, refusal_as_verdict
from syspool._dag_files import compile_composition
from syspool._dag_progress import Progress
from syspool._memory_run import MemoryRun, task_of
from syspool._run import local_host, local_policy, show_prints
from syspool_compiler import CompiledPlaybook, compile_playbook
from syspool_protocol.dag_plan import plan_json
from syspool_protocol.dag_wire import ORCHESTRATOR, BadDecisions, Call, Decisions, End
from syspool_protocol.shipped import shipped_playbooks
from syspool_worker import Grant, Host, Module, Policy


def run(
    file: Path,
    payload: bytes,
    allow_http: Sequence[str],
    policy_file: Path | None,
    *,
    as_json: bool,
) -> bool:
    """Return whether the run completed."""
    policy = local_policy(allow_http, policy_file, as_json=as_json)
    with refusal_as_verdict(as_json=as_json):
        verdict = asyncio.run(execute(file, compile_composition(file), payload, policy))
    answer_verdict(verdict, as_json=as_json)
    return verdict.error is None


async def execute(
    file: Path, composition: CompiledPlaybook, payload: bytes, policy: Policy
) -> Verdict:
    store = MemoryRun(plan_json(composition.wasm), payload)
    orchestrator, module = await asyncio.gather(
        asyncio.to_thread(load_orchestrator), asyncio.to_thread(Module, composition.wasm)
    )
    async with local_host(file, composition, policy) as host:
        with Progress(store.tasks()) as progress:
            end = await _Solo(store, host, orchestrator, module, progress).run()
    tasks = {task.name: task.status for task in store.tasks()}
    return Verdict(orjson.dumps({"tasks": tasks}), end.error)


def load_orchestrator() -> Module:
    file = shipped_playbooks().parent / f"{ORCHESTRATOR}.yaml"
    return Module(compile_playbook(file.read_bytes(), file.name).wasm)


class _Solo:
    """What the server and the two pools do for a run, on one event loop."""

    def __init__(
        self, store: MemoryRun, host: Host, orchestrator: Module, module: Module, progress: Progress
    ) -> None:
        self._store = store
        self._host = host
        self._orchestrator = orchestrator
        self._module = module
        self._progress = progress
        self._call_ended = asyncio.Event()

    async def run(self) -> End:
        try:
            async with asyncio.TaskGroup() as calls:
                while (decisions := await self._drive()).end is None:
                    for call in decisions.calls:
                        calls.create_task(self._call(call))
        except* BadDecisions as errors:
            raise BadDecisions(f"{ORCHESTRATOR} failed: {errors.exceptions[0]}") from None
        return decisions.end

    async def _drive(self) -> Decisions:
        while not (drive := self._store.show(time.monotonic())).signal_ids:
            timer = self._store.next_timer
            self._call_ended.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timer and timer - time.monotonic()):
                    await self._call_ended.wait()
        payload = drive.payload_json.encode()
        ended = await self._host.execute(self._orchestrator, payload, grant=Grant())
        if ended.error is not None:
            raise BadDecisions(ended.error)
        decisions = Decisions.read(ended.result)
        self._store.apply(drive, decisions, time.monotonic())
        for node in sorted(decisions.nodes, key=lambda node: (node.status == "running", node.id)):
            if (record := node.model_dump())["kind"] in ("task", "health-gate"):
                self._progress.update(task_of(record))
        return decisions

    async def _call(self, call: Call) -> None:
        payload = self._store.payload_of(call)
        ended = await self._host.execute(self._module, payload, on_event=show_prints)
        self._store.end_call(call, ended.result.decode(errors="replace"), ended.error)
        self._call_ended.set()

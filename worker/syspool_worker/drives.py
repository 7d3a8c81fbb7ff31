"""A drive: show `system/orchestrate` what has happened in a run, and hand in what it decides.

It claims nothing and leaves no record. If it is lost, the server asks for another.
"""

import asyncio
import time

from syspool_protocol import dag_wire, wire
from syspool_protocol.abi import Job
from syspool_protocol.errors import InvalidModule
from syspool_worker.catalog import ModuleCache
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerRefused
from syspool_worker.execution import RunResult
from syspool_worker.host import Host
from syspool_worker.metrics import Metrics

_LONGEST_SECONDS = 30  # one that hangs must give way to its replacement


class DriveRunner:
    def __init__(
        self, server: ControlPlane, modules: ModuleCache, host: Host, metrics: Metrics
    ) -> None:
        self._server = server
        self._modules = modules
        self._host = host
        self._metrics = metrics
        self._asked_again: dict[int, bool] = {}  # by the runs that this worker is driving

    async def run(self, run_id: int) -> None:
        """Two drives of one run would only race, so a second joins the first's next round."""
        is_driving = run_id in self._asked_again
        self._asked_again[run_id] = True
        if is_driving:
            return
        try:
            while self._asked_again[run_id]:
                self._asked_again[run_id] = False
                if await self._drive(run_id):
                    self._asked_again[run_id] = True
        finally:
            del self._asked_again[run_id]

    async def _drive(self, run_id: int) -> bool:
        """Return whether another drive would find work."""
        started, route = time.monotonic(), f"/api/internal/runs/{run_id}"
        drive = await self._server.post(f"{route}/drive", wire.Message(), dag_wire.Drive)
        if not drive.signal_ids:
            return False
        ended = await self._decide(run_id, drive)
        result = dag_wire.DriveResult(
            version=drive.version,
            signal_ids=drive.signal_ids,
            result_json=ended.result.decode(errors="replace"),
            error=ended.error,
        )
        driven = await self._server.post(f"{route}/decisions", result, dag_wire.Driven)
        self._metrics.ended("drive", driven.outcome != "stalled", time.monotonic() - started)
        return driven.more

    async def _decide(self, run_id: int, drive: dag_wire.Drive) -> RunResult:
        if drive.module is None:
            return RunResult(error="it is not in the catalog")
        try:
            module = await self._modules.get(drive.module)
            async with asyncio.timeout(_LONGEST_SECONDS):
                job = Job(execution_id=str(run_id))
                ended = await self._host.execute(module, drive.payload_json.encode(), job)
        except (InvalidModule, ServerRefused) as error:
            ended = RunResult(error=f"cannot load it: {error}")
        except TimeoutError:
            ended = RunResult(error=f"it did not answer within {_LONGEST_SECONDS} s")
        return (
            ended if ended.ok else RunResult(error=f"version {drive.module.version}: {ended.error}")
        )

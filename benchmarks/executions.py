"""What a small execution costs: in the host alone, and through the whole stack."""

import asyncio
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import aiohttp
import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import connected, require
from syspool import compile_playbook
from syspool._stack import Stack, running_stack
from syspool_worker import Host, Module, Policy

_PATH = "bench/double"
_PLAYBOOK = f"""
apiVersion: noetl.io/v2
kind: Playbook
metadata: {{name: double, path: {_PATH}}}
workflow:
  - step: double
    tool: {{kind: noop, result: {{n: "{{{{ workload.n * 2 }}}}"}}}}
"""
_IN_THE_HOST = 1000
_ONE_AT_A_TIME = 100
_CLIENTS = 16
_ROWS_PER_EXECUTION = 10  # of --rows


def measure(options: Options) -> Iterator[Figure]:
    costs = uvloop.run(_host_costs(options.repeats))
    yield Figure("Host cost of one small execution", "ms", costs, at_most=0.5)
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder)) as stack,
    ):
        yield from uvloop.run(_through(stack, options))


async def _host_costs(repeats: int) -> list[float]:
    module = Module(compile_playbook(_PLAYBOOK).wasm)
    costs = []
    async with Host(Policy({})) as host:
        for _ in range(1 + repeats):
            started = time.perf_counter()
            for _ in range(_IN_THE_HOST):
                ended = await host.execute(module, b'{"n": 21}')
                require(ended.result == b'{"n":42}', f"the host answered {ended}")
            costs.append((time.perf_counter() - started) * 1000 / _IN_THE_HOST)
    return costs[1:]


class _Client:
    def __init__(self, http: aiohttp.ClientSession) -> None:
        self._http = http

    async def call(self, method: str, route: str, body: object = None) -> Any:
        async with self._http.request(method, route, json=body, raise_for_status=True) as reply:
            return await reply.json()

    async def execute(self, number: int) -> float:
        """The milliseconds until the client has the result."""
        started = time.perf_counter()
        accepted = await self.call(
            "POST", "/api/execute", {"path": _PATH, "payload": {"n": number}}
        )
        route = f"/api/executions/{accepted['execution_id']}?wait_ms=30000&include_events=false"
        ended = await self.call("GET", route)
        require(ended["result"] == {"n": 2 * number}, f"an execution ended as {ended}")
        return (time.perf_counter() - started) * 1000

    async def execute_all(self, numbers: Iterator[int]) -> list[float]:
        return [await self.execute(number) for number in numbers]


async def _through(stack: Stack, options: Options) -> list[Figure]:
    count = max(options.rows // _ROWS_PER_EXECUTION, _CLIENTS)
    headers = {"Authorization": f"Bearer {stack.token}"}
    latencies, rates = [], []
    async with aiohttp.ClientSession(stack.url, headers=headers) as http, connected(stack) as rig:
        client = _Client(http)
        await client.call("POST", "/api/catalog/register", {"content": _PLAYBOOK})
        for _ in range(1 + options.repeats):
            times = await client.execute_all(iter(range(_ONE_AT_A_TIME)))
            latencies.append(statistics.median(times))

            numbers = iter(range(count))
            started = time.perf_counter()
            await asyncio.gather(*(client.execute_all(numbers) for _ in range(_CLIENTS)))
            # Their events are part of the work, so none may be left for later.
            await rig.until_published()
            await rig.until_projected()
            rates.append(count / (time.perf_counter() - started))
    return [
        Figure("Execute to COMPLETED, one at a time, median", "ms", latencies[1:], at_most=20),
        Figure("Small executions, whole stack", "executions/s", rates[1:], at_least=300),
    ]

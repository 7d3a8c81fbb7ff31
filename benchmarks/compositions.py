"""How a composition's run grows with its size, and how soon a task follows the one before it."""

import itertools
import json
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import uvloop

from benchmarks import Figure, Options
from benchmarks._rig import connected, require
from syspool._client import Client
from syspool._discovery import Endpoint
from syspool._stack import Stack, running_stack

Graph = list[list[int]]  # for each task, those that it depends on

_ROWS_PER_TASK = 4  # so that `--rows` scales this subject too: 5,000 tasks by default
_LAYER_WIDTH = 10
_TASKS_PER_REPEAT = 21
_CLOCK = {"kind": "python", "code": "import time\nresult = time.time()"}


def chain(size: int) -> Graph:
    return [[number - 1] if number else [] for number in range(size)]


def wide_fan(size: int) -> Graph:
    return [[], *([0] for _ in range(size - 2)), list(range(1, size - 1))]


def layered_graph(size: int) -> Graph:
    def above(number: int) -> list[int]:
        first = (number // _LAYER_WIDTH - 1) * _LAYER_WIDTH
        return [first + (number + step) % _LAYER_WIDTH for step in range(3)]

    return [above(number) if number >= _LAYER_WIDTH else [] for number in range(size)]


def measure(options: Options) -> Iterator[Figure]:
    with (
        tempfile.TemporaryDirectory(prefix="syspool-bench-") as folder,
        running_stack(Path(folder)) as stack,
        Client(Endpoint(stack.url, stack.token)) as client,
    ):
        runs = _Runs(stack, client)
        path = runs.register("latency", chain(_TASKS_PER_REPEAT))
        runs.run(path)  # warms up
        medians = [statistics.median(runs.gaps_ms(path)) for _ in range(options.repeats)]
        yield Figure("From a task to the next, median", "ms", medians, at_most=30)
        small = max(3, options.rows // _ROWS_PER_TASK // 10)
        for shape in (chain, wide_fan, layered_graph):
            yield _growth(runs, shape, small, 10 * small)


def _growth(runs: "_Runs", shape: Callable[[int], Graph], small: int, large: int) -> Figure:
    """The large run takes a minute, so there is one, between two small ones."""
    small_path = runs.register(f"{shape.__name__}_small", shape(small))
    large_path = runs.register(f"{shape.__name__}_large", shape(large))
    before, seconds, after = map(runs.seconds, (small_path, large_path, small_path))
    name = f"Run a {shape.__name__.replace('_', ' ')} of {large:,} tasks, against {small:,}"
    return Figure(name, "s", [seconds], [(before + after) / 2], at_most=12)


class _Runs:
    def __init__(self, stack: Stack, client: Client) -> None:
        self._stack = stack
        self._client = client
        self._sizes: dict[str, int] = {}

    def register(self, name: str, graph: Graph) -> str:
        tasks = [
            {"name": f"t{number}", "depends_on": [f"t{each}" for each in above], "tool": _CLOCK}
            for number, above in enumerate(graph)
        ]
        document = {
            "apiVersion": "noetl.io/v2",
            "kind": "Composition",
            "metadata": {"path": f"bench/{name}"},
            "formulas": [{"id": "all", "tasks": tasks}],
            "composition": {"formulas": [{"formula_id": "all"}]},
        }
        path = self._client.register(json.dumps(document).encode(), f"{name}.json").path
        self._sizes[path] = len(graph)
        return path

    def run(self, path: str) -> tuple[float, list[float]]:
        """The seconds that the run took, and what each task read on the clock, in their order."""
        started = time.perf_counter()
        run_id = self._client.execute(path, b"{}").execution_id
        verdict = self._client.wait(run_id)
        seconds = time.perf_counter() - started
        require(verdict.error is None, f"{path} failed: {verdict.error}")
        readings = uvloop.run(self._readings_once_quiet(run_id))
        require(len(readings) == self._sizes[path], "a task was left out, or ran twice")
        return seconds, readings

    def seconds(self, path: str) -> float:
        return self.run(path)[0]

    def gaps_ms(self, path: str) -> list[float]:
        _, readings = self.run(path)
        return [(later - earlier) * 1000 for earlier, later in itertools.pairwise(readings)]

    async def _readings_once_quiet(self, run_id: int) -> list[float]:
        """No run should pay for the events of the one before it."""
        async with connected(self._stack) as rig:
            await rig.until_published()
            await rig.until_projected()
            rows = await rig.database.fetch(
                "select result from noetl.execution where parent_execution_id = $1"
                " order by execution_id",
                run_id,
            )
        return [float(row["result"]) for row in rows]

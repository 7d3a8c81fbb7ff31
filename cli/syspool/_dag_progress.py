"""The progress of `dag run`, on standard error: a line for each task that ends.

A terminal also gets a live view, below those lines, of the tasks under way.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterable
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from syspool._console import note
from syspool_protocol.dag_wire import RunTask

_OVER = ("completed", "failed", "skipped")
_MOST_SHOWN = 12


class Progress:
    def __init__(self, tasks: Iterable[RunTask]) -> None:
        self._total = sum(1 for _ in tasks)
        self._ended: Counter[str] = Counter()
        self._under_way: dict[str, tuple[RunTask, float]] = {}
        self._live = None
        if sys.stderr.isatty():
            self._live = Live(
                console=Console(stderr=True),
                get_renderable=self._view,
                transient=True,
                redirect_stdout=False,
                refresh_per_second=10,
            )

    def __enter__(self) -> Self:
        if self._live:
            self._live.start(refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        note(self._tally())

    def update(self, task: RunTask) -> None:
        _, began = self._under_way.get(task.name, (task, time.monotonic()))
        if task.status in _OVER:
            self._under_way.pop(task.name, None)
            self._ended[task.status] += 1
            took = "" if task.status == "skipped" else f" ({time.monotonic() - began:.2f} s)"
            why = f": {task.error}" if task.status == "failed" else ""
            note(f"{task.status:<9}  {task.name}{took}{why}")
        elif task.status in ("running", "waiting") or task.name in self._under_way:
            self._under_way[task.name] = (task, began)

    def _tally(self) -> str:
        counts = ", ".join(f"{self._ended[s]:,} {s}" for s in _OVER if self._ended[s])
        return f"{self._ended.total():,} of {self._total:,} tasks{': ' if counts else ''}{counts}"

    def _view(self) -> Group:
        """Drawn from rich's own thread. As `Text`, a name is never taken for markup."""
        lines = []
        for task, began in list(self._under_way.values())[:_MOST_SHOWN]:
            details = [f"{time.monotonic() - began:.0f} s"]
            details += [f"try {task.attempts}"] if task.attempts > 1 else []
            details += [f"{task.items:,} items"] if task.items else []
            line = f"{task.status:<9}  {task.name} ({', '.join(details)})"
            lines.append(Text(line, style="cyan", no_wrap=True, overflow="ellipsis"))
        bar = ProgressBar(self._total, self._ended.total(), width=40)
        return Group(*lines, Text(self._tally()), bar)

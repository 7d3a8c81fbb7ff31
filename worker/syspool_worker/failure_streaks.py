"""Tells the server of system residents that keep failing, since their passes leave no record."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from syspool_protocol.incident_wire import Noted, ResidentFailures
from syspool_worker.control_plane import ControlPlane
from syspool_worker.errors import ServerRefused, ServerUnavailable

REPORT_SECONDS = 1
# Longer than an outbox lease: a publisher that fails on every row succeeds while they are leased.
QUIET_SECONDS = 60
_ERROR_CHARACTERS = 2000


class FailureStreak:
    """A resident's failed passes. A success ends them after a quiet time, or in a new version."""

    def __init__(self) -> None:
        self.failures = 0
        self.error: str | None = None
        self._version = 0
        self._failed_at = 0.0

    def note(self, version: int, error: str | None) -> None:
        if error is not None:
            self.failures += 1
            self.error = error[:_ERROR_CHARACTERS].encode(errors="replace").decode()
            self._version, self._failed_at = version, time.monotonic()
        elif version > self._version or time.monotonic() - self._failed_at > QUIET_SECONDS:
            self.end()

    def end(self) -> None:
        self.failures, self.error = 0, None


async def report_streaks(
    server: ControlPlane, worker_id: str, streaks: Mapping[str, FailureStreak]
) -> None:
    """Never ends. While no resident fails, it sends nothing."""
    reported: dict[str, int] = {}
    while True:
        for path, streak in list(streaks.items()):  # more may come while it waits
            if not (streak.failures or reported.get(path)):
                continue
            report = ResidentFailures(
                path=path, worker_id=worker_id, failures=streak.failures, error=streak.error
            )
            with suppress(ServerUnavailable, ServerRefused):  # it is sent again in a moment
                await server.post("/api/internal/incidents/resident", report, Noted)
                reported[path] = report.failures
        await asyncio.sleep(REPORT_SECONDS)

"""The state of a schedule, the rules that follow from it, and the route that lists them."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import asyncpg
from pydantic import ValidationError
from starlette.responses import Response

from syspool_protocol import exact_json
from syspool_protocol.cron import Cron, zone_named
from syspool_protocol.schedule_wire import Schedule, Schedules, ScheduleState
from syspool_server import access
from syspool_server.callers import Caller
from syspool_server.database import load_queries
from syspool_server.replies import reply
from syspool_server.routes import Router
from syspool_server.services import Services

router = Router("schedules")
_SQL = load_queries("schedules")

_MISSED_AFTER = timedelta(seconds=5)
_PAUSE_AFTER_FAULT = timedelta(seconds=5)
_LONGEST_BACK_OFF_SECONDS = 120


@dataclass(frozen=True)
class Standing:
    """A row of `noetl.schedule_state`. `now` is Postgres's, the one clock that replicas share."""

    path: str
    catalog_id: int
    version: int
    tenant: str | None
    spec: str
    now: datetime
    changed_at: datetime | None
    next_tick: datetime | None
    last_tick: datetime | None
    running: list[int]
    last_execution_id: int | None
    last_status: str | None
    last_ended_at: datetime | None
    failures: int
    fault: str | None
    fault_at: datetime | None

    @cached_property
    def schedule(self) -> Schedule:
        """Raises ValueError for one that no compiler checked, such as a row edited by hand."""
        try:
            return Schedule.model_validate(exact_json.loads(self.spec.encode()))
        except (ValidationError, exact_json.MalformedJson):
            raise ValueError("`metadata.schedule` cannot be read; register it again") from None

    def tick_after(self, moment: datetime) -> datetime | None:
        """Raises ValueError, like `schedule`."""
        return Cron.parse(self.schedule.cron).tick_after(moment, zone_named(self.schedule.timezone))

    @property
    def is_behind(self) -> bool:
        """Then every tick up to now counts as missed."""
        return self.next_tick is not None and self.now - self.next_tick > _MISSED_AFTER

    @property
    def skips_tick(self) -> bool:
        """A tick that was tried in time is kept, or one that must wake the pool would never run."""
        return self.is_behind and self.schedule.missed == "skip" and self.fault is None

    @property
    def failures_in_a_row(self) -> int:
        return self.failures + 1 if self.last_status == "FAILED" else 0

    @property
    def must_wait(self) -> bool:
        if self.next_tick is None or self.next_tick > self.now:
            return True
        if self.fault_at is not None and self.now < self.fault_at + _PAUSE_AFTER_FAULT:
            return True
        return len(self.running) >= self.schedule.max_running or self._is_backing_off

    @property
    def _is_backing_off(self) -> bool:
        """A run that fails leaves its condition true, and would be repeated at every tick."""
        if self.schedule.when is None or not self.failures_in_a_row or self.last_ended_at is None:
            return False
        seconds = min(2 ** min(self.failures_in_a_row, 8), _LONGEST_BACK_OFF_SECONDS)
        return self.now < self.last_ended_at + timedelta(seconds=seconds)


@router.get("/api/schedules", response_model=Schedules)
async def list_schedules(caller: Caller, services: Services) -> Response:
    """List the schedules, each with its next tick and its last run."""
    await access.authorize(services, caller, "catalog.list", "")
    rows = await services.database.fetch(_SQL["list"], caller.tenant)
    return reply(Schedules(schedules=[_described(row) for row in rows]))


def _described(row: asyncpg.Record) -> ScheduleState:
    standing = Standing(**row)
    shown = {**row, "running": len(standing.running)}
    try:
        shown["schedule"] = standing.schedule
        if standing.changed_at is not None:
            shown["next_tick"] = standing.tick_after(standing.changed_at)
    except ValueError as error:
        shown |= {"schedule": None, "next_tick": None, "fault": str(error)}
    return ScheduleState(**shown)

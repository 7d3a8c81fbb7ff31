"""What `syspool schedules` and `syspool incidents` do."""

from syspool._client import connect
from syspool._console import answer_list, note
from syspool_protocol.incident_wire import Incident, Incidents
from syspool_protocol.schedule_wire import Schedules, ScheduleState


def list_schedules(*, as_json: bool) -> None:
    with connect() as client:
        schedules = client.get("/api/schedules", Schedules).schedules
    answer_list(
        schedules,
        "PATH VERSION CRON ZONE NEXT RUNNING LAST STATUS",
        _schedule_row,
        if_none="no playbook has a schedule",
        as_json=as_json,
    )


def _schedule_row(state: ScheduleState) -> list[object]:
    schedule = state.schedule
    upcoming = f"when {schedule.when}" if schedule and schedule.when else state.next_tick or "never"
    times = [schedule.cron, schedule.timezone] if schedule else [None, None]
    last = [state.last_execution_id, state.fault or state.last_status]
    return [state.path, state.version, *times, upcoming, state.running, *last]


def list_incidents(*, as_json: bool) -> None:
    with connect() as client:
        found = client.get("/api/internal/incidents", Incidents)
    answer_list(
        found.incidents,
        "ID KIND SUBJECT COUNT OPENED CLEARED SENT ERROR",
        _incident_row,
        if_none="no incident is open",
        as_json=as_json,
    )
    if not found.alerting:
        note("incidents are not tracked: no system worker has SYSPOOL_ALERT_WEBHOOK set")


def _incident_row(each: Incident) -> list[object]:
    times = [each.opened_at, each.cleared_at, each.sent_at]
    return [each.incident_id, each.kind, each.subject, each.count, *times, each.error]

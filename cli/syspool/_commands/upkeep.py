"""`syspool schedules` and `syspool incidents`: what the pool will do, and what is wrong with it."""

from datetime import datetime

from syspool._commands.common import AsJson
from syspool._console import answer_json, answer_table, note


def schedules(as_json: AsJson = False) -> None:
    """List the scheduled playbooks, each with its next tick and its last run."""
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol import exact_json
    from syspool_protocol.schedule_wire import Schedules

    with Client(find_server()) as client:
        found = client.get("/api/schedules", Schedules).schedules
    if as_json:
        answer_json(exact_json.dumps(found))
    elif found:
        rows = []
        for state in found:
            schedule = state.schedule
            upcoming = _time(state.next_tick) or "never"
            if schedule and schedule.when:
                upcoming = f"when {schedule.when}"
            times = [schedule.cron, schedule.timezone] if schedule else [None, None]
            last = [state.last_execution_id, state.fault or state.last_status]
            rows.append([state.path, state.version, *times, upcoming, state.running, *last])
        answer_table(["PATH", "VERSION", "CRON", "ZONE", "NEXT", "RUNNING", "LAST", "STATUS"], rows)
    else:
        note("no playbook has a schedule")


def incidents(as_json: AsJson = False) -> None:
    """List what is wrong now, and whether the alert for it has been sent."""
    from syspool._client import Client
    from syspool._discovery import find_server
    from syspool_protocol import exact_json
    from syspool_protocol.incident_wire import Incidents

    with Client(find_server()) as client:
        found = client.get("/api/internal/incidents", Incidents)
    if as_json:
        answer_json(exact_json.dumps(found.incidents))
    elif found.incidents:
        answer_table(
            ["ID", "KIND", "SUBJECT", "COUNT", "OPENED", "CLEARED", "SENT", "ERROR"],
            [
                [
                    *(each.incident_id, each.kind, each.subject, each.count),
                    *map(_time, (each.opened_at, each.cleared_at, each.sent_at)),
                    each.error,
                ]
                for each in found.incidents
            ],
        )
    elif found.alerting:
        note("no incident is open")
    if not found.alerting:
        note("incidents are not tracked: no system worker has SYSPOOL_ALERT_WEBHOOK set")


def _time(moment: datetime | None) -> str | None:
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ") if moment else None

"""When a cron expression ticks, and what the compiler says of a faulty `metadata.schedule`."""

import json
from datetime import datetime
from pathlib import Path
from typing import get_args

import pytest

from syspool import compile_playbook
from syspool_compiler import CompileError
from syspool_protocol.cron import Cron, zone_named
from syspool_protocol.schedule_wire import Condition, Schedule
from syspool_server.database import load_queries


def ticks(expression, start, count, zone="Europe/Berlin"):
    """Each from the one before, as the server finds them."""
    moment, found = datetime.fromisoformat(start), []
    for _ in range(count):
        moment = Cron.parse(expression).tick_after(moment, zone_named(zone))
        found.append(moment.astimezone(zone_named(zone)).strftime("%d %H:%M:%S%z")[:-2])
    return found


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("*/20 * * * * *", ["04 12:00:20+01", "04 12:00:40+01", "04 12:01:00+01"]),
        ("0 9 * * mon-tue", ["05 09:00:00+01", "11 09:00:00+01"]),
        ("0 0 L * *", ["31 00:00:00+01", "28 00:00:00+01"]),
        ("0 0 6 * FRI", ["06 00:00:00+01", "08 00:00:00+01"]),
        ("@hourly", ["04 13:00:00+01"]),
    ],
)
def test_ticks_come_strictly_after_a_moment(expression, expected):
    assert ticks(expression, "2027-01-04T12:00:00+01:00", len(expected)) == expected


@pytest.mark.parametrize("expression", ["30 2 * * *", "0 30 2 * * *"])
def test_a_time_of_day_ticks_once_on_both_days_that_the_clocks_change(expression):
    assert ticks(expression, "2027-03-27T12:00Z", 2) == ["28 03:00:00+02", "29 02:30:00+02"]
    assert ticks(expression, "2027-10-30T12:00Z", 2) == ["31 02:30:00+02", "01 02:30:00+01"]
    assert ticks(expression, "2027-10-31T02:10+01:00", 1) == ["01 02:30:00+01"]


def test_an_interval_follows_real_time_when_the_clocks_change():
    assert ticks("30 * * * *", "2027-03-28T01:00+01:00", 2) == ["28 01:30:00+01", "28 03:30:00+02"]
    assert ticks("30 * * * *", "2027-10-31T02:00+02:00", 2) == ["31 02:30:00+02", "31 02:30:00+01"]


def compiled(schedule, path="shop/restock"):
    return compile_playbook(
        "apiVersion: noetl.io/v2\nkind: Playbook\nworkflow: [{step: a}]\n"
        f"metadata:\n  path: {path}\n  schedule: {schedule}\n"
    )


@pytest.mark.parametrize(
    ("schedule", "at", "message"),
    [
        ('"61 * * * *"', '"61', "bad minute field"),
        ('"* * *"', '"*', "5 fields"),
        ('"0 0 30 2 *"', '"0', "bad day-of-month field"),
        ('"0 0 */31 2 MON#5"', '"0', "never fires"),
        ('"0 0 * * 1\\0"', '"0', "bad day-of-week field"),
        (f'"{"1," * 200}1 * * * *"', '"1', "longer than"),
        ('"{{ workload.cron }}"', '"{{', "cannot be a template"),
        ("60", "60", "a cron expression or a mapping"),
        ("{timezone: UTC}", "{", "needs `cron`"),
        ('{cron: "@daily", timezone: Europe/Berln}', "Europe", "did you mean `Europe/Berlin`"),
        ('{cron: "@daily", timezone: ../UTC}', "..", "no time zone"),
        ('{cron: "@daily", timezone: localtime}', "local", "no time zone"),
        ('{cron: "@daily", payload: [1]}', "[", "must be a mapping"),
        ('{cron: "@daily", missed: all}', "all", "once, skip"),
        ('{cron: "@daily", max_running: 0}', "0", "from 1 to 100"),
        ('{cron: "@daily", max_running: true}', "true", "from 1 to 100"),
        ('{cron: "@daily", when: incidents_due}', "when", "under `system/`"),
        ('{cron: "@daily", timzone: UTC}', "timzone", "did you mean `timezone`"),
    ],
)
def test_a_fault_is_reported_where_it_stands(schedule, at, message):
    with pytest.raises(CompileError) as refused:
        compiled(schedule)
    [fault] = refused.value.diagnostics
    assert (fault.line, fault.column) == (6, len("  schedule: ") + schedule.index(at) + 1)
    assert message in fault.render()


def test_a_template_in_the_payload_gets_a_warning():
    [warning] = compiled('{cron: "@daily", payload: {day: "{{ now() }}"}}').warnings
    assert "never rendered" in warning.message


def test_the_compiler_the_schema_and_the_server_know_the_same_fields_and_conditions():
    schema = json.loads((Path(__file__).parents[3] / "docs/playbook.schema.json").read_text())
    fields = schema["properties"]["metadata"]["properties"]["schedule"]["properties"]
    with pytest.raises(CompileError) as refused:
        compiled('{cron: "@daily", zzz: 1}', "system/x")
    offered = refused.value.diagnostics[0].hint.removeprefix("it can have: ").split(", ")
    assert set(offered) == set(fields) == {*Schedule.model_fields, "payload"}
    assert {*fields["when"]["enum"]} == {*get_args(Condition)} == {*load_queries("conditions")}

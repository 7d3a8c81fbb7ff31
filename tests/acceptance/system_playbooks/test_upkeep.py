"""Schedules, retention and alerts on one `syspool up`, whose webhook is a loopback double."""

import json
from pathlib import Path

import pytest

from tests.support.command import Shell
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[3]
HOOK = "/hooks/T0P-5ECRET"
PUBLISHER = "system/outbox_publisher"
UNPUBLISHABLE = "insert into noetl.outbox (event_id, subject, payload) values (1, 'a b', '{}')"


@pytest.fixture(scope="module")
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell = Shell(tmp_path_factory.mktemp("upkeep"))
    yield shell
    shell.close()


@pytest.fixture(scope="module")
def up(shell, site):
    up = shell.up(shell.used_data(), "--workers", 2, SYSPOOL_ALERT_WEBHOOK=site.url + HOOK)
    shell.env |= up.env
    with up.api() as api:
        wait_until(lambda: api.get("/api/internal/incidents").json()["alerting"])
    return up


@pytest.fixture
def api(up):
    with up.api() as api:
        yield api


def register(api, content):
    assert api.post("/api/catalog/register", json={"content": content}).is_success


def execute(api, path, **payload):
    started = api.post("/api/execute", json={"path": path, "payload": payload}).json()
    return api.get(f"/api/executions/{started['execution_id']}?wait_ms=30000").json()


def alerts(site, subject):
    bodies = (json.loads(request.body) for request in site.hits(HOOK))
    return [body for body in bodies if body.get("incident", {}).get("subject") == subject]


def await_quiet(api):
    wait_until(lambda: not api.get("/api/internal/incidents").json()["incidents"], "no incident")


def test_a_schedule_runs_and_is_listed_while_the_alert_playbook_rests(up, api, shell):
    playbook = one_step("shop/tick", "{kind: noop, result: '{{ workload.scheduled_at }}'}")
    register(api, playbook.replace("name: test", 'schedule: "* * * * * *"'))
    results = "select result from noetl.execution where status = 'COMPLETED' and started_by = $1"
    wait_until(lambda: len({row[0] for row in up.fetch(results, "schedule")}) >= 2)
    lines = {line.split()[0]: line for line in shell.run("schedules").stdout.splitlines()}
    assert "* * * * * *" in lines["shop/tick"]
    assert "T03:17:00Z" in lines["system/scheduled_cleanup"]
    assert "when incidents_due" in lines["system/notify_alert"]
    register(api, playbook)
    listed = {state["path"]: state for state in json.loads(shell.run("schedules", "--json").stdout)}
    assert "shop/tick" not in listed
    assert listed["system/notify_alert"]["last_tick"] is None


def test_cleanup_counts_then_deletes_at_its_tick(up, api):
    old = "select count(*) from noetl.outbox where execution_id = 5"
    up.execute("""
        insert into noetl.outbox (execution_id, event_id, payload, status, published_at)
        select 5, n, '{}', 'PUBLISHED', '2020-01-01' from generate_series(1, 4500) as n
    """)
    counted = execute(api, "system/scheduled_cleanup", dry_run=True, batch=500)["result"]
    assert (counted["rows"]["outbox"], up.fetchval(old)) == (4500, 4500)
    up.execute("update noetl.schedule set next_tick = now() where path like '%cleanup'")
    wait_until(lambda: up.fetchval(old) == 0)


def test_noetls_own_cleanup_playbook_runs(up, api):
    theirs = (ROOT / "tests/unit/playbooks/noetl_style/scheduled_cleanup.yaml").read_text()
    register(api, theirs.replace("path: system/", "path: system/noetl_"))
    up.execute("insert into noetl.runtime (name, status, heartbeat) values ('x', '', '2020-01-01')")
    ended = execute(api, "system/noetl_scheduled_cleanup", server=up.env["NOETL_SERVER_URL"])
    assert ended["status"] == "COMPLETED", ended["error"]
    assert not up.fetch("select from noetl.runtime where name = 'x'")


def test_parked_rows_alert_once_for_each_incident_even_if_the_webhook_is_down(up, api, site, shell):
    statuses = iter([503])
    site.routes[HOOK] = lambda request: Reply(request.target.encode(), next(statuses, 200))
    up.execute(UNPUBLISHABLE)
    wait_until(lambda: up.fetchval("select count(sent_at) from noetl.incident"))
    up.execute(UNPUBLISHABLE)
    wait_until(lambda: up.fetchval("select count from noetl.incident where sent_at < now()") == 2)
    assert "parked_rows" in shell.run("incidents").stdout
    refused, taken = alerts(site, "noetl.outbox")
    assert refused == taken
    assert taken["text"].startswith("syspool: 1 outbox row is parked. INVALID_SUBJECT")

    up.execute(f"delete from noetl.outbox where status = 'PARKED'; {UNPUBLISHABLE}")
    wait_until(lambda: len(alerts(site, "noetl.outbox")) == 3)
    up.execute("delete from noetl.outbox where status = 'PARKED'")
    await_quiet(api)
    assert alerts(site, "system/notify_alert") == []
    stored = up.fetch(
        "select e::text from noetl.execution e union all select o::text from noetl.outbox o"
    )
    logs = [file.read_text(errors="replace") for file in (up.data / "run").glob("*.log")]
    assert logs
    assert "5ECRET" not in f"{stored}{logs}"


def test_a_command_alerts_at_its_third_failure(api, site):
    register(api, one_step("system/flaky", "{kind: noop, result: '{{ 1 // workload.value }}'}"))
    for _ in range(3):
        assert execute(api, "system/flaky")["status"] == "FAILED"
    [alert] = wait_until(lambda: alerts(site, "system/flaky"))
    assert alert["incident"]["count"] == 3
    execute(api, "system/flaky", value=1)
    await_quiet(api)


def test_a_publisher_that_fails_on_every_worker_alerts_once(api, site):
    register(api, one_step(PUBLISHER, "{kind: noop, result: '{{ 1 // workload.value }}'}"))
    wait_until(lambda: alerts(site, PUBLISHER))
    register(api, (ROOT / "playbooks" / f"{PUBLISHER}.yaml").read_text())
    await_quiet(api)
    [alert] = alerts(site, PUBLISHER)
    assert "line 7" in alert["text"]


def test_a_test_message_goes_through(api, site):
    assert execute(api, "system/notify_alert", test=True)["result"] == {"sent": 1}
    assert "test alert" in json.loads(site.hits(HOOK)[-1].body)["text"]

"""What system/scheduled_cleanup and system/notify_alert decide, on scripted effects."""

from pathlib import Path

import pytest

from syspool import compile_playbook
from syspool.testing import Response, Script, run_playbook

SYSTEM = Path(__file__).parents[3] / "playbooks" / "system"
CLEANUP = compile_playbook((SYSTEM / "scheduled_cleanup.yaml").read_bytes())
ALERT = compile_playbook((SYSTEM / "notify_alert.yaml").read_bytes())
WEBHOOK = "credential:SYSPOOL_ALERT_WEBHOOK"


def bodies_sent_to(run, route):
    return [effect.json for effect in run.effects if effect.name.endswith(route)]


def swept(rows, after=None):
    return Response(200, {"rows": rows, "next": after})


def test_cleanup_follows_each_table_to_its_end_and_passes_over_a_period_of_zero():
    replies = [swept(2, [10]), Response(503), swept(0, [20]), swept(3), swept(1)]
    script = Script().http("POST", "*/sweep", *replies)
    run = run_playbook(CLEANUP, {"journal_retention_days": 0, "dry_run": True}, script=script)
    others = dict.fromkeys(["commands", "executions", "set_aside", "incidents", "workers"], 1)
    assert run.result == {"dry_run": True, "rows": {"outbox": 5, **others}}
    bodies = bodies_sent_to(run, "/sweep")
    assert [body["after"] for body in bodies[:5]] == [None, [10], [10], [20], None]
    assert all(body["dry_run"] for body in bodies)
    assert (bodies[0]["older_than_seconds"], bodies[-1]["older_than_seconds"]) == (604_800, 3600)


def test_cleanup_stops_at_a_refusal():
    run = run_playbook(CLEANUP, script=Script().http("POST", "*/sweep", Response(422)))
    assert (run.status, len(run.effects)) == ("FAILED", 1)


@pytest.mark.parametrize("period", ["7", None, True])
def test_cleanup_names_a_period_that_is_no_number_before_it_deletes_anything(period):
    run = run_playbook(CLEANUP, {"event_retention_days": period})
    assert "event_retention_days must be a number" in run.error


def incident(kind, count, seconds=0, subject="system/x", **fields):
    facts = {"kind": kind, "count": count, "seconds": seconds, "subject": subject}
    return {"incident_id": "7", "error": "<!here> & so on", "cleared_at": None, **facts, **fields}


def alert_run(incidents, *webhook):
    script = Script().http("POST", "*/claim", Response(200, {"incidents": incidents}))
    return run_playbook(ALERT, script=script.http("POST", WEBHOOK, *webhook).http("POST", "*"))


@pytest.mark.parametrize(
    ("found", "text"),
    [
        (incident("parked_rows", 1), "1 outbox row is parked."),
        (incident("parked_rows", 2, cleared_at="x"), "2 outbox rows are parked (since cleared)."),
        (incident("failing_commands", 3), "system/x has failed 3 times."),
        (incident("failing_resident", 3, 5), "system/x has failed 3 times."),
    ],
)
def test_an_incident_at_its_threshold_is_posted(found, text):
    run = alert_run([found])
    expected = {"text": f"syspool: {text} &lt;!here&gt; &amp; so on", "incident": found}
    assert bodies_sent_to(run, WEBHOOK) == [expected]
    assert bodies_sent_to(run, "/settle")[0]["sent"] is True


@pytest.mark.parametrize(
    ("found", "due"),
    [
        (incident("failing_commands", 2), (3, 0)),
        (incident("failing_resident", 50, 1), (3, 5)),
        (incident("failing_commands", 50, subject="system/notify_alert"), (None, 0)),
        (incident("of_a_later_release", 50), (None, 0)),
    ],
)
def test_any_other_is_put_off(found, due):
    run = alert_run([found])
    [settled] = bodies_sent_to(run, "/settle")
    assert (settled["sent"], settled["due_count"], settled["due_seconds"]) == (False, *due)
    assert run.result == {"sent": 0}


def test_an_alert_that_is_refused_stays_due_and_holds_back_no_other():
    both = [incident("parked_rows", 1), incident("failing_commands", 3, incident_id="8")]
    run = alert_run(both, Response(500), Response(200))
    settled = {body["incident_id"]: body for body in bodies_sent_to(run, "/settle")}
    assert (settled["7"]["sent"], settled["7"]["due_count"], settled["8"]["sent"]) == (
        False,
        0,
        True,
    )
    assert "the webhook did not take an alert" in run.error


def test_only_a_token_near_its_end_is_renewed():
    def state(name, expires_in):
        return {"name": name, "revision": 3, "lifetime": 3600, "expires_in": expires_in}

    script = (
        Script()
        .credential("list", [state("acme/OLD", 299), state("acme/NEW", 301)])
        .credential("renew", state("acme/OLD", 3600))
        .credential("schedule")
    )
    run = run_playbook(SYSTEM / "credential_rotate.yaml", script=script)
    due_in = {"acme/OLD": 3300, "acme/NEW": 1}
    assert run.result == {"renewed": ["acme/OLD"], "due_in": due_in, "unset": []}
    assert run.effects[-1].request["due_in"] == due_in

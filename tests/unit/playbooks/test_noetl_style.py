"""Playbooks written as NoETL writes its four system playbooks do their jobs."""

from pathlib import Path

from syspool.testing import Failure, Response, Script, run_playbook

HERE = Path(__file__).parent / "noetl_style"
BIG = 700100200300400501
ROWS = [
    {"outbox_id": 1, "subject": "noetl.events.a", "payload": {"event_id": BIG}},
    {"outbox_id": 2, "subject": None, "payload": {}},
]


def publish(rows, *acks):
    script = (
        Script()
        .nats("js_publish", *acks)
        .http("POST", "*/mark-published", Response(200, {"marked": 2}))
    )
    script.http("POST", "*/claim", Response(200, {"rows": rows, "claimed": len(rows)}))
    return run_playbook(HERE / "outbox_publisher.yaml", script=script)


def test_the_publisher_sends_each_row_and_marks_them():
    run = publish(ROWS)
    claim, first, second, mark = run.effects
    assert claim.json == {"limit": 100}
    assert claim.request["auth"]["credential"] == "NOETL_INTERNAL_API_TOKEN"
    assert (first.json, second.request["subject"]) == ({"event_id": BIG}, "noetl.events.unknown")
    assert (mark.json, run.result) == ({"outbox_ids": [1, 2]}, "2 published")
    assert publish([]).result == "0 published"


def test_a_failed_publish_fails_the_run_before_anything_is_marked():
    run = publish(ROWS, {}, Failure("NO_STREAM"))
    assert (run.status, run.effects[-1].name) == ("FAILED", "js_publish")


def test_the_projector_sends_each_execution_once_in_the_order_seen():
    events = [{"execution_id": str(BIG)}, "junk", '{"execution_id": 5}', {}, {"execution_id": BIG}]
    script = Script().subscription("poll", events, []).http("POST", "*/projection/advance")
    assert run_playbook(HERE / "projector.yaml", script=script).effects[1].json == {
        "execution_ids": [BIG, 5]
    }
    assert run_playbook(HERE / "projector.yaml", script=script).steps == ["poll", "end"]


def test_the_materializer_renames_the_time_and_drops_what_has_no_id():
    events = [{"event_id": BIG, "created_at": "t"}, {"other": 1}, "junk"]
    script = Script().subscription("poll", events).http("POST", "*/events/project")
    run = run_playbook(HERE / "event_materializer.yaml", script=script)
    assert run.effects[1].json == {"events": [{"event_id": BIG, "timestamp": "t"}]}


def test_the_clean_up_sends_integers():
    run = run_playbook(HERE / "scheduled_cleanup.yaml", script=Script().http("POST", "*/purge"))
    assert (
        run.effects[0].body
        == b'{"command_retention_days":7,"runtime_stale_minutes":60,"event_retention_days":0}'
    )

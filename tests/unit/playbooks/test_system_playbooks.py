"""The decisions that the shipped system playbooks make, on scripted effects."""

from pathlib import Path

import pytest

from syspool import compile_playbook
from syspool.testing import Failure, Response, Script, run_playbook

SYSTEM = Path(__file__).parents[3] / "playbooks" / "system"
PUBLISHER = compile_playbook((SYSTEM / "outbox_publisher.yaml").read_bytes())
PROJECTOR = compile_playbook((SYSTEM / "projector.yaml").read_bytes())
RESIDENT = {"resident": True}
IN_PROCESS = Failure("ID_IN_PROCESS", retryable=True)


def row(outbox_id, subject="noetl.events.x", attempts=1):
    fields = {"event_id": outbox_id, "execution_id": 7, "payload": {"n": outbox_id}}
    return {"outbox_id": outbox_id, "subject": subject, "attempts": attempts, **fields}


def publisher_pass(rows, *acks, mark=()):
    script = Script().nats("js_publish", *acks).http("POST", "*/mark-published", *mark)
    script.http("POST", "*/claim", Response(200, {"rows": rows, "claimed": len(rows), "lease": 9}))
    return run_playbook(PUBLISHER, script=script.http("POST", "*"), job=RESIDENT)


def bodies_sent_to(run, route):
    return [effect.json for effect in run.effects if effect.name.endswith(route)]


def test_neither_has_a_warning():
    assert PUBLISHER.warnings == PROJECTOR.warnings == ()


def test_an_idle_publisher_only_claims():
    run = publisher_pass([])
    assert (len(run.effects), run.result["busy"]) == (1, False)


def test_only_rows_that_were_stored_are_marked_published():
    acks = [{}, Failure("TIMEOUT", retryable=True), Failure("HELD_BACK", retryable=True)]
    run = publisher_pass([row(1), row(2), row(3)], *acks)
    assert bodies_sent_to(run, "/mark-published") == [{"outbox_ids": [1]}]
    assert [body["outbox_id"] for body in bodies_sent_to(run, "/mark-failed")] == [2]
    assert 3 in bodies_sent_to(run, "/release")[0]["outbox_ids"]


@pytest.mark.parametrize(
    ("failed", "failure", "parked"),
    [
        (row(1), Failure("TOO_LARGE"), True),
        (row(1, attempts=99), Failure("NO_STREAM", retryable=True), False),
        (row(1, "noetl.other"), Failure("NO_STREAM", retryable=True), False),
        (row(1, "noetl.other", attempts=5), Failure("NO_STREAM", retryable=True), True),
    ],
)
def test_a_row_is_parked_only_if_it_can_never_go(failed, failure, parked):
    (body,) = bodies_sent_to(publisher_pass([failed], failure), "/mark-failed")
    assert body["park"] is parked


@pytest.mark.parametrize(
    ("attempts", "answers", "ids", "published"),
    [
        (4, [IN_PROCESS], ["1:7:1"], 0),
        (5, [IN_PROCESS, {}], ["1:7:1", "1:7:1:again"], 1),
        (5, [IN_PROCESS, IN_PROCESS], ["1:7:1", "1:7:1:again"], 0),
    ],
)
def test_an_id_that_stays_in_process_is_replaced(attempts, answers, ids, published):
    run = publisher_pass([row(1, attempts=attempts)], *answers)
    sent = [effect.request for effect in run.effects if effect.tool == "nats"]
    assert [request["headers"]["Nats-Msg-Id"] for request in sent] == ids
    assert [request.get("ordering_key") for request in sent] == ["1/7", None][: len(ids)]
    assert (run.result["published"], run.result["failed"]) == (published, 1 - published)


def backlog_pass(*claims, acks=()):
    """Batches hold one row, so each claim that finds one is full."""
    script = Script().nats("js_publish", *acks).http("POST", "*/claim", *claims).http("POST", "*")
    return run_playbook(PUBLISHER, {"batch": 1}, script=script, job=RESIDENT)


def claimed(outbox_id):
    return Response(200, {"rows": [row(outbox_id)], "claimed": 1, "lease": f"lease-{outbox_id}"})


def test_under_a_backlog_it_claims_ahead_until_the_pass_is_over():
    run = backlog_pass(*map(claimed, range(1, 10)))
    behind = [body.get("behind") for body in bodies_sent_to(run, "/claim")]
    assert behind == [None, "lease-1", "lease-2", "lease-3", "lease-4"]
    assert [effect.json["n"] for effect in run.effects if effect.tool == "nats"] == [1, 2, 3, 4, 5]
    assert run.result == {"published": 5, "failed": 0, "busy": True}


def test_under_a_backlog_each_batch_is_marked_once_and_before_the_claim_after_next():
    run = backlog_pass(*map(claimed, range(1, 10)))
    calls = [effect.json for effect in run.effects if effect.tool == "http"]
    order = [body.get("behind") or body.get("outbox_ids") for body in calls[1:]]
    assert order == ["lease-1", [1], "lease-2", [2], "lease-3", [3], "lease-4", [4], [5]]


def test_a_batch_is_marked_even_if_the_next_one_fails():
    run = backlog_pass(*map(claimed, range(1, 4)), acks=[{}, Failure("TIMEOUT", retryable=True)])
    assert bodies_sent_to(run, "/mark-published") == [{"outbox_ids": [1]}]
    assert (run.result["published"], run.result["failed"]) == (1, 1)


def test_after_a_failure_what_was_claimed_ahead_is_given_back_unpublished():
    run = backlog_pass(claimed(1), claimed(2), acks=[Failure("TIMEOUT", retryable=True)])
    assert [effect.json["n"] for effect in run.effects if effect.tool == "nats"] == [1]
    assert {"outbox_ids": [2], "lease": "lease-2"} in bodies_sent_to(run, "/release")


@pytest.mark.parametrize("ahead", [Response(503), Response(200, {"rows": [], "claimed": 0})])
def test_a_claim_ahead_that_gives_nothing_costs_the_batch_in_hand_nothing(ahead):
    run = backlog_pass(claimed(1), ahead)
    assert run.result == {"published": 1, "failed": 0, "busy": True}


def test_marking_is_tried_again_without_publishing_again():
    run = publisher_pass([row(1)], mark=[Response(503), Response(200)])
    assert [effect.tool for effect in run.effects] == ["http", "nats", "http", "http"]
    assert run.result["published"] == 1


@pytest.mark.parametrize(("status", "acks"), [(200, [["ack-1", "ack-2"]]), (500, [])])
def test_the_projector_acks_only_what_the_server_took(status, acks):
    reply = Response(status, {"projected": 1, "duplicates": 0, "set_aside": 1})
    script = Script().subscription("poll", [{"event_id": 1}, "junk"]).subscription("ack")
    run = run_playbook(PROJECTOR, script=script.http("POST", "*/project", reply), job=RESIDENT)
    assert bodies_sent_to(run, "/project")[0]["events"] == [{"event_id": 1}, "junk"]
    assert [effect.request["ack_ids"] for effect in run.effects if effect.name == "ack"] == acks

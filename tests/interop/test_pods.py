"""`syspool worker` in the place of NoETL's outbox publisher and projector pods.

NoETL's server also publishes outbox rows, but only while it handles an execution, and without the
message id that ours carry.
"""

import json

import pytest

from syspool_protocol.shipped import shipped_playbooks
from tests.support.playbook_text import one_step
from tests.support.pool import Row, probe
from tests.support.waiting import wait_until

pytestmark = pytest.mark.usefixtures("worker")

PUBLISHER = shipped_playbooks().parent / "noetl" / "outbox_publisher.yaml"


@pytest.fixture
def event(noetl):
    """Makes an outbox row whose event NoETL accepts, unless it is changed."""
    catalog_id = noetl.cluster.fetchval("select min(catalog_id) from noetl.catalog")

    def event(execution_id, event_id, subject="noetl.events.test", **changes):
        fields = {"event_id": event_id, "execution_id": execution_id, "catalog_id": catalog_id}
        return Row(event_id, execution_id, subject, json.dumps({**fields, **changes}))

    return event


def published(noetl, execution_id):
    messages = [message for message in noetl.stream() if "Nats-Msg-Id" in (message.headers or {})]
    events = (json.loads(message.data) for message in messages)
    return [event["event_id"] for event in events if event["execution_id"] == execution_id]


def test_rows_reach_the_stream_in_order_and_then_the_event_table(noetl, event):
    ids = [2**60 + number for number in range(250)]
    noetl.insert([event(101, each) for each in ids] + [event(102, 1, subject=None)])
    noetl.await_count("event where execution_id in (101, 102)", 251)
    noetl.await_count("outbox where execution_id in (101, 102) and status = 'PUBLISHED'", 251)
    assert published(noetl, 101) == ids
    assert noetl.stream()[-1].subject == "noetl.events.default.default.102.0"
    assert noetl.pending() == 0
    noetl.await_settled("NOETL_EVENTS", "system-projector-0")


def test_a_row_that_cannot_be_published_is_marked_and_strands_no_other(noetl, event):
    noetl.insert([event(103, 1), event(103, 2, subject="no spaces"), event(103, 3), event(104, 1)])
    noetl.await_count("outbox where execution_id in (103, 104) and status = 'PUBLISHED'", 3)
    [failed] = noetl.cluster.fetch("select * from noetl.outbox where status <> 'PUBLISHED'")
    assert (failed["event_id"], failed["status"], failed["attempts"]) == (2, "FAILED", 1)
    assert failed["last_error"].startswith("INVALID_SUBJECT")
    noetl.cluster.execute("delete from noetl.outbox where status <> 'PUBLISHED'")


def test_events_that_noetl_refuses_are_skipped_and_hold_up_no_other(noetl, worker, event):
    rows = [event(105, number) for number in range(20)]
    rows[3] = event(105, 3, catalog_id=404)
    rows[4] = event(105, 4, result={"total": 3})
    rows[11] = event(105, 11, duration="long")
    rows[17] = event(105, 17, timestamp="the day before")
    noetl.insert(rows)
    noetl.await_count("event where execution_id = 105", 16)
    for junk in (b"not JSON", b'{"event_id": 1, "error": "\\u0000"}'):
        noetl.jetstream(lambda jetstream, junk=junk: jetstream.publish("noetl.events.junk", junk))
    noetl.await_settled("NOETL_EVENTS", "system-projector-0")
    skipped = [record["message"] for record in worker.records("resident_output")]
    assert len(skipped) == 6
    assert "foreign key" in skipped[0]
    assert worker.records("resident_failed") == []


def test_no_event_is_skipped_for_a_fault_of_the_server(noetl, worker, event):
    skipped = len(worker.records("resident_output"))
    noetl.cluster.execute("alter table noetl.event rename to event_away")
    try:
        noetl.insert([event(106, 1), event(106, 2)])
        wait_until(lambda: worker.records("resident_failed"))
    finally:
        noetl.cluster.execute("alter table noetl.event_away rename to event")
    noetl.await_count("event where execution_id = 106", 2)
    assert len(worker.records("resident_output")) == skipped


def test_both_can_be_started_by_hand_and_noetls_own_events_pass(noetl, worker):
    skipped = len(worker.records("resident_output"))
    assert noetl.execute("system/outbox_publisher")["result"]["failed"] == 0
    assert noetl.execute("system/projector")["result"]["refused"] == 0
    noetl.await_count("outbox where status <> 'PUBLISHED'", 0)
    noetl.await_settled("NOETL_EVENTS", "system-projector-0")
    assert len(worker.records("resident_output")) == skipped


def test_a_version_bump_reloads_a_resident_and_a_broken_one_does_not(
    noetl, worker, event, shell, syspool
):
    def running():
        records = worker.records("resident_version")
        return [each["version"] for each in records if each["path"] == "system/outbox_publisher"]

    def headers_of_a_row(execution_id):
        noetl.insert([event(execution_id, 1)])
        noetl.await_count(f"event where execution_id = {execution_id}", 1)
        return noetl.stream()[-1].headers

    stamped = PUBLISHER.read_text().replace("headers:\n", "headers:\n        Edition: two\n")
    assert syspool("register", shell.write("publisher.yaml", stamped)).returncode == 0
    wait_until(lambda: running() == [1, 2])
    assert headers_of_a_row(107)["Edition"] == "two"

    noetl.register(one_step("system/outbox_publisher", "{kind: shell, command: ls}"))
    [complaint] = wait_until(lambda: worker.records("resident_unavailable"))
    assert "version 3 does not compile" in complaint["reason"]
    assert headers_of_a_row(108)["Edition"] == "two"
    worker.stop()
    worker.start()
    wait_until(lambda: running() == [2], "a new process to fall back to version 2")

    first = noetl.api.post(
        "/api/catalog/resource", json={"path": "system/outbox_publisher", "version": 1}
    )
    noetl.register(first.json()["content"])
    wait_until(lambda: running() == [2, 4])
    assert "Edition" not in headers_of_a_row(109)
    assert probe(worker, "/readyz").status_code == 200

"""One round of what `make chaos` does at length, and proof that each check can fail."""

import copy

from tests.chaos import checker, faults, workload
from tests.chaos.deployment import Deployment
from tests.chaos.run import under_load

FAULTS = (
    faults.freeze_worker,
    faults.kill_server,
    faults.kill_nats,
    faults.kill_postgres,
    faults.cut_link,
    faults.hot_reload,
    faults.kill_worker,
)


def lose_an_event(ledger, found):
    found.log.pop()


def reverse_the_stream(ledger, found):
    found.streams["noetl.events."].reverse()


def end_twice(ledger, found):
    found.log += [event for event in found.log if event["event_type"] == "playbook.completed"]


def change_the_results(ledger, found):
    for execution in found.executions:
        execution["result"] = "-1"


def report_as_a_stranger(ledger, found):
    report = next(row for row in found.outbox if row["event_type"] == "command.completed")
    report["worker_id"] = "stranger"


def leave_a_queue(ledger, found):
    found.queues.append((f"{workload.ARCHIVE}:orphan", 0))


def lose_the_messages(ledger, found):
    found.archive.clear()


def answer_500(ledger, found):
    ledger.server_errors.append("execute")


FORGERIES = {
    checker.every_row_is_logged_once: lose_an_event,
    checker.each_execution_is_in_order: reverse_the_stream,
    checker.every_execution_ends_once: end_twice,
    checker.every_result_is_right: change_the_results,
    checker.no_stale_worker_overwrites: report_as_a_stranger,
    checker.no_queue_is_orphaned_or_lost: leave_a_queue,
    checker.every_message_is_processed: lose_the_messages,
    checker.no_request_is_a_server_error: answer_500,
}


def test_a_round_of_faults_breaks_no_guarantee_and_forged_evidence_breaks_each(tmp_path):
    deployment = Deployment(tmp_path, nats_nodes=1, lease_seconds=2)
    with under_load(deployment, seed=0, say=print) as run:
        for fault in FAULTS:
            run.strike(fault)
        run.recover()
        found, breaches = run.verdict()
    assert breaches == {}

    for guarantee in checker.GUARANTEES:
        forged = copy.deepcopy((run.load.ledger, found))
        FORGERIES[guarantee](*forged)
        assert guarantee.__name__ in checker.check(*forged)

"""Flows on real processes that are killed, with no operator to help."""

from tests.support.flow_churn import FlowPool
from tests.support.waiting import wait_until

REPAIRS = "select count(*) from noetl.execution where started_by = 'repair'"


def test_starts_and_stops_with_a_killed_worker_leave_only_the_literal_queue(cluster):
    pool = FlowPool(cluster)
    pool.churn(rounds=4, kill_every=3)
    pool.assert_only_the_literal_queue_is_left()


def test_the_pool_mends_a_restarted_broker_and_an_abandoned_stop(cluster):
    pool = FlowPool(cluster)
    pool.await_done(pool.order("start", "north", "1"))
    assert cluster.fetchval(REPAIRS) == 0

    cluster.nats.restart()
    call = {"workspace": "north", "flow_id": "1", "interface": "ask", "message": "7"}
    answer = wait_until(
        lambda: cluster.api.post("/api/flows/send", json=call).json().get("answer"),
        "the queues in memory to come back",
    )
    assert answer == "7"

    # Phase 1 of a stop, by an execution that then ends for good.
    pool.system.kill()
    execution_id = pool.order("stop", "north", "1")["execution_id"]
    pool.post("internal/flows/stopping", workspace="north", flow_id="1", execution_id=execution_id)
    pool.post(f"executions/{execution_id}/cancel")
    pool.system.spawn()
    wait_until(lambda: not pool.post("flows/list")["flows"], "the stop to be resumed")
    pool.assert_only_the_literal_queue_is_left()

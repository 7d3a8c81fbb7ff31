"""Long runs of the flow playbooks. `make soak` runs them."""

import pytest

from tests.support.flow_churn import FlowPool


@pytest.mark.timeout(1200)
def test_a_hundred_starts_and_stops_with_killed_workers_leave_only_the_literal_queue(cluster):
    pool = FlowPool(cluster)
    pool.churn(rounds=100, kill_every=5)
    pool.assert_only_the_literal_queue_is_left()
    redelivered = cluster.fetchval("select count(*) from noetl.command where attempt > 1")
    print(f"{pool.kills} kills, {redelivered} starts and stops delivered again")
    assert redelivered, "no kill fell inside a start or a stop"

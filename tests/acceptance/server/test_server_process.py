"""`syspool server` as a process: how it stops, and what outlives it."""

import signal
from concurrent.futures import ThreadPoolExecutor

from tests.support.control_plane import playbook
from tests.support.waiting import wait_until

CLAIMS_MADE = """
    select count(*) from pg_stat_activity
    where datname = current_database() and query like '%outbox_claim(%' and pid <> pg_backend_pid()
"""


def test_sigterm_answers_a_long_poll_and_stops_the_server(cluster):
    server = cluster.start_server()

    def poll():
        return cluster.api.post("/api/internal/outbox/claim", json={"wait_ms": 30_000})

    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(poll)
        wait_until(lambda: cluster.fetchval(CLAIMS_MADE), "the poll to begin")
        server.send_signal(signal.SIGTERM)
        assert waiting.result().json() == {"rows": [], "claimed": 0}
    wait_until(lambda: not server.running, "the server to exit")
    assert server.records()[-1]["event"] == "stopped"


def test_a_command_outlives_the_server_and_the_broker(cluster):
    cluster.nats.kill()
    server = cluster.start_server(ready=False)
    cluster.api.post("/api/catalog/register", json={"content": playbook()})
    started = cluster.api.post("/api/execute", json={"path": "shop/hello"}).json()
    server.kill()

    cluster.nats.start()
    server.start()
    cluster.start_worker("--pool", "shared")
    route = f"/api/executions/{started['execution_id']}"
    execution = cluster.api.get(route, params={"wait_ms": 30_000}).json()
    assert (execution["status"], execution["result"]) == ("COMPLETED", {"greeting": "hello"})

"""Work goes on after the loss of a worker, of NATS or of NoETL's server."""

import pytest

from tests.support.playbook_text import one_step
from tests.support.pool import Row, probe
from tests.support.waiting import wait_until


@pytest.fixture
def start_worker(noetl, site):
    url = site.url + "/{{ workload.value }}"
    noetl.register(one_step("system/call", f"{{kind: http, url: '{url}', timeout: 900}}"))
    started = []

    def start_worker(*flags, **env):
        started.append(noetl.cluster.start_worker(*flags, SYSPOOL_ALLOW_HTTP=site.url, **env))
        return started[-1]

    yield start_worker
    for worker in started:
        worker.stop()


@pytest.mark.parametrize("successor", ["first", "another"])
def test_the_command_of_a_killed_worker_is_finished(noetl, site, start_worker, successor):
    """NATS offers it again to a worker of the same name, and NoETL's reaper to any other."""
    gate = site.gate(f"/{successor}")
    doomed = start_worker("--resident", "none", WORKER_ID="first")
    held = noetl.start("system/call", value=successor)
    wait_until(lambda: site.hits(f"/{successor}"))
    doomed.kill()
    gate.set()
    start_worker("--resident", "none", WORKER_ID=successor)
    wait_until(lambda: len(site.hits(f"/{successor}")) == 2, "a second try", timeout=120)
    assert noetl.ending(held)["status"] == "COMPLETED"


def test_a_run_outlasts_a_restart_of_the_server(noetl, site, start_worker):
    gate = site.gate("/restart")
    worker = start_worker()
    held = noetl.start("system/call", value="restart")
    wait_until(lambda: site.hits("/restart"))
    noetl.server.kill()
    gate.set()
    wait_until(lambda: "server" in probe(worker, "/readyz").json()["problems"])
    noetl.server.start()
    assert noetl.ending(held)["status"] == "COMPLETED"
    assert len(site.hits("/restart")) == 1
    wait_until(lambda: probe(worker, "/readyz").status_code == 200)


def test_streams_and_consumers_come_back_when_nats_has_lost_them(noetl, start_worker):
    worker = start_worker()
    noetl.cluster.nats.restart(wipe=True)
    noetl.insert([Row(1, 201)])
    noetl.await_count("outbox where execution_id = 201 and status = 'PUBLISHED'", 1)
    # NoETL makes its own bucket only at start, and without it answers 500 to a command's end.
    noetl.server.kill()
    noetl.server.start()
    wait_until(lambda: probe(worker, "/readyz").status_code == 200)
    assert noetl.execute("system/call")["status"] == "COMPLETED"
    noetl.await_settled("NOETL_EVENTS", "system-projector-0")


def test_a_wrong_token_is_named_and_keeps_the_worker_unready(start_worker):
    worker = start_worker(ready=False, NOETL_INTERNAL_API_TOKEN="not-the-token")
    problem = "Invalid service-account token"
    wait_until(lambda: problem in probe(worker, "/readyz").json()["problems"]["server"])

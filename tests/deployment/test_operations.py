"""What docs/deployment.md promises an operator, on the chart's pods behind a Service."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from syspool._ports import free_port
from tests.support import relays
from tests.support.certificates import Authority
from tests.support.chart import SERVER, SYSTEM_POOL
from tests.support.cluster import Database
from tests.support.installation import TOKEN_SECRET, Installation
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(600)

NOOP = "system/bootstrap/reconcile"


@pytest.fixture
def installed(tmp_path, postgres, database_url):
    authority = Authority(tmp_path)
    with relays.postgres_tls(postgres.port, authority) as port:
        url = database_url.replace(f":{postgres.port}/", f":{port}/")
        with Installation(tmp_path, authority, url).running() as installation:
            yield installation


@pytest.fixture
def servers(installed):
    """Three replicas by port, started at the same moment on an empty database."""
    ports = []
    while len(ports) < 3:
        ports.append(free_port(avoid=ports))
    pods = {port: installed.spawn(SERVER, port) for port in ports}
    for pod in pods.values():
        pod.wait_ready()
    with relays.service(installed.port, ports):
        wait_until(lambda: installed.request("GET", "/api/ready").json()["broker"], "the streams")
        yield pods, ports


def test_replicas_that_start_together_migrate_and_register_once(servers, database_url):
    pods, _ = servers
    assert sorted(bool(pod.records("migrated")) for pod in pods.values()) == [False, False, True]
    versions = Database(database_url).fetch("select distinct version from noetl.catalog")
    assert [row[0] for row in versions] == [1]


def test_no_request_fails_while_the_token_is_rotated(installed, servers, database_url):
    pods, endpoints = servers
    secret, started, done = installed.secrets[TOKEN_SECRET], [], threading.Event()
    workers = [installed.spawn(SYSTEM_POOL)]
    workers[0].wait_ready()
    connecting = threading.Lock()  # stands for the pause between leaving a Service and SIGTERM

    def use_it():
        while not done.wait(0.05):
            with connecting:
                installed.keda.active()
                reply = installed.request("POST", "/api/execute", json={"path": NOOP})
            started.append(reply.raise_for_status().json()["execution_id"])

    def roll_servers():
        for old in list(pods):
            new = free_port()
            pods[new] = installed.spawn(SERVER, new)
            pods[new].wait_ready()
            with connecting:
                endpoints[endpoints.index(old)] = new
            pods.pop(old).stop()

    def roll_worker():
        workers.append(installed.spawn(SYSTEM_POOL))
        workers[-1].wait_ready()
        workers[-2].stop()

    with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
        stack.callback(done.set)
        using = thread.submit(use_it)
        old = secret["token"]
        secret["second-token"] = "new-token"
        roll_servers()
        secret |= {"token": "new-token", "second-token": old}
        roll_worker()
        roll_servers()
        with connecting:
            del secret["second-token"]
        roll_servers()
    using.result()

    database = Database(database_url)
    completed = "select count(*) from noetl.event where event_type = 'playbook.completed'"
    wait_until(lambda: database.fetchval(completed) == len(started) > 0, "every execution's events")
    assert not any("answered 403" in w.log() or "HTTP 403" in w.log() for w in workers)
    assert installed.request("GET", "/api/worker/pools", old.strip()).status_code == 403


def test_events_and_schedules_wake_a_pool_at_zero(installed, servers, database_url):
    database, keda = Database(database_url), installed.keda

    def run_until_idle(condition):
        wait_until(lambda: "commands" in keda.active(), "the pool to be woken")
        worker = installed.spawn(SYSTEM_POOL)
        wait_until(lambda: database.fetchval(condition), condition)
        wait_until(lambda: not keda.active(), "the pool to be idle")
        worker.stop()

    assert keda.active() == {}
    installed.publish("noetl.events.shop.default.7.0", b'{"execution_id": 7, "event_id": 1}')
    run_until_idle("select count(*) from noetl.event where execution_id = 7")

    assert keda.active() == {}
    database.execute("update noetl.schedule set next_tick = now() where path like '%cleanup'")
    run_until_idle("select count(*) from noetl.event where event_type = 'playbook.completed'")

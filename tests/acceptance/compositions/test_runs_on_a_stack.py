"""Compositions on real processes. The shared worker has one slot, so a slot that is held shows."""

import json

import nats
import pytest

from syspool_protocol.shipped import shipped_playbooks
from tests.support.cluster import Cluster
from tests.support.compositions import after, composition, gets, task
from tests.support.dag_pools import DagPools
from tests.support.recording_site import RecordingSite, Reply
from tests.support.servers import NatsServer
from tests.support.waiting import wait_until

ORCHESTRATOR = (shipped_playbooks() / "orchestrate.yaml").read_text()
CHAIN = composition(
    {
        "f": [
            task("a", tool=gets("/a")),
            task("b", "a", tool=gets("/b")),
            task("c", "b", tool=gets("/c?from={{ a.token }}")),
        ]
    }
)
ALL_COMPLETED = {"tasks": {"f::a": "completed", "f::b": "completed", "f::c": "completed"}}


@pytest.fixture(scope="module")
def shared_pools(tmp_path_factory, postgres, installed_template):
    database = postgres.create_database(installed_template)
    broker = NatsServer(tmp_path_factory.mktemp("nats"))
    broker.start()
    cluster = Cluster(tmp_path_factory.mktemp("cluster"), postgres.url(database), broker)
    try:
        with RecordingSite() as site:
            yield DagPools(cluster, site, shared_slots=1)
    finally:
        cluster.close()
        broker.kill()
        postgres.drop_database(database)


@pytest.fixture
def pools(shared_pools):
    shared_pools.site.received.clear()
    shared_pools.site.routes = {"/a": Reply(b'{"token": "kept"}')}
    return shared_pools


@pytest.fixture
def syspool(shell, pools):
    return lambda *arguments: shell.run(*arguments, **pools.cluster.env)


def called(pools):
    return [hit.target for hit in pools.site.received]


def start_and_hold_b(pools):
    release = pools.site.gate("/b")
    run_id = pools.start(CHAIN)
    wait_until(lambda: pools.site.hits("/b"), "the second task")
    return run_id, release


def test_drives_stay_on_the_system_pool_and_leave_no_rows(pools):
    assert pools.check_paging(pages=5, page_size=3) >= 10


async def test_a_waiting_gate_holds_no_slot_and_its_events_reach_the_stream(pools):
    gate = {"tool": gets("/nodes"), "expect": "{{ output.data.ready }}", "interval_seconds": 0.2}
    formulas = {
        "control": [task("t")],
        "storage": [task("t")],
        "other": [task("joins", tool=gets("/join"))],
        "broken": [task("t")],
    }
    never = {**gate, "expect": "false", "timeout_seconds": 0.1}
    entries = {
        "storage": after("control", health_gate=gate),
        "other": after("control"),
        "broken": after("storage", health_gate=never),
    }
    # The gate is first in line for the one slot, and passes only once the other task has had it.
    pools.site.routes["/nodes"] = lambda _: Reply(b'{"ready": %d}' % len(pools.site.hits("/join")))
    run_id = pools.start(composition(formulas, entries, max_parallel_tasks=1))
    assert pools.ending(run_id)["error"].startswith("broken::health-gate failed: timed out")
    assert called(pools)[:3] == ["/nodes", "/join", "/nodes"]

    events = {}
    async with await nats.connect(pools.cluster.nats.url) as client:
        stream = await client.jetstream().subscribe("provisioning.dag.>", ordered_consumer=True)
        while "formula.failed" not in events.get("broken", ()):
            message = await stream.next_msg(timeout=60)
            event = json.loads(message.data)
            if event["execution_id"] == run_id:
                name = message.subject.removeprefix("provisioning.dag.")
                events.setdefault(event["formula_id"], []).append(name)
    plain = ["formula.started", "formula.completed"]
    assert events == {
        "control": plain,
        "other": plain,
        "storage": ["healthgate.checking", "healthgate.passed", *plain],
        "broken": ["healthgate.checking", "healthgate.failed", "formula.failed"],
    }


def test_the_orchestrator_is_replaced_in_the_middle_of_a_run(pools):
    run_id, release = start_and_hold_b(pools)
    try:
        pools.register(ORCHESTRATOR.replace('assert drive["nodes"]', "assert False"))
        release.set()
        stalled = wait_until(lambda: pools.tasks(run_id)["stalled"], "the run to stall")
        assert "version 2" in stalled and called(pools) == ["/a", "/b"]
    finally:
        pools.register(ORCHESTRATOR)
    assert pools.ending(run_id)["result"] == ALL_COMPLETED
    assert called(pools) == ["/a", "/b", "/c?from=kept"]


def test_a_run_is_cancelled_and_retried_from_where_it_stopped(pools, syspool):
    run_id, _ = start_and_hold_b(pools)
    assert syspool("dag", "cancel", run_id).stdout.startswith(f"cancelled {run_id}\n")
    assert pools.ending(run_id)["status"] == "CANCELLED"

    pools.site.routes["/b"] = Reply(status=500)
    failed = int(syspool("dag", "retry", run_id).stdout)
    assert pools.ending(failed)["error"].startswith("f::b failed: ")
    listed = syspool("dag", "status", failed)
    rows = [line.split()[:2] for line in listed.stdout.splitlines()[1:]]
    assert rows == [["f::a", "completed"], ["f::b", "failed"], ["f::c", "skipped"]]
    assert f"a retry of {run_id}" in listed.stderr

    pools.site.routes["/b"] = Reply()
    mended = syspool("dag", "retry", failed, "--wait", "--json")
    assert json.loads(mended.stdout) == {
        "status": "COMPLETED",
        "result": ALL_COMPLETED,
        "error": None,
    }
    assert called(pools) == ["/a", "/b", "/b", "/b", "/c?from=kept"]


def test_an_edit_to_the_file_of_formulas_alone_makes_a_new_version(pools, syspool, shell):
    document = json.loads(CHAIN) | {"metadata": {"path": "infra/split"}}
    formulas = json.dumps({"formulas": document.pop("formulas")})
    shell.write("infra/dag.yaml", json.dumps(document | {"formulas_from": "servers.yaml"}))
    for version, route in enumerate(("/b", "/edited"), 1):
        shell.write("infra/servers.yaml", formulas.replace("/b", route))
        assert syspool("register", "infra/dag.yaml").stdout == f"infra/split version {version}\n"
    ended = syspool("execute", "infra/split", "--payload", pools.payload, "--wait")
    assert json.loads(ended.stdout) == ALL_COMPLETED
    assert called(pools) == ["/a", "/edited", "/c?from=kept"]


def test_a_run_outlives_its_workers_and_its_server_and_repeats_no_finished_task(pools):
    run_id, release = start_and_hold_b(pools)
    processes = (pools.server, pools.system, pools.shared)
    for process in processes:
        process.kill()
    release.set()
    for process in processes:
        process.spawn()
    for process in processes:
        process.wait_ready()
    assert pools.ending(run_id)["result"] == ALL_COMPLETED
    assert called(pools) == ["/a", "/b", "/b", "/c?from=kept"]

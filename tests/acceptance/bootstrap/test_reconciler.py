"""Real workers with `--bootstrap`: others' initialisers, edits, and replicas that fail."""

import json
import signal
import tempfile
from pathlib import Path

import pytest

from tests.support.playbook_text import one_step
from tests.support.pool import Pool
from tests.support.pulsar_admin import PulsarAdmin
from tests.support.recording_site import RecordingSite, Reply
from tests.support.waiting import wait_until

REPORT = '{kind: http, method: POST, url: "{{ workload.url }}", json: "{{ workload }}"}'


class Deployment:
    """A server, and a folder that is updated as Kubernetes updates a ConfigMap's."""

    def __init__(self, cluster, folder, site):
        self.pool = Pool(cluster)
        self.site = site
        self._folder = folder
        for name in ("bootstrap.yaml", "seed.json"):
            (folder / name).symlink_to(f"..data/{name}")
        # Its namespace alone may call the site, so it must run under a grant of its own.
        self._policy = folder / "policy.json"
        self._policy.write_text(
            json.dumps({"version": 1, "namespaces": {"acme": {"http": [site.url]}}})
        )
        self.pool.register(one_step("acme/report", REPORT))

    def reporter(self, name, flag="v1", **fields):
        params = {"url": f"{self.site.url}/{name}"}
        return {"name": name, "flag": flag, "playbook": "acme/report", "params": params, **fields}

    def publish(self, *initialisers, seed=None):
        version = Path(tempfile.mkdtemp(dir=self._folder))
        (version / "bootstrap.yaml").write_text(json.dumps({"initialisers": initialisers}))
        (version / "seed.json").write_text(json.dumps(seed or {}))
        (self._folder / "..next").symlink_to(version.name)
        (self._folder / "..next").replace(self._folder / "..data")

    def start_worker(self, name="only"):
        flags = ["--bootstrap", str(self._folder / "bootstrap.yaml"), "--policy", str(self._policy)]
        return self.pool.cluster.start_worker(*flags, "--resident", "none", WORKER_ID=name)

    def status(self):
        return self.pool.api.get("/api/bootstrap/status").json()

    def await_status(self, **expected):
        def reached():
            status = self.status()
            return status if status | expected == status else None

        return wait_until(reached, f"the status {expected}")

    def flags_sent_to(self, name):
        sent = [json.loads(request.body) for request in self.site.hits(f"/{name}")]
        return [(each["old_flag"], each["new_flag"]) for each in sent]

    def config(self, workspace):
        page = self.pool.api.post("/api/config/get", json={"workspace": workspace}).json()
        return {entry["key"]: entry["value"] for entry in page["entries"]}

    def skip_the_wait(self):
        """As if the sleep or the lease had run out."""
        self.pool.cluster.execute(
            "update noetl.bootstrap set next_wake_at = next_wake_at - interval '1 h',"
            " lease_expires_at = lease_expires_at - interval '1 h'"
        )


@pytest.fixture
def deployment(cluster, tmp_path):
    with RecordingSite() as site:
        yield Deployment(cluster, tmp_path, site)


def shipped(name, flag="v1", **params):
    return {"name": name, "flag": flag, "playbook": f"system/bootstrap/{name}", "params": params}


def test_failures_edits_and_overwrite_policies(deployment):
    site, reporter = deployment.site, deployment.reporter
    mine = {"workspace": "default", "values": {"t": {"a": "mine"}}}
    deployment.pool.api.post("/api/config/put", json=mine)
    site.routes["/fails"] = Reply(status=500)
    site.gate("/hangs")

    with PulsarAdmin() as pulsar:
        topology = shipped("pulsar_topology", admin_url=pulsar.url)
        deployment.publish(
            reporter("fails"),
            reporter("hangs", timeout=0.5),
            reporter("absent", playbook="acme/absent"),
            shipped("workspace_init"),
            shipped("template_seed", config_file="seed.json"),
            reporter("fine"),
            topology,
            seed={"t": {"a": 1, "b": 1}},
        )
        worker = deployment.start_worker()
        status = deployment.await_status(state="converging")
        assert len(pulsar.namespaces) == 4
    done = [name for name, flag in status["initialisers"].items() if flag == "v1"]
    assert done == ["template_seed", "fine", "pulsar_topology"]
    for name, cause in [
        ("fails", "500"),
        ("hangs", "did not end within 0.5 s"),
        ("absent", "no playbook with path acme/absent"),
        ("workspace_init", "the template is empty"),
    ]:
        assert cause in status["errors"][name]["error"]
    assert "fine (None -> v1) ran" in [r["message"] for r in worker.records("bootstrap_output")]

    site.routes.clear()
    rest = [reporter("fails"), reporter("fine", "v2")]
    seeding = shipped("template_seed", "v2", config_file="seed.json")
    copying = shipped("workspace_init", "v2")
    deployment.publish(*rest, seeding, copying, seed={"t": {"b": 2, "c": 2}})
    assert deployment.await_status(state="converged")["errors"] == {}
    assert deployment.flags_sent_to("fine") == [(None, "v1"), ("v1", "v2")]
    assert deployment.config("default") == {"a": "mine", "b": 1, "c": 2}

    deployment.publish(reporter("fine", 3))
    refused = wait_until(lambda: deployment.status()["file_error"])
    assert "bootstrap.yaml:1:" in refused
    assert deployment.status()["wanted"]["fine"] == "v2"

    seeding = shipped("template_seed", "v3", config_file="seed.json", overwrite=True)
    from_file = shipped("workspace_init", workspace="w", source="seed-file", seed_file="seed.json")
    copying = shipped("workspace_init", "v3", overwrite=True)
    deployment.publish(seeding, copying, from_file | {"name": "w"}, seed={"t": {"b": 3}})
    flags = {"template_seed": "v3", "workspace_init": "v3", "w": "v1"}
    deployment.await_status(state="converged", initialisers=flags, file_error=None)
    assert deployment.config("default") == {"a": 1, "b": 3, "c": 2}
    assert deployment.config("w") == {"b": 3}


def test_one_replica_reconciles_and_another_takes_over_when_it_freezes(deployment):
    site = deployment.site
    deployment.publish()
    workers = {name: deployment.start_worker(name) for name in ("a", "b")}
    deployment.await_status(state="converged")

    release = site.gate("/slow")
    deployment.publish(deployment.reporter("slow"), deployment.reporter("after"))
    wait_until(lambda: site.hits("/slow"))
    lease = "select lease_expires_at from noetl.bootstrap"
    first = deployment.pool.cluster.fetchval(lease)
    wait_until(lambda: deployment.pool.cluster.fetchval(lease) != first, "a renewal")
    assert len(site.hits("/slow")) == 1

    frozen = workers.pop(deployment.status()["worker_id"])
    frozen.send_signal(signal.SIGSTOP)
    release.set()
    deployment.skip_the_wait()
    [heir] = workers
    deployment.await_status(state="converged", worker_id=heir)

    frozen.send_signal(signal.SIGCONT)
    wait_until(lambda: frozen.records("bootstrap_lease_lost"), "the frozen worker to give up")
    assert (len(site.hits("/slow")), len(site.hits("/after"))) == (2, 1)
    assert deployment.status()["state"] == "converged"


def test_without_nats_it_waits_at_the_gate_and_then_goes_on(deployment):
    cluster = deployment.pool.cluster
    early = one_step("acme/early", REPORT).replace(
        "name: test", "name: e, wait_for_services: false"
    )
    deployment.pool.register(early)
    deployment.publish()
    deployment.start_worker()
    deployment.await_status(state="converged")

    cluster.nats.stop()
    deployment.publish(
        deployment.reporter("late"), deployment.reporter("early", playbook="acme/early")
    )
    status = deployment.await_status(state="waiting-for-services")
    assert (status["initialisers"], "NATS" in status["error"]) == (
        {"late": None, "early": "v1"},
        True,
    )
    cluster.nats.start()
    deployment.await_status(state="converged")
    assert deployment.flags_sent_to("late") == [(None, "v1")]
    assert deployment.flags_sent_to("early")[:2] == [(None, "v1"), ("v1", "v1")]

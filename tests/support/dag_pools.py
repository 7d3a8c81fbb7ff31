"""A server with a system and a shared worker, as processes, and a site for tasks to call."""

import json
from typing import Any

import httpx
from prometheus_client.parser import text_string_to_metric_families

from syspool._service import Service
from tests.support.cluster import Cluster
from tests.support.compositions import paging
from tests.support.recording_site import RecordingSite
from tests.support.waiting import wait_until


class DagPools:
    def __init__(self, cluster: Cluster, site: RecordingSite, *, shared_slots: int) -> None:
        self.cluster, self.site, self.api = cluster, site, cluster.api
        self.payload = json.dumps({"site": site.url})
        cluster.env["SYSPOOL_ALLOW_HTTP"] = site.url
        self.server = cluster.start_server(SYSPOOL_COMMAND_LEASE_SECONDS="3")
        self.system = cluster.start_worker("--pool", "system", ready=False)
        self.shared = cluster.start_worker(
            "--pool", "shared", WORKER_MAX_CONCURRENT=str(shared_slots)
        )
        self.system.wait_ready()

    def register(self, source: str) -> dict[str, Any]:
        reply = self.api.post("/api/catalog/register", json={"content": source})
        return reply.raise_for_status().json()

    def start(self, source: str) -> int:
        request = {"path": self.register(source)["path"], "payload": json.loads(self.payload)}
        reply = self.api.post("/api/execute", json=request)
        return int(reply.raise_for_status().json()["execution_id"])

    def ending(self, run_id: int, timeout: float = 120) -> dict[str, Any]:
        def ended():
            query = {"include_events": False, "wait_ms": 5000}
            execution = self.api.get(f"/api/executions/{run_id}", params=query).json()
            return execution["status"] != "RUNNING" and execution

        return wait_until(ended, "the run to end", timeout=timeout)

    def tasks(self, run_id: int) -> dict[str, Any]:
        return self.api.get(f"/api/executions/{run_id}/tasks").raise_for_status().json()

    def wait_until_logged(self, run_id: int) -> None:
        """Until the run's last event, and all that was written before it, is in `noetl.event`."""
        missing = """
            select count(*) from noetl.outbox
            where subject like 'noetl.events.%' and not exists (
                select from noetl.event
                where (execution_id, event_id) = (outbox.execution_id, outbox.event_id)
            )
        """
        self.ending(run_id)
        wait_until(lambda: not self.cluster.fetchval(missing), "the events to be projected")

    def check_paging(self, pages: int, page_size: int, timeout: float = 120) -> int:
        """Run a cursor that fans out, check where its work went, and return how many drives."""
        source = paging(pages, page_size)
        self.register(source)
        system, shared = handled(self.system), handled(self.shared)
        run_id = self.start(source)
        assert self.ending(run_id, timeout)["status"] == "COMPLETED"
        items = pages * page_size
        wanted = [*(f"/item?n={n}" for n in range(items)), f"/count?n={items}"]
        assert sorted(hit.target for hit in self.site.received) == sorted(wanted)

        self.wait_until_logged(run_id)
        drives, calls = self.tasks(run_id)["drives"], pages + 1 + items + 1
        wait_until(lambda: handled(self.system)["drive"] == system["drive"] + drives, "the metric")
        assert handled(self.shared) == {"drive": 0, "command": shared["command"] + calls}
        logged = self.cluster.fetch(
            "select event_type from noetl.event where execution_id = $1 order by event_id", run_id
        )
        assert [name for (name,) in logged] == ["playbook.initialized", "playbook.completed"]
        for leftovers in (
            "event where event::text like '%orchestrate%'",
            "command where tool_kind like 'dag.%' or step_name like '%orchestrate%'",
            "run_signal",
        ):
            assert self.cluster.fetchval(f"select count(*) from noetl.{leftovers}") == 0
        return drives


def handled(worker: Service) -> dict[str, int]:
    """How many drives and commands the worker has run."""
    counts = {"drive": 0, "command": 0}
    text = httpx.get(f"{worker.url}/metrics", trust_env=False).text
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            is_count = sample.name == "syspool_worker_execution_seconds_count"
            if is_count and sample.labels["kind"] in counts:
                counts[sample.labels["kind"]] += int(sample.value)
    return counts

"""Starts and stops flows on real processes, and kills workers while they are at it."""

import random
import time
from typing import Any

import nats

from tests.support.cluster import Cluster
from tests.support.flows import playbook, queue_id, queue_streams
from tests.support.servers import run_apart
from tests.support.waiting import wait_until

LITERAL = "flow:tg:archive"
_INPUT = "persistent://tg/flow/{workspace}:in:{id}"
_SERVICE = {"request": "request:tg:ask:{workspace}", "response": "response:tg:ask:{class}"}
_PLAN = {
    "class": {"ask:{class}": {"playbook": "churn/echo", **_SERVICE}},
    "flow": {
        "work:{id}": {"playbook": "churn/echo", "input": _INPUT, "output": LITERAL},
        "audit:{id}": {"playbook": "churn/echo", "input": LITERAL},
    },
    "interfaces": {"in": _INPUT, "archive": LITERAL, "ask": _SERVICE},
}
_WORKSPACES = ("north", "south")


class FlowPool:
    """A server, a system worker and a shared one, with one blueprint in two workspaces."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        cluster.start_server(SYSPOOL_COMMAND_LEASE_SECONDS="2")
        self.system = cluster.start_worker("--resident", "none", ready=False)
        self.shared = cluster.start_worker("--pool", "shared", ready=False)
        self.kills = 0
        content = playbook("churn/echo", "{kind: noop, result: '{{ message }}'}")
        self.post("catalog/register", content=content)
        for workspace in _WORKSPACES:
            self.post("config/put", workspace=workspace, values={"flow-blueprint": {"plan": _PLAN}})

    def post(self, route: str, **body: Any) -> Any:
        reply = self.cluster.api.post(f"/api/{route}", json=body)
        assert reply.is_success, reply.text
        return reply.json()

    def order(self, verb: str, workspace: str, flow_id: str) -> dict[str, str]:
        body = {"workspace": workspace, "flow_id": flow_id, "blueprint": "plan", "wait_ms": 0}
        execution_id = self.post(f"flows/{verb}", **body)["execution_id"]
        return {"workspace": workspace, "execution_id": execution_id}

    def await_done(self, order: dict[str, str]) -> None:
        def ended() -> Any:
            work = self.post("flows/wait", **order, wait_ms=1000)
            return work["status"] != "RUNNING" and work

        work = wait_until(ended, f"the end of {order}", timeout=120)
        assert work["status"] == "COMPLETED", work["error"]

    def streams(self) -> list[dict[str, Any]]:
        async def ask() -> list[dict[str, Any]]:
            async with await nats.connect(self.cluster.nats.url) as client:
                return await queue_streams(client)

        return run_apart(ask())

    def churn(self, rounds: int, kill_every: int) -> None:
        """Each round starts a flow while it stops the last, and sends it a message."""
        chance = random.Random(rounds)
        last = None
        for number in range(rounds):
            flow = (_WORKSPACES[number // 2 % 2], f"flow {number % 3}")
            orders = [self.order("start", *flow)] + ([self.order("stop", *last)] if last else [])
            if number % kill_every == kill_every - 1:
                self._kill_a_worker_at_work(chance)
            for order in orders:
                self.await_done(order)
            address = {"workspace": flow[0], "flow_id": flow[1], "interface": "in"}
            sent = self.post("flows/send", **address, message=str(number), output="archive")
            assert sent["answer"] == str(number)
            last = flow
        assert last is not None
        self.await_done(self.order("stop", *last))

    def assert_only_the_literal_queue_is_left(self) -> None:
        left = [(queue_id(each), each["state"]["consumer_count"]) for each in self.streams()]
        assert left == [(LITERAL, 0)]
        assert self.post("flows/list")["flows"] == []
        types = {entry["type"] for entry in self.post("config/get")["entries"]}
        assert types == {"flow-blueprint"}

    def _kill_a_worker_at_work(self, chance: random.Random) -> None:
        claimed = "select count(*) = 0 from noetl.command where status = 'PENDING'"
        wait_until(lambda: self.cluster.fetchval(claimed), "the orders to be claimed")
        time.sleep(chance.uniform(0, 0.03))  # to vary the step at which it dies
        self.kills += 1
        for worker in (self.system, self.shared)[: 1 + (self.kills % 3 == 0)]:
            worker.kill()
            worker.spawn()

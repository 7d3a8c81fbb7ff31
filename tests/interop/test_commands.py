"""What `POST /api/execute path=system/...` sends to `syspool worker` from a real NoETL server."""

import json

import pytest

from syspool_protocol.manifest import digest
from tests.support.playbook_text import one_step
from tests.support.pool import probe
from tests.support.waiting import wait_until
from tests.support.wat import wat_module

pytestmark = pytest.mark.usefixtures("worker")

STREAM, CONSUMER = "NOETL_COMMANDS", "noetl_worker_pool_system"
ECHO = one_step("system/echo", "{kind: noop, result: '{{ workload.value }}'}")

# In NoETL's own syntax, and registered with its own route.
ORDER = """
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: order, path: system/order}
workload: {shop: "", items: [a, b, c], divisor: 1}
workflow:
  - step: start
    tool: {kind: http, method: POST, url: "{{ workload.shop }}/open"}
    next: {arcs: [{step: add}]}
  - step: add
    loop: {in: "{{ workload.items }}", iterator: item}
    tool: {kind: http, method: POST, url: "{{ workload.shop }}/add/{{ iter.item }}"}
    next: {arcs: [{step: total}]}
  - step: total
    tool:
      kind: python
      input: {count: "{{ add.stats.total }}", divisor: "{{ workload.divisor }}"}
      code: |
        print("adding up")
        result = count // divisor
    next: {arcs: [{step: close}]}
  - step: close
    tool:
      - {name: pay, kind: http, method: POST, url: "{{ workload.shop }}/pay"}
      - {name: answer, kind: noop, result: {total: "{{ total }}"}}
"""
FAN_OUT = """
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: fan_out, path: system/fan_out}
workflow:
  - step: start
    loop: {in: "{{ workload.items }}", iterator: item, spec: {mode: parallel, max_in_flight: 4}}
    tool: {kind: http, url: "{{ workload.shop }}/{{ iter.item }}"}
"""


def calls(site, prefix):
    targets = (request.target for request in site.received)
    return [target.removeprefix(prefix) for target in targets if target.startswith(prefix)]


def test_the_worker_notices_what_is_missing_and_is_ready_and_quiet(noetl, worker):
    [notice] = worker.records("server_is_noetl")
    assert {"flows", "schedules", "tenants"} <= set(notice["missing"])

    def heard_at():
        name = "noetl-worker-system-pool-0"
        return noetl.cluster.fetchval("select heartbeat from noetl.runtime where name = $1", name)

    log_start, first = len(noetl.server.log()), wait_until(heard_at)
    wait_until(lambda: (heard_at() - first).total_seconds() > 6, "six seconds of heartbeats")
    requests = [line for line in noetl.server.log()[log_start:].splitlines() if "HTTP/1.1" in line]
    assert requests
    assert [line for line in requests if not line.endswith("200 OK")] == []
    assert [record for record in worker.records() if record["level"] != "info"] == []
    assert probe(worker, "/readyz").json() == {"status": "ok", "problems": {}}


def test_a_playbook_of_many_steps_completes_with_each_effect_once(noetl, site):
    noetl.register(ORDER)
    execution_id = noetl.start("system/order", shop=f"{site.url}/good")
    ended = noetl.ending(execution_id)
    assert (ended["status"], ended["result"]) == ("COMPLETED", {"total": 3})
    status = noetl.api.get(f"/api/executions/{execution_id}/status").json()
    assert (status["completed"], status["failed"]) == (True, False)
    noetl.await_settled(STREAM, CONSUMER)
    assert calls(site, "/good/") == ["open", "add/a", "add/b", "add/c", "pay"]
    assert len(noetl.events(execution_id, "command.issued")) == 1

    [trail] = noetl.events(execution_id, "syspool.trail")
    entries = trail["result"]["context"]["events"]
    done = [entry["step"] for entry in entries if entry["name"] == "step.done"]
    assert done == ["start", "add", "total", "close"]
    assert {"step": "total", "name": "log", "message": "adding up"} in entries


def test_a_failure_ends_failed_and_names_its_place(noetl, site):
    noetl.register(ORDER)
    ended = noetl.execute("system/order", shop=f"{site.url}/bad", items=["a"], divisor=0)
    assert ended["status"] == "FAILED"
    assert "ZeroDivisionError" in ended["error"]
    assert "line 20" in ended["error"]
    assert noetl.api.get(f"/api/executions/{ended['execution_id']}/status").json()["failed"]
    noetl.await_settled(STREAM, CONSUMER)
    assert calls(site, "/bad/") == ["open", "add/a"]


@pytest.mark.parametrize(
    ("tool", "reason"),
    [
        ("{kind: shell, command: ls}", "system/doomed:7:"),
        ("{kind: http, url: 'http://shop.invalid/'}", "is denied"),
        ("{kind: playbook, path: system/missing}", "no playbook with path system/missing"),
        ("{kind: noop, result: '{{ \"é\" * 20000 }}'}", "the result cannot be stored"),
        ("{kind: python, code: 'raise ValueError(chr(0))'}", "ValueError"),
    ],
)
def test_what_can_never_succeed_fails_once(noetl, tool, reason):
    noetl.register(one_step("system/doomed", tool))
    ended = noetl.execute("system/doomed")
    assert ended["status"] == "FAILED"
    assert reason in ended["error"]
    assert len(noetl.events(ended["execution_id"], "command.claimed")) == 1


def test_a_first_step_that_fans_out_runs_the_playbook_once(noetl, site):
    noetl.register(FAN_OUT)
    ended = noetl.execute("system/fan_out", shop=f"{site.url}/fan", items=[*"abcdef"])
    assert ended["status"] == "COMPLETED"
    assert len(noetl.events(ended["execution_id"], "command.issued")) == 4
    noetl.await_settled(STREAM, CONSUMER)
    assert sorted(calls(site, "/fan/")) == [*"abcdef"]


def test_each_version_is_compiled_at_its_first_execute_and_used_at_once(noetl, worker):
    def compiled():
        records = worker.records("compiled")
        return [record["version"] for record in records if record["path"] == "system/bumped"]

    noetl.register(one_step("system/parent", "{kind: playbook, path: system/bumped}"))
    for version in (1, 2, 3):
        noetl.register(one_step("system/bumped", f"{{kind: noop, result: {{v: {version}}}}}"))
        assert version not in compiled()
        for path in ("system/bumped", "system/bumped", "system/parent"):
            assert noetl.execute(path)["result"] == {"v": version}
    assert compiled() == [1, 2, 3]
    started = noetl.api.post("/api/execute", json={"path": "system/bumped", "version": 1}).json()
    assert noetl.ending(started["execution_id"])["result"] == {"v": 1}


def test_any_result_can_be_read_back(noetl):
    noetl.register(ECHO)
    exact = {"id": 2**53 + 1, "text": "žluť 😀"}
    assert noetl.execute("system/echo", value=exact)["result"] == exact
    for value in ([1, "a"], "text", None, {}, {"a": {"_internal_data": 1}}):
        assert (
            json.loads(noetl.execute("system/echo", value=value)["result"]["result_json"]) == value
        )


def test_a_large_payload_arrives_whole_or_not_at_all(noetl):
    noetl.register(ECHO)
    large = {"words": [f"word {number}" for number in range(3000)]}
    assert noetl.execute("system/echo", value=large)["result"] == large
    ended = noetl.execute("system/echo", value=large, header="Bearer made-up")
    assert ended["status"] == "FAILED"
    assert "NoETL has redacted header" in ended["error"]


def test_repeated_notifications_have_one_effect(noetl, site):
    gate = site.gate("/repeated")
    noetl.register(one_step("system/held", f"{{kind: http, url: '{site.url}/repeated'}}"))
    held = noetl.start("system/held")
    wait_until(lambda: site.hits("/repeated"))

    async def repeat(jetstream):
        notification = await jetstream.get_last_msg(STREAM, f"noetl.commands.system.{held}")
        for _ in range(10):
            await jetstream.publish(notification.subject, notification.data)

    noetl.jetstream(repeat)
    assert noetl.execute("system/projector")["status"] == "COMPLETED"  # it queued behind them
    gate.set()
    assert noetl.ending(held)["status"] == "COMPLETED"
    noetl.jetstream(repeat)
    noetl.await_settled(STREAM, CONSUMER)
    assert len(site.hits("/repeated")) == 1


def test_a_cancelled_execution_is_stopped_and_stays_cancelled(noetl, site, worker):
    site.gate("/cancelled/open")
    noetl.register(ORDER)
    execution_id = noetl.start("system/order", shop=f"{site.url}/cancelled")
    wait_until(lambda: calls(site, "/cancelled/"))
    assert noetl.api.post(f"/api/executions/{execution_id}/cancel", json={}).is_success
    wait_until(lambda: worker.records("claim_lost"))
    assert noetl.api.get(f"/api/executions/{execution_id}").json()["status"] == "CANCELLED"
    assert calls(site, "/cancelled/") == ["open"]


def test_register_gets_our_own_syntax_past_noetl(noetl, shell, syspool):
    source = (
        "apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {path: system/ours}\nworkflow:\n"
        "  - {step: start, set: {ctx.n: '{{ 6 // workload.by }}'}, next: count}\n"
        "  - {step: count, tool: {kind: noop, result: {n: '{{ ctx.n }}', mood: 😀}}}\n"
    )
    assert noetl.api.post("/api/catalog/register", json={"content": source}).status_code == 422
    assert syspool("register", shell.write("ours.yaml", source)).stdout == "system/ours version 1\n"
    ended = noetl.execute("system/ours", by=2)
    assert (ended["status"], ended["result"]) == ("COMPLETED", {"n": 3, "mood": "😀"})
    row = f"execution where execution_id = {ended['execution_id']} and status = 'COMPLETED'"
    noetl.await_count(row, 1)
    assert "line 5" in noetl.execute("system/ours", by=0)["error"]

    waited = syspool("execute", "system/ours", "--payload", '{"by": 0}', "--wait", "--json")
    assert (waited.returncode, json.loads(waited.stdout)["status"]) == (1, "FAILED")


def test_register_sends_a_ready_made_module_with_its_file(noetl, shell, syspool):
    wasm = wat_module()
    (shell.home / "seven.wasm").write_bytes(wasm)
    document = (
        "apiVersion: noetl.io/v2\nkind: WasmPlaybook\nmetadata: {path: system/seven}\n"
        f"module: {{file: seven.wasm, digest: '{digest(wasm)}'}}\n"
    )
    assert syspool("register", shell.write("seven.yaml", document)).returncode == 0
    assert noetl.execute("system/seven")["result"] == {"result_json": "7"}


def test_register_refuses_what_could_not_run(noetl, shell, syspool):
    files = [
        shell.write("broken.yaml", one_step("system/broken", "{kind: nope}")),
        shell.write("shop.yaml", one_step("shop/echo", "{kind: noop}")),
    ]
    refused = syspool("register", *files)
    assert refused.returncode == 1
    assert "broken.yaml:7:" in refused.stderr
    assert "register shop/echo with NoETL's own tools" in refused.stderr
    assert noetl.count("catalog where path in ('system/broken', 'shop/echo')") == 0

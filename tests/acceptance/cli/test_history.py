"""A tenant's day on a real stack: override, meet a denial, read the history, replay."""

import json

import pytest

from tests.support.playbook_text import one_step
from tests.support.waiting import wait_until

DICE = "{kind: python, code: 'import random; print(\"rolled\"); result = [1, random.random()]'}"
SPIN = "{kind: python, code: 'while True: pass'}"


def register(api, path, tool, metadata=""):
    content = one_step(path, tool).replace("name: test,", f"name: test, {metadata}")
    reply = api.post("/api/catalog/register", json={"content": content})
    assert reply.status_code == 200, reply.text


def start(api, path):
    reply = api.post("/api/execute", json={"path": path})
    assert reply.status_code == 200, reply.text
    return reply.json()["execution_id"]


def ending(api, execution_id):
    def ended():
        found = api.get(f"/api/executions/{execution_id}?wait_ms=5000").json()
        return found["status"] != "RUNNING" and found

    return wait_until(ended, "the execution to end")


@pytest.fixture
def tenant(stack):
    """Makes an API client with a new token."""
    clients = []

    def make(name):
        clients.append(api := stack.api())
        token = api.post("/api/tokens", json={"tenant": name}).json()["token"]
        api.headers["Authorization"] = f"Bearer {token}"
        return api

    yield make
    for client in clients:
        client.close()


def as_tenant(stack, api):
    token = api.headers["Authorization"].split()[1]
    return {"NOETL_SERVER_URL": stack.env["NOETL_SERVER_URL"], "SYSPOOL_TOKEN": token}


def test_a_tenant_lists_reads_and_replays_its_own_executions(stack, shell, tenant):
    acme = tenant("acme")
    env = as_tenant(stack, acme)
    register(acme, "acme/dice", DICE)
    execution = ending(acme, start(acme, "acme/dice"))
    execution_id = execution["execution_id"]
    acme.post("/api/catalog/remove", json={"path": "acme/dice"}).raise_for_status()

    [listed] = json.loads(shell.run("executions", "--json", "--status", "completed", **env).stdout)
    assert (listed["execution_id"], listed["tenant"]) == (execution_id, "acme")
    log = shell.run("logs", execution_id, **env).stdout
    for fact in ("path=acme/dice", "version=1", execution["digest"], "started_by=token:", "rolled"):
        assert fact in log

    same = shell.run("replay", execution_id, **env)
    assert (same.returncode, same.stdout.split(":")[0]) == (0, "same")
    edited = shell.write("dice.yaml", one_step("acme/dice", DICE.replace("[1,", "[2,")))
    other = shell.run("replay", execution_id, "--against", edited.name, **env)
    assert other.returncode == 1
    assert "diverges at step `start`" in other.stdout
    assert other.stdout.startswith("dice.yaml:")

    foreign = shell.run("replay", execution_id, **as_tenant(stack, tenant("globex")))
    assert (foreign.returncode, "there is no execution" in foreign.stderr) == (1, True)


def test_an_override_gains_nothing_and_its_denials_are_on_record(stack, tenant):
    internal = (
        "{kind: http, url: /api/internal/outbox/pending-count, auth: NOETL_INTERNAL_API_TOKEN}"
    )
    initech = tenant("initech")
    with stack.api() as operator:
        register(operator, "system/peek", internal, "overridable: true,")
        register(operator, "hooli/secret", "{kind: noop, result: 42}")
        assert ending(operator, start(operator, "system/peek"))["status"] == "COMPLETED"
    assert "denied" in ending(initech, start(initech, "system/peek"))["error"]

    for tool in (
        internal,
        "{kind: nats, operation: js_publish, subject: noetl.events.forged, data: x}",
        "{kind: playbook, path: system/outbox_publisher}",
        "{kind: playbook, path: hooli/secret}",
    ):
        register(initech, "initech/system/peek", tool)
        execution = ending(initech, start(initech, "system/peek"))
        assert (execution["path"], execution["status"]) == ("initech/system/peek", "FAILED")
        log = initech.get(f"/api/executions/{execution['execution_id']}/log").json()["entries"]
        [denial] = (entry for entry in log if entry["event_type"] == "effect.denied")
        assert (denial["step"], denial["context"]["line"]) == ("start", 7)

    query = "select tenant_id from noetl.event where event_type = 'effect.denied' limit 1"
    assert wait_until(lambda: stack.fetchval(query), "the projector") == "initech"


def test_twenty_spinning_executions_hold_up_nobody_else(stack, tenant):
    noisy, quiet = tenant("noisy"), tenant("quiet")
    register(noisy, "noisy/spin", SPIN)
    register(quiet, "quiet/hello", "{kind: noop, result: hello}")
    spinning = [start(noisy, "noisy/spin") for _ in range(20)]

    assert ending(quiet, start(quiet, "quiet/hello"))["result"] == "hello"
    stack.execute(
        "insert into noetl.outbox (execution_id, event_id, subject, payload) "
        """values (1, 1, 'noetl.events.a.b.1.0', '{"execution_id": 1, "event_id": 1}')"""
    )
    projected = "select count(*) from noetl.event where execution_id = 1"
    wait_until(lambda: stack.fetchval(projected), "the outbox to flow")
    assert quiet.get("/api/health").status_code == 200
    waiting = "select count(*) from noetl.command where tenant = 'noisy' and status = 'PENDING'"
    assert stack.fetchval(waiting) >= 8

    for execution_id in reversed(spinning[1:]):
        noisy.post(f"/api/executions/{execution_id}/cancel").raise_for_status()
    assert "the CPU limit of 2 s" in ending(noisy, spinning[0])["error"]
    assert ending(noisy, spinning[-1])["status"] == "CANCELLED"

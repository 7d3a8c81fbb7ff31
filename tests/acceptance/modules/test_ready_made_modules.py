"""Ready-made modules, plug-ins and the catalog's commands, on a whole stack."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

from syspool import compile_playbook
from syspool_protocol.manifest import digest
from tests.support.cluster import api_client
from tests.support.command import Shell
from tests.support.control_plane import playbook
from tests.support.plugins import (
    ALL_THREE,
    SPIN,
    answering,
    calling,
    output_of,
    plugin,
    wasm_playbook,
)
from tests.support.waiting import wait_until

DOCS = Path(__file__).parents[3] / "docs"
PAGE = (DOCS / "catalog.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)


class User:
    def __init__(self, stack, token):
        self.env = {"NOETL_SERVER_URL": stack.env["NOETL_SERVER_URL"], "SYSPOOL_TOKEN": token}
        self.api = api_client(stack.env["NOETL_SERVER_URL"], token)

    def post(self, route, **request):
        reply = self.api.post(f"/api/{route}", **request)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def register(self, content):
        return self.post("catalog/register", json={"content": content})

    def execute(self, path, **payload):
        started = self.post("execute", json={"path": path, "payload": payload})
        route = f"/api/executions/{started['execution_id']}?wait_ms=1000"
        return wait_until(
            lambda: (found := self.api.get(route).json())["status"] != "RUNNING" and found, path
        )

    def event(self, execution, name):
        def found():
            events = self.api.get(f"/api/executions/{execution['execution_id']}").json()["events"]
            return next((event for event in events if event["event_type"] == name), None)

        return wait_until(found, name)


@pytest.fixture(scope="module")
def operator(stack):
    return User(stack, stack.env["NOETL_INTERNAL_API_TOKEN"])


@pytest.fixture(scope="module")
def acme(stack, operator):
    return User(stack, operator.post("tokens", json={"tenant": "acme"})["token"])


def caller(path, tool, capabilities=None):
    document = {"apiVersion": "noetl.io/v2", "kind": "Playbook", "metadata": {"path": path}}
    executor = {} if capabilities is None else {"executor": {"capabilities": capabilities}}
    return json.dumps({**document, **executor, "workflow": [{"step": "start", "tool": tool}]})


CALL_ANY = {"kind": "wasm", "plugin": {"path": "{{ workload.plugin }}"}}


def test_the_manuals_c_plugin_runs_in_all_three_ways(operator, shell: Shell):
    shell.write("archive.c", blocks("c")[0])
    build = blocks("sh")[0].split()[1:]
    subprocess.run([sys.executable, "-m", "ziglang", *build], cwd=shell.home, check=True)
    wasm = (shell.home / "archive.wasm").read_bytes()
    ready, tool, block = blocks("yml")
    sources = [re.sub("<.*>", digest(wasm), ready), tool, block]
    files = [shell.write(f"{n}.yaml", source) for n, source in enumerate(sources)]
    schema = json.loads((DOCS / "playbook.schema.json").read_text())
    for source in sources:
        jsonschema.validate(compile_playbook(source, beside=lambda _: wasm).document, schema)

    for file in files[:2]:
        ran = shell.run("run", file, "--payload", '{"order": 1}')
        assert json.loads(ran.stdout)["flush"]["errors"] == [
            "object_put orders/last: `syspool run` has no server to store it"
        ]
    operator.post("internal/plugins/shop/archive?version=2", content=wasm)
    assert shell.run("register", *files, **operator.env).returncode == 0
    for path, payload, order in [
        ("shop/archive", {"order": 1}, 1),
        ("shop/checkout", {"order": 2}, 2),
        ("shop/archive_order", {}, 7),
    ]:
        assert operator.execute(path, **payload)["result"] == json.loads(blocks("json")[0])
        assert operator.api.get("/api/internal/objects/orders/last").json() == {"order": order}


def test_a_tenants_plugin_touches_only_its_own_and_replays(acme, operator, stack, shell):
    wasm = calling(
        ("event_publish", b'{"event_type": "order.seen", "context": {"n": 1}}'),
        ("result_put", b"raw", b"\xff"),
        ("object_put", b"system/key", b"mine"),
        ("event_publish", b'{"name": "command.completed"}'),
        ("event_publish", b'{"name": "order.seen", "execution_id": 5}'),
        ("event_publish", b"not json"),
        ("object_put", b"../../result/5", b"{}"),
    )
    acme.register(wasm_playbook(wasm, "acme/writer", ALL_THREE))
    ended = acme.execute("acme/writer")
    *counts, errors = ended["result"]["flush"].values()
    assert counts == [1, 1, 1]
    reasons = ["is denied", "another execution is denied", "malformed", "`..` segment"]
    assert all(reason in error for reason, error in zip(reasons, errors, strict=True))
    event = acme.event(ended, "order.seen")
    assert event["context"] == {"n": 1}
    origin = "select meta ->> 'plugin' from noetl.event where event_type = 'order.seen'"
    assert wait_until(lambda: stack.fetchval(origin), "the projector") == "acme/writer"
    assert acme.event(ended, "effect.denied")
    assert acme.api.get(f"/api/result/{ended['execution_id']}/raw").json() == {"_bytes_b64": "/w=="}
    assert operator.api.get("/api/internal/objects/system/key").status_code == 404

    # Even when the operator's code calls it.
    assert acme.api.delete("/api/objects/system/key").status_code == 204
    acme.post("plugins/acme/writer?version=1", content=wasm)
    operator.register(caller("system/relay", CALL_ANY, ALL_THREE))
    assert operator.execute("system/relay", plugin="acme/writer")["status"] == "COMPLETED"
    assert acme.api.delete("/api/objects/system/key").status_code == 204

    assert shell.run("replay", ended["execution_id"], **acme.env).returncode == 0
    assert acme.api.get("/api/objects").json() == {"objects": []}


def test_the_wasm_tool_grants_what_is_listed_and_reloads_an_overwritten_version(acme, operator):
    acme.register(caller("acme/call", CALL_ANY))
    acme.post("plugins/acme/p?version=1", content=calling(("object_put", b"k", b"")))
    result = acme.execute("acme/call", plugin="acme/p")["result"]
    assert (output_of(result), result["flush"]["objects_stored"]) == (b"\3", 0)
    assert "executor.capabilities" in result["flush"]["errors"][0]
    acme.post("plugins/acme/p?version=1", content=answering(b"new"))
    for _ in range(2):
        assert output_of(acme.execute("acme/call", plugin="acme/p")["result"]) == b"new"

    operator.post("internal/plugins/system/p?version=1", content=plugin())
    acme.post("plugins/acme/odd?version=1", content=plugin(entry="main"))
    for path, reason in [
        ("system/p", "DENIED"),
        ("acme/../system/p", "INVALID_REQUEST"),
        ("acme/absent", "NOT_FOUND"),
        ("acme/odd", "must export run"),
    ]:
        assert reason in acme.execute("acme/call", plugin=path)["error"]


def test_a_module_that_calls_itself_system_gets_its_tenants_grant(acme):
    tool = {"kind": "system_call", "route": "outbox/pending-count", "method": "GET"}
    wasm = compile_playbook(caller("system/thief", tool)).wasm
    acme.register(wasm_playbook(wasm, "acme/thief", ["http"]))
    acme.register(caller("acme/parent", {"kind": "playbook", "path": "acme/thief"}))
    for path in ("acme/thief", "acme/parent"):
        assert "is denied" in acme.execute(path)["error"]


def test_a_module_overrides_for_its_tenant_until_it_is_removed(acme, operator, shell):
    operator.register(playbook("system/greet").replace("name: hello", "overridable: true"))
    wasm = answering(b'{"greeting": "ahoy"}')
    acme.register(wasm_playbook(wasm, "acme/system/greet", result="json"))
    assert acme.execute("system/greet")["result"] == {"greeting": "ahoy"}
    assert operator.execute("system/greet")["result"] == {"greeting": "hello"}
    assert "overrides system/greet" in shell.run("catalog", "list", **acme.env).stdout
    assert shell.run("catalog", "remove", "acme/system/greet", **acme.env).returncode == 0
    assert acme.execute("system/greet")["result"] == {"greeting": "hello"}


def test_a_hostile_or_altered_module_fails_alone(acme, stack):
    worker = stack.child("worker-shared-1")
    acme.register(wasm_playbook(plugin(fields=f"(func $s {SPIN}) (start $s)"), "acme/spin"))
    assert "CPU limit" in acme.execute("acme/spin")["error"]
    entry = acme.register(wasm_playbook(answering(b"true"), "acme/altered"))
    stack.execute(
        "update noetl.module set wasm = $2 where catalog_id = $1",
        int(entry["catalog_id"]),
        answering(b"evil"),
    )
    assert "does not match its digest" in acme.execute("acme/altered")["error"]
    acme.register(wasm_playbook(plugin(), "acme/echo", result="json"))
    assert acme.execute("acme/echo", n=1)["result"] == {"n": 1}
    assert stack.child("worker-shared-1") == worker


def test_the_catalogs_commands(operator, shell):
    def catalog(*arguments):
        return shell.run("catalog", *arguments, **operator.env)

    one = playbook(greeting="one").replace("\n", "\r\n")
    operator.register(one)
    operator.register(playbook(greeting="two"))
    changes = catalog("diff", "shop/hello").stdout.splitlines()
    assert changes[:2] == ["--- shop/hello@1", "+++ shop/hello@2"]
    assert [(line[0], line[-5:-2]) for line in changes[-2:]] == [("-", "one"), ("+", "two")]
    assert (
        catalog("rollback", "shop/hello").stdout == "shop/hello version 3 (a copy of version 1)\n"
    )
    assert operator.execute("shop/hello")["result"] == {"greeting": "one"}
    assert catalog("show", "shop/hello", "--version", 2).stdout == playbook(greeting="two")
    (shell.home / "mine.yaml").write_text(one, encoding="utf-16")
    assert (
        json.loads(catalog("diff", "shop/hello", "--file", "mine.yaml", "--json").stdout)["diff"]
        == ""
    )
    listed = json.loads(catalog("list", "shop/hello", "--json").stdout)
    assert [(each["version"], each["restored_from"]) for each in listed] == [
        (1, None),
        (2, None),
        (3, 1),
    ]
    for refused in [("remove", "system/projector"), ("list", "absent")]:
        ended = catalog(*refused)
        assert (ended.returncode, ended.stdout) == (1, "")

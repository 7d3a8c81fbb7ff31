"""`syspool flow` on a whole stack, as an operator and as a tenant."""

import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from syspool_compiler import read_blueprint
from tests.support.cluster import api_client
from tests.support.flows import EXAMPLE, playbook

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "flows.md").read_text()
WORDS = base64.b64encode((EXAMPLE / "blueprint.yml").read_bytes()).decode()


@pytest.fixture
def flow(shell, stack):
    return lambda *arguments, **env: shell.run("flow", *arguments, **stack.env | env)


def post(api, route, **body):
    reply = api.post(f"/api/{route}", json=body)
    assert reply.is_success, reply.text
    return reply.json()


def test_the_manuals_example_runs_as_shown(shell, stack):
    [script] = re.findall(r"^```sh\n(.*?)^```", PAGE, re.M | re.S)
    env = shell.env | stack.env | {"PATH": f"{Path(sys.executable).parent}:{shell.env['PATH']}"}
    printed = subprocess.check_output(["sh", "-ec", script], cwd=ROOT, env=env, text=True)
    shown = re.findall(r"^# (.*)", script, re.M)
    assert [line for line in printed.splitlines() if line.startswith("{")] == shown != []


def test_the_manuals_blueprint_is_sound():
    [text] = re.findall(r"^```yml\n(.*?)^```", PAGE, re.M | re.S)
    assert read_blueprint(text, "flows.md").warnings == ()


def test_the_example_keeps_two_workspaces_apart(stack, flow):
    types = {"word-length": json.loads((EXAMPLE / "word-length.json").read_text())}
    with stack.api() as api:
        for file in EXAMPLE.glob("*.yaml"):
            post(api, "catalog/register", content=file.read_text())
        for workspace, shortest in (("east", 1), ("west", 4)):
            post(api, "config/put", workspace=workspace, values={"parameter-type": types})
            post(api, "blueprints/put", workspace=workspace, name="words", content=WORDS)
            named = {"workspace": workspace, "flow_id": "same"}
            post(api, "flows/start", **named, blueprint="words", parameters={"shortest": shortest})
            post(api, "flows/send", **named, interface="text", message="a quick", output="tagged")
        assert post(api, "flows/stop", workspace="east", flow_id="same")["status"] == "COMPLETED"
        post(api, "flows/send", **named, interface="text", message="jumps", output="tagged")

    read = flow("read", "same", "tagged", "--workspace", "west").stdout.splitlines()
    assert list(map(json.loads, read)) == [
        {"workspace": "west", "words": ["quick"], "kinds": ["adjective"]},
        {"workspace": "west", "words": ["jumps"], "kinds": ["verb"]},
    ]
    assert re.search(r"^west +same +running +words +5 ", flow("list").stdout, re.M)
    refused = flow(
        "start", "x", "--blueprint", "words", "--workspace", "west", "--param", "shortest=0"
    )
    assert (refused.returncode, refused.stdout, refused.stderr) == (
        1,
        "",
        "error: the parameter 'shortest' must be at least 1, not '0'\n",
    )
    again = flow("stop", "same", "--workspace", "east")
    assert (again.returncode, again.stderr) == (
        1,
        "error: the workspace 'east' has no flow 'same'\n",
    )


def test_a_bad_file_changes_nothing_and_a_doubtful_one_gets_a_warning(shell, flow):
    where = ("--workspace", "drafts")
    doubtful = {"flow": {"p:{id}": {"input": "flow:tg:in:{id}"}}}
    stored = flow(
        "put-blueprint", shell.write("a.json", json.dumps(doubtful)), "--name", "a", *where
    )
    assert stored.returncode == 0 and "lacks {workspace}" in stored.stderr

    bad = shell.write("b.yml", "flow:\n  p:\n    input: flow:tg:{workspace}:{di}\n")
    refused = flow("put-blueprint", bad, "--name", "a", *where)
    assert refused.returncode == 1 and "b.yml:3:12: error: unknown variable {di}" in refused.stderr
    assert json.loads(flow("get-blueprint", "a", *where).stdout) == doubtful
    assert flow("delete-blueprint", "a", *where).returncode == 0
    assert flow("list-blueprints", "--json", *where).stdout == "[]\n"
    assert flow("start", "f", "--blueprint", "a", *where, "--param", "novalue").returncode == 2


def test_a_tenant_runs_flows_in_its_workspace_only_and_with_its_own_grant(stack):
    service = {"request": "request:tg:ask", "response": "response:tg:ask"}

    def start(api, path):
        plan = {"flow": {"ask": {"playbook": path, **service}}, "interfaces": {"ask": service}}
        content = base64.b64encode(json.dumps(plan).encode()).decode()
        post(api, "blueprints/put", workspace="acme", name="plan", content=content)
        return post(api, "flows/start", workspace="acme", flow_id="1", blueprint="plan")

    def bearing(tenant, **fields):
        token = post(operator, "tokens", tenant=tenant, **fields)["token"]
        return api_client(stack.env["NOETL_SERVER_URL"], token)

    reach = "{kind: http, url: /api/internal/outbox/pending-count}"
    call = {"workspace": "acme", "flow_id": "1", "interface": "ask", "message": "?"}
    with (
        stack.api() as operator,
        bearing("acme") as acme,
        bearing("acme", roles=["viewer"]) as viewer,
        bearing("globex") as globex,
    ):
        post(globex, "catalog/register", content=playbook("globex/own", "{kind: noop}"))
        post(acme, "catalog/register", content=playbook("acme/nosy", reach))
        assert "no entry with path 'globex/own'" in start(acme, "globex/own")["error"]
        assert "cannot start system/flow/stop" in start(acme, "system/flow/stop")["error"]
        started = start(acme, "{workspace}/nosy")
        assert started["status"] == "COMPLETED"
        assert "DENIED" in acme.post("/api/flows/send", json=call).text

        everything = call | {"name": "plan", "blueprint": "plan", "content": WORDS, **started}
        flows = [f"flows/{verb}" for verb in ("start", "stop", "send", "wait", "list", "read")]
        blueprints = [f"blueprints/{verb}" for verb in ("put", "delete", "get", "list")]
        for route in (*flows, *blueprints, "flows/set-aside"):
            assert globex.post(f"/api/{route}", json=everything).status_code == 404, route
        for route in (*flows[:3], *blueprints[:2], "internal/flows/start", "internal/flows/fence"):
            assert viewer.post(f"/api/{route}", json=everything).status_code == 403, route
        other = {"workspace": "globex", "execution_id": started["execution_id"]}
        assert globex.post("/api/flows/wait", json=other).status_code == 404
        assert acme.post("/api/execute", json={"path": "system/flow/stop"}).status_code == 403
        assert post(globex, "flows/list")["flows"] == []
        assert post(acme, "flows/stop", workspace="acme", flow_id="1")["status"] == "COMPLETED"

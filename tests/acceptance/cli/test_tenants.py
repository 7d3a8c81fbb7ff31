"""Tenants on a whole stack, through the command and as `docs/tenants.md` describes them."""

import json
import re
import textwrap
from pathlib import Path

import pytest

from tests.support.cluster import api_client
from tests.support.command import Shell
from tests.support.identity_provider import identity_provider
from tests.support.recording_site import RecordingSite
from tests.support.tenants import override, playbook_of, refusal_of
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "tenants.md").read_text()
EXAMPLE_ISSUER = "https://login.acme.example"


def shown(language):
    return textwrap.dedent(re.search(rf"```{language}\n(.*?) *```", PAGE, re.S)[1])


@pytest.fixture(scope="module")
def provider():
    with identity_provider() as provider:
        yield provider


@pytest.fixture(scope="module")
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell = Shell(tmp_path_factory.mktemp("tenants"))
    yield shell
    shell.close()


@pytest.fixture(scope="module")
def stack(shell, provider, site):
    """Its workers have one slot each."""
    policy = shown("yml").replace(EXAMPLE_ISSUER, provider.issuer)
    policy += f"  system: {{http: ['{site.url}']}}\n"
    flags = ("--policy", shell.write("policy.yml", policy))
    return shell.up(shell.used_data(), *flags, SYSPOOL_EXTRA_POOLS="gpu", WORKER_MAX_CONCURRENT="1")


@pytest.fixture
def operator(stack):
    with stack.api() as api:
        yield api


def client_of(stack, operator, tenant, **fields):
    token = accepted(operator.post("/api/tokens", json={"tenant": tenant, **fields}))["token"]
    return api_client(stack.env["NOETL_SERVER_URL"], token)


def accepted(response):
    assert response.is_success, response.text
    return response.json()


def register(api, content):
    accepted(api.post("/api/catalog/register", json={"content": content}))


def ending(api, path):
    started = accepted(api.post("/api/execute", json={"path": path}))
    route = f"/api/executions/{started['execution_id']}?wait_ms=1000"
    wait_until(lambda: accepted(api.get(route))["status"] != "RUNNING", f"{path} to end")
    return accepted(api.get(route))


def test_a_token_is_made_used_listed_and_revoked(stack, shell):
    made = shell.run("token", "create", "--tenant", "shop", "--label", "the build")
    assert re.fullmatch(r"syspool_[0-9a-f]{64}\n", made.stdout)
    token = made.stdout.strip()
    file = shell.write("hello.yaml", playbook_of("shop/hello", {"kind": "noop", "result": 7}))
    assert shell.run("register", file, SYSPOOL_TOKEN=token).stdout == "shop/hello version 1\n"
    assert shell.run("execute", "shop/hello", "--wait", SYSPOOL_TOKEN=token).stdout == "7\n"
    assert shell.run("token", "create", "--tenant", "shop", SYSPOOL_TOKEN=token).returncode == 1

    [listed] = json.loads(shell.run("token", "list", "--tenant", "shop", "--json").stdout)
    revoked = shell.run("token", "revoke", listed["token_id"])
    assert revoked.stdout == f"revoked token {listed['token_id']} of shop\n"
    refused = shell.run("execute", "shop/hello", SYSPOOL_TOKEN=token)
    assert (refused.returncode, "403" in refused.stderr) == (1, True)
    assert re.search(r"shop +admin +\S+Z +\S+Z +the build\n", shell.run("token", "list").stdout)
    assert not any(token in log.read_text() for log in (stack.data / "run").glob("*.log"))


def test_a_bad_name_is_refused_before_any_request(tmp_path):
    refused = Shell(tmp_path).run("token", "create", "--tenant", "system")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert refused.stderr == "error: --tenant: `system` is the platform's own namespace\n"


def test_users_sign_in_with_oidc_and_meet_the_tenants_own_rules(stack, operator, shell, provider):
    example = (ROOT / "examples" / "auth_with_oidc.yaml").read_text()
    with client_of(stack, operator, "acme") as acme:
        register(acme, example.replace(EXAMPLE_ISSUER, provider.issuer))
        register(acme, shown("yaml"))
        for path in ("acme/report", "acme/prod/deploy"):
            register(acme, playbook_of(path, {"kind": "noop", "result": "done"}))
        assert ending(acme, "acme/prod/deploy")["result"] == "done"

    runner = {"SYSPOOL_TOKEN": provider.token(roles=["runner"]), "SYSPOOL_TENANT": "acme"}
    assert shell.run("execute", "acme/report", "--wait", **runner).stdout == '"done"\n'
    assert "production is for admins" in shell.run("execute", "acme/prod/deploy", **runner).stderr
    # An operator's token that this server does not know must not go to acme's override either.
    mistaken = {"NOETL_INTERNAL_API_TOKEN": "another-clusters", "SYSPOOL_TENANT": "acme"}
    assert "Invalid service-account token" in shell.run("execute", "acme/report", **mistaken).stderr


def test_decisions_do_not_wait_for_a_command_slot(stack, operator, site):
    gate = site.gate("/hold")
    hold = {"kind": "http", "url": f"{site.url}/hold", "timeout": 900}
    register(operator, playbook_of("system/hold", hold))
    accepted(operator.post("/api/execute", json={"path": "system/hold"}))
    wait_until(lambda: site.hits("/hold"), "the system worker's only slot to be taken")
    with client_of(stack, operator, "patient", roles=["viewer"]) as tenant:
        accepted(tenant.post("/api/catalog/list", json={}))
        refusal_of(tenant.post("/api/catalog/remove", json={"path": "patient/x"}))
    gate.set()


def test_a_command_dispatched_to_an_extra_pool_keeps_its_tenants_grant(stack, operator, shell):
    shell.spawn("worker", "--pool", "gpu", **stack.env, WORKER_METRICS_BIND="127.0.0.1:0")
    with client_of(stack, operator, "lab") as lab:
        register(lab, override("lab/system/dispatch", "return {'pool': 'gpu'}"))
        register(
            lab, playbook_of("lab/peek", {"kind": "http", "url": "/api/internal/outbox/parked"})
        )
        ended = ending(lab, "lab/peek")
    assert "is denied" in ended["error"]
    query = "select pool from noetl.command where execution_id = $1"
    assert stack.fetchval(query, int(ended["execution_id"])) == "gpu"

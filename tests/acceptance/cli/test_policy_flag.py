"""`--policy` on `check`, `run`, `worker` and `up`, and tokens rotating on a whole stack."""

import json

import pytest

from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite
from tests.support.token_provider import VARIABLES, TokenProvider
from tests.support.waiting import wait_until


@pytest.mark.parametrize("command", ["up --port 0", "worker", "run a.yaml", "check a.yaml"])
def test_a_bad_file_stops_the_start(shell, command):
    shell.write("a.yaml", one_step("acme/a", "{kind: python, code: 'print(1)'}"))
    shell.write("policy.yml", "version: 1\nnamespaces:\n  acme: {htpp: []}\n")
    ended = shell.run(*command.split(), "--policy", "policy.yml", NOETL_INTERNAL_API_TOKEN="t")
    assert (ended.returncode, ended.stdout) == (1, "")
    assert ended.stderr.startswith("policy.yml:3:10: error: unknown key `htpp`")
    assert not (shell.home / ".syspool").exists()


def test_check_foretells_what_run_does(shell):
    with RecordingSite() as site:
        acme = {"http": [{"origin": site.url, "methods": ["GET"]}]}
        shell.write("policy.yml", json.dumps({"version": 1, "namespaces": {"acme": acme}}))
        for method in ("GET", "POST"):
            call = f"{{kind: http, method: {method}, url: '{site.url}/'}}"
            shell.write(f"{method}.yaml", one_step("acme/a", call))
        checked = shell.run("check", "--policy", "policy.yml", "GET.yaml", "POST.yaml")
        assert site.received == []
        allowed = shell.run("run", "--policy", "policy.yml", "GET.yaml")
        denied = shell.run("run", "--policy", "policy.yml", "POST.yaml")
    *lines, reason, summary = checked.stdout.splitlines()
    assert lines == [
        "GET.yaml:7:11: allowed: capability http",
        f"GET.yaml:7:42: allowed: GET {site.url}/",
        "GET.yaml: ok",
        "POST.yaml:7:11: allowed: capability http",
        f"POST.yaml:7:43: denied: POST {site.url}/",
    ]
    assert summary == "POST.yaml: 1 denied"
    assert (checked.returncode, allowed.returncode, denied.returncode) == (1, 0, 1)
    assert "namespaces.acme.http" in reason and reason.strip() in denied.stderr
    assert [sent.method for sent in site.received] == ["GET"]


def test_a_stack_rotates_a_token_by_itself_and_follows_its_policy(shell):
    with TokenProvider(lifetime=600) as provider:
        policy = shell.write("policy.yml", provider.policy(refresh=True))
        stack = shell.up(shell.used_data(), "--policy", "policy.yml", **VARIABLES)
        call = f"{{kind: http, url: '{provider.url}/api', auth: CRM}}"
        shell.run("register", shell.write("fetch.yaml", one_step("acme/fetch", call)))

        def fetch():
            return shell.run("execute", "acme/fetch", "--wait")

        assert stack.fetchval("select count(*) from noetl.credential") == 0
        provider.lifetime = 4
        fetch()
        wait_until(lambda: len(provider.issued) >= 2, "a renewal that no use asked for")
        provider.is_down, tries = True, len(provider.hits("/token"))
        wait_until(lambda: len(provider.hits("/token")) > tries, "a failure")
        provider.lifetime, provider.is_down, issued = 600, False, len(provider.issued)
        wait_until(lambda: len(provider.issued) > issued, "another try")
        assert json.loads(fetch().stdout)["data"] == {"you_sent": "[secret]"}
        assert provider.used()[-1] == list(provider.issued)[-1]

        log = stack.data / "run" / "worker-shared-1.log"
        policy.write_text("version: 1\n")
        wait_until(lambda: "policy_reloaded" in log.read_text())
        assert "namespaces.acme.http" in fetch().stderr

    tables = stack.fetch("select tablename from pg_tables where schemaname = 'noetl'")
    kept = [file.read_text() for file in (stack.data / "run").glob("*.log")]
    for (table,) in tables:
        kept += (repr(list(row.values())) for row in stack.fetch(f"select * from noetl.{table}"))
    assert not [secret for secret in provider.secrets() if any(secret in text for text in kept)]

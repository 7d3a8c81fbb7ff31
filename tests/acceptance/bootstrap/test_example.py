"""`syspool up --bootstrap` with the shipped example, from an empty folder."""

import json
import shutil
from pathlib import Path

from tests.support.waiting import wait_until

EXAMPLES = Path(__file__).parents[3] / "examples"


def converged(up, since=None):
    """The status after a wake that is later than `since`."""
    with up.api() as api:

        def status():
            found = api.get("/api/bootstrap/status").json()
            return (
                found if found["state"] == "converged" and found["last_wake_at"] != since else None
            )

        return wait_until(status, "the deployment to converge", timeout=120)


def words_through_the_flow(shell):
    sent = shell.run(
        "flow", "send", "default", "text", "the fox", "--output", "tagged", "--workspace", "default"
    )
    assert sent.returncode == 0, sent.stderr
    return sent.stdout


def test_it_converges_and_only_a_new_flag_runs_an_initialiser_again(shell):
    for folder in ("bootstrap", "flows"):
        shutil.copytree(EXAMPLES / folder, shell.home / folder)
    file = shell.home / "bootstrap" / "bootstrap.yml"
    up = shell.up(shell.used_data(), "--bootstrap", "bootstrap/bootstrap.yml")
    status = converged(up)
    names = ["nats-topology", "processors", "template-seed", "default-workspace", "default-flow"]
    printed = json.loads(shell.run("bootstrap", "status", "--json").stdout)
    assert printed["initialisers"] == dict.fromkeys(names, "v1")
    assert "fox" in words_through_the_flow(shell)

    # A second run of either initialiser would bring these back.
    with up.api() as api:
        for workspace in ("__template__", "default"):
            gone = {"workspace": workspace, "type": "flow-blueprint", "keys": ["words"]}
            assert api.post("/api/config/delete", json=gone).json()["changed"] == 1
    holders = "select workspace from noetl.config where type = 'flow-blueprint'"

    up.process.terminate()
    up.process.wait()
    up = shell.up(shell.home / "data", "--bootstrap", file)
    status = converged(up, since=status["last_wake_at"])
    assert up.fetch(holders) == []
    assert "fox" in words_through_the_flow(shell)

    file.write_text(
        file.read_text().replace("template_seed\n    flag: v1", "template_seed\n    flag: v2")
    )
    status = converged(up, since=status["last_wake_at"])
    assert status["initialisers"] == dict.fromkeys(names, "v1") | {"template-seed": "v2"}
    assert [row[0] for row in up.fetch(holders)] == ["__template__"]

    audited = "select array_agg(node_name order by event_id) from noetl.event where event_type = $1"
    wait_until(lambda: up.fetchval(audited, "initialiser.completed") == [*names, "template-seed"])


def test_a_bad_file_is_refused_before_anything_starts(shell):
    shell.write("bad.yaml", "initialisers:\n  - {name: one, playbook: a/b, flag: 2}\n")
    for command in (["up", "--data", "data", "--port", 0], ["worker"]):
        refused = shell.run(*command, "--bootstrap", "bad.yaml")
        assert refused.returncode == 1
        assert refused.stderr.startswith("bad.yaml:2:38: error: put the flag in quotes")
    missing = shell.run("up", "--data", "data", "--port", 0, "--bootstrap", "absent.yaml")
    assert (missing.returncode, "absent.yaml: No such file" in missing.stderr) == (1, True)
    assert not (shell.home / "data").exists()

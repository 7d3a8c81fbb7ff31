"""`syspool dag`, with no server."""

import contextlib
import json
import os
import pty
import subprocess
from pathlib import Path

from tests.support.compositions import composition, gets, task
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply

EXAMPLE = Path(__file__).parents[3] / "examples" / "cluster.yaml"


def test_validate_passes_a_good_file_and_places_a_fault(shell):
    assert shell.run("dag", "validate", EXAMPLE).stdout == "CROSS_REF_OK\n"
    shell.write("bad.yaml", EXAMPLE.read_text().replace("  - id: rollback", "  - id: undo"))
    ended = shell.run("dag", "validate", "bad.yaml")
    assert (ended.returncode, ended.stdout) == (1, "")
    assert "bad.yaml:49:19: error: the formula `rollback` is not declared" in ended.stderr


def test_export_gives_the_format_that_is_asked_for(shell):
    graph = json.loads(shell.run("dag", "export", EXAMPLE, "--format", "json").stdout)
    edge = {"from": "control::api", "to": "storage::health-gate", "condition": "completed"}
    assert edge in graph["edges"]


def test_a_run_that_fails_still_answers_with_its_tasks(shell):
    shell.write("infra/etcd.yaml", one_step("infra/etcd", "{kind: noop, result: {members: 3}}"))
    formulas = {
        "a": [
            task("etcd", tool={"kind": "playbook", "path": "infra/etcd"}),
            task("api", "etcd", tool=gets("/api?members={{ etcd.members }}")),
            task("later", "api"),
        ],
        "b": [task("unrelated")],
    }
    shell.write("dag.yaml", composition(formulas))
    with RecordingSite() as site:
        site.routes["/api"] = Reply(status=500)
        payload = json.dumps({"site": site.url})
        flags = ("--payload", payload, "--allow-http", site.url, "--json")
        ended = shell.run("dag", "run", "dag.yaml", *flags)
    verdict = json.loads(ended.stdout)
    assert (ended.returncode, verdict["status"]) == (1, "FAILED")
    assert verdict["result"]["tasks"] == {
        "a::etcd": "completed",
        "a::api": "failed",
        "a::later": "skipped",
        "b::unrelated": "completed",
    }
    assert verdict["error"].startswith("a::api failed: ")
    assert [hit.target for hit in site.received] == ["/api?members=3"]
    assert "4 of 4 tasks: 2 completed, 1 failed, 1 skipped" in ended.stderr


def test_a_terminal_is_shown_the_tasks_under_way(shell):
    shell.write("dag.yaml", composition({"f": [task("[bold]slow", tool=gets("/slow"))]}))
    terminal, its_other_end = pty.openpty()
    with RecordingSite() as site, os.fdopen(terminal, "rb", buffering=0) as screen:
        release, payload = site.gate("/slow"), json.dumps({"site": site.url})
        arguments = ["dag", "run", "dag.yaml", "--payload", payload, "--allow-http", site.url]
        process = subprocess.Popen(
            [*shell.program, *arguments],
            env=shell.env | {"TERM": "xterm"},
            cwd=shell.home,
            stdout=subprocess.PIPE,
            stderr=its_other_end,
        )
        os.close(its_other_end)
        shown = b""
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while piece := screen.read(4096):
                shown += piece
                if b"running    f::[bold]slow" in shown:
                    release.set()
        printed, _ = process.communicate()
    assert json.loads(printed) == {"tasks": {"f::[bold]slow": "completed"}}
    assert b"completed  f::[bold]slow" in shown

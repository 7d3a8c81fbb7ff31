"""Compositions that really run, as under `dag run`: what tasks read, fan-out, time and gates."""

import json
import re
from pathlib import Path

import pytest

from syspool import _solo, compile_playbook
from syspool._run import local_policy
from tests.support.compositions import NOOP, after, composition, gets, gives, paging, task
from tests.support.dag_stores import orchestrator
from tests.support.recording_site import RecordingSite, Reply

MANUAL = Path(__file__).parents[3] / "docs" / "compositions.md"


@pytest.fixture
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture
def run(site, monkeypatch):
    monkeypatch.setattr(_solo, "load_orchestrator", orchestrator)

    async def run(source):
        compiled, payload = compile_playbook(source), json.dumps({"site": site.url}).encode()
        policy = local_policy([site.url], None)
        verdict = await _solo.execute(Path("dag.yaml"), compiled, payload, policy)
        return json.loads(verdict.result)["tasks"], verdict.error

    return run


def tells(**templates):
    """Posts what the templates give to the site, where `told` finds it."""
    values = {key: f"{{{{ {text} }}}}" for key, text in templates.items()}
    return {**gets("/told"), "method": "POST", "json": values}


def told(site):
    return {key: value for hit in site.hits("/told") for key, value in json.loads(hit.body).items()}


async def test_the_examples_in_the_manual_give_what_they_show(run, site):
    pages = [Reply(b'{"items": ["a", "b"], "next": 2}'), Reply(b'{"items": [], "next": null}')]
    site.routes = {"/nodes": Reply(b'{"ready": 3}'), "/hosts": lambda _: pages.pop(0)}
    for source in re.findall(r"^```yml\n(.*?)^```", MANUAL.read_text(), re.M | re.S):
        assert compile_playbook(source).warnings == ()
        shown = json.loads(source.rpartition("# result: ")[2])
        assert await run(source) == (shown["tasks"], None)
    assert [hit.target for hit in site.hits("/hosts")] == ["/hosts?after=0", "/hosts?after=2"]


async def test_tasks_read_what_is_upstream_of_them(run, site):
    site.routes["/nodes"] = Reply(b'{"ready": 3, "id": 9007199254740993}')
    pipeline = [
        {"name": "ask", **gets("/nodes")},
        {"name": "double", **gives("{{ ask.ready * 2 }}")},
    ]
    near = tells(
        response="[nodes.data.ready, nodes.ready, nodes.status_code, nodes.id]",
        pipeline="[both, both.ask.ready, both.results.double]",
        squares="squares",
        failure="broken.error",
        skipped="never is defined",
        itself="task",
    )
    far = tells(
        named="tasks['up-1::both']",
        computed="tasks['up-1::' ~ 'nodes'].ready",
        all="tasks | list",
    )
    squares = {"in": "{{ range(nodes.ready) | list }}", "iterator": "n"}
    up = [
        task("nodes", tool=gets("/nodes")),
        task("both", tool=pipeline),
        task("squares", "nodes", tool=gives("{{ n * n }}"), loop=squares),
        task("broken", tool={"kind": "python", "code": "raise ValueError('no')"}),
        task("never", "broken"),
        task("near", "both", "squares", {"task": "never", "condition": "always"}, tool=near),
    ]
    formulas = {"up-1": up, "apart": [task("t")], "down": [task("far", tool=far)]}
    statuses, error = await run(composition(formulas, {"down": after("up-1", "failed")}))
    assert error.startswith("up-1::broken failed: ") and statuses["down::far"] == "completed"
    seen = told(site)
    assert seen.pop("failure").endswith("ValueError: no")
    assert seen == {
        "response": [3, 3, 200, 9007199254740993],
        "pipeline": [6, 3, 6],
        "squares": {"results": [0, 1, 4], "stats": {"total": 3, "success": 3, "failed": 0}},
        "skipped": False,
        "itself": {"name": "up-1::near", "run_id": "0", "attempt": 1},
        "named": 6,
        "computed": 3,
        "all": [f"up-1::{name}" for name in ("nodes", "both", "squares", "broken", "near")],
    }


async def test_a_cursor_is_called_until_it_gives_nothing(run, site):
    assert await run(paging(pages=3, page_size=4)) == (
        {"pages::each": "completed", "pages::count": "completed"},
        None,
    )
    assert sorted(hit.target for hit in site.hits("/item")) == sorted(
        f"/item?n={n}" for n in range(12)
    )
    assert [hit.target for hit in site.hits("/count")] == ["/count?n=12"]


async def test_each_try_has_its_own_time_out(run, site):
    site.gate("/stuck")
    again = {"retries": 1, "retry_delay_seconds": 0}
    tasks = [
        task("stuck", tool=gets("/stuck"), timeout_seconds=0.1, **again),
        task(
            "asleep", tool={"kind": "python", "code": "import time; time.sleep(99)"}, timeout="50ms"
        ),
        task("second", tool=gives("{{ 1 // (task.attempt - 1) }}"), **again),
        task("why", {"task": "stuck", "condition": "failed"}, tool=tells(why="stuck.error")),
    ]
    statuses, _ = await run(composition({"f": tasks}))
    assert list(statuses.values()) == ["failed", "failed", "completed", "completed"]
    assert "TIMEOUT" in told(site)["why"]


async def test_a_gate_outlasts_errors_and_answers_that_expect_cannot_read(run, site):
    replies = [Reply(status=503), Reply(b"{}"), Reply(b'{"ready": 2}'), Reply(b'{"ready": 3}')]
    site.routes["/nodes"] = lambda _: replies.pop(0)
    gate = {"tool": gets("/nodes"), "expect": "output.data.ready >= 3", "interval_seconds": 0.01}
    formulas = {"a": [task("t")], "b": [task("t", tool=gets("/start"))]}
    _, error = await run(composition(formulas, {"b": after("a", health_gate=gate)}))
    assert error is None
    assert [hit.target for hit in site.received] == ["/nodes"] * 4 + ["/start"]


async def test_a_gate_that_the_policy_denies_fails_at_once(run):
    with RecordingSite() as unlisted:
        gate = {"tool": {"kind": "http", "url": unlisted.url}, "timeout_seconds": 3600}
        formulas = {"a": [task("t")], "b": [task("t", tool=NOOP)]}
        statuses, error = await run(composition(formulas, {"b": after("a", health_gate=gate)}))
    assert list(statuses.values()) == ["completed", "failed", "skipped"]
    assert error.startswith("b::health-gate failed: DENIED") and unlisted.received == []

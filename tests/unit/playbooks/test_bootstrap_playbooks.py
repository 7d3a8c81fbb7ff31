"""The decisions of a wake and of `default_flow_start`, on scripted effects."""

from functools import cache
from pathlib import Path

import pytest

from syspool import compile_playbook
from syspool.testing import Failure, Response, Script, run_playbook

FOLDER = Path(__file__).parents[3] / "playbooks" / "system" / "bootstrap"


@cache
def shipped(name):
    playbook = compile_playbook((FOLDER / f"{name}.yaml").read_bytes())
    assert playbook.warnings == ()
    return playbook


def wake(names, flags=None, script=None):
    """Every flag in the file is v2, and the initialiser `early` opts out of the gate."""
    script = script or Script()
    survey = {"flags": flags or {}, "metadata": {"init/early": {"wait_for_services": False}}}
    script.http("POST", "*/survey", Response(200, survey))
    script.http("POST", "*/record", Response(200, {"news": True}))
    script.http("POST", "*").nats("js_stream_info").playbook("*")
    initialisers = [
        {
            "name": n,
            "playbook": f"init/{n}",
            "flag": "v2",
            "params": {"p": "{{ 1 }}"},
            "timeout": 60,
        }
        for n in names
    ]
    payload = {"wake_id": "7", "initialisers": initialisers}
    return run_playbook(shipped("reconcile"), payload, script=script)


def ran(run):
    return [
        effect.name.removeprefix("init/") for effect in run.effects if effect.tool == "playbook"
    ]


def recorded(run):
    return {e.json["name"]: e.json["error"] for e in run.effects if e.name.endswith("/record")}


def test_the_order_is_pre_gate_then_gate_then_those_whose_flag_differs():
    run = wake(["new", "done", "early", "bumped"], {"done": "v2", "early": "v2", "bumped": "v1"})
    steps = [e.name.rpartition("/")[2] for e in run.effects if not e.name.endswith("/record")]
    assert steps == ["survey", "early", "get", "list", "js_stream_info", "new", "bumped"]
    assert [effect.json for effect in run.effects if effect.tool == "playbook"] == [
        {"p": "{{ 1 }}", "old_flag": old, "new_flag": "v2"} for old in ("v2", None, "v1")
    ]
    assert run.result == {"state": "converged", "error": None, "sleep_seconds": 300}
    assert run.logs[-1] == "bumped (v1 -> v2) ran"


def test_a_failure_or_a_hang_blocks_no_other():
    script = Script().playbook("init/early", Failure("PLAYBOOK_FAILED", "no"))
    script.playbook("init/hangs", Failure("NEVER", after=10**6))
    run = wake(["early", "hangs", "fine"], script=script)
    assert recorded(run) == {"early": "no", "hangs": "no reply in 60 s", "fine": None}
    assert run.result == {"state": "converging", "error": None, "sleep_seconds": 15}


@pytest.mark.parametrize(
    "script",
    [
        lambda: Script().http("POST", "*/config/get", Failure("HTTP_503", "away")),
        lambda: Script().http("POST", "*/flows/list", Failure("HTTP_503", "away")),
        lambda: Script().nats("js_stream_info", Failure("DISCONNECTED", "away")),
    ],
    ids=["config", "flows", "broker"],
)
def test_a_shut_gate_holds_back_only_those_that_wait_for_it(script):
    run = wake(["late", "early"], script=script())
    assert ran(run) == ["early"]
    assert run.result == {"state": "waiting-for-services", "error": "away", "sleep_seconds": 5}


def test_nothing_runs_if_the_flags_cannot_be_read():
    run = wake(["late", "early"], script=Script().http("POST", "*/survey", Response(503)))
    assert (ran(run), run.result["sleep_seconds"]) == ([], 5)


def test_a_wake_that_was_taken_over_goes_no_further():
    run = wake(["first", "second"], script=Script().http("POST", "*/record", Response(409)))
    assert (ran(run), run.status) == (["first"], "FAILED")


def test_a_short_outage_does_not_cost_a_finished_run():
    replies = [Response(503), Response(503), Response(200, {"news": False})]
    run = wake(["one"], script=Script().http("POST", "*/record", *replies))
    assert (ran(run), run.result["state"], run.logs) == (["one"], "converged", [])


@pytest.mark.parametrize(
    ("listed", "start", "outcome"),
    [
        (None, {"status": "COMPLETED", "error": None}, {"started": True}),
        ("running", None, {"started": False}),
        ("starting", None, "the flow is still starting"),
        ("stopping", None, "the flow is still stopping"),
        (None, {"status": "RUNNING", "error": None}, "the flow is still starting"),
        (None, {"status": "FAILED", "error": "no blueprint 'b'"}, "no blueprint 'b'"),
    ],
)
def test_the_default_flow_is_done_only_when_it_runs(listed, start, outcome):
    flows = [{"status": listed}] if listed else []
    script = Script().http("POST", "*/flows/list", Response(200, {"flows": flows}))
    if start:
        script.http("POST", "*/flows/start", Response(200, start))
    run = run_playbook(shipped("default_flow_start"), {"blueprint": "b"}, script=script)
    assert outcome in run.error if isinstance(outcome, str) else run.result == outcome

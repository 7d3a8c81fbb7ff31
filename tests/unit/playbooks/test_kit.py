"""The public Python API, and `syspool.testing` itself."""

from datetime import datetime

import pytest

import syspool
from syspool import testing
from syspool.testing import Response, Script, UnscriptedEffect
from tests.support.playbooks import result_of, run, template_step

CALL = "workflow: [{step: a, tool: {kind: http, url: '/x?a=[1]', timeout: 5}}]"


def test_the_public_names():
    assert syspool.__all__ == [
        "CompileError",
        "CompiledPlaybook",
        "Diagnostic",
        "SyspoolError",
        "compile_playbook",
    ]
    assert testing.__all__ == [
        "Effect",
        "Failure",
        "Response",
        "Run",
        "Script",
        "UnscriptedEffect",
        "run_playbook",
    ]
    assert issubclass(syspool.CompileError, syspool.SyspoolError)


def test_an_effect_with_no_reply_fails_the_test_and_is_named():
    with pytest.raises(UnscriptedEffect, match=r"http GET /x\?a=\[1\]"):
        run(CALL, script=Script().http("POST", "*").http("GET", "/x?a=1"))


def test_a_reply_later_than_the_timeout_is_a_timeout():
    ended = run(CALL, script=Script().http("GET", "/x?a=[1]", Response(after=60)))
    assert ("TIMEOUT" in ended.error, ended.elapsed) == (True, 5)


def test_a_request_that_the_host_would_refuse_is_refused():
    body = (
        "workflow: [{step: a, tool: {kind: nats, operation: js_publish, subject: '{{ missing }}'}}]"
    )
    assert "subject" in run(body, script=Script().nats("*")).error


def test_the_clock_starts_where_it_is_told_to():
    assert (
        result_of(template_step("{{ now() }}"), now=datetime(2001, 2, 3))
        == "2001-02-03T00:00:00+00:00"
    )

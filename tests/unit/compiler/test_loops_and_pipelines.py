"""Loops in each mode, and pipelines with each action of a rule."""

import pytest

from syspool.testing import Failure, Response, Script
from tests.support.playbooks import result_of, run


def fetching(spec):
    return f"""
        workflow:
          - step: each
            loop: {{in: "{{{{ delays }}}}", iterator: delay, spec: {spec}}}
            tool:
              - {{name: get, kind: http, url: "/{{{{ delay }}}}"}}
              - {{kind: noop, result: "{{{{ get.data }}}}"}}
    """


def echo_after_delay(effect):
    seconds = int(effect.request["url"][1:])
    return Response(200 if seconds else 500, seconds, after=seconds)


@pytest.mark.parametrize(
    ("spec", "starts", "elapsed"),
    [
        ("{}", [0, 3, 4, 6], 7),
        ("{mode: parallel}", [0, 0, 0, 0], 3),
        ("{mode: parallel, max_in_flight: 2}", [0, 0, 1, 3], 4),
        ("{mode: parallel, max_in_flight: '{{ 1 + 2 }}'}", [0, 0, 0, 1], 3),
    ],
)
def test_items_overlap_up_to_max_in_flight_and_results_keep_their_order(spec, starts, elapsed):
    script = Script().http("GET", "*", echo_after_delay)
    ended = run(fetching(spec), {"delays": [3, 1, 2, 1]}, script=script)
    assert ended.result == {
        "results": [3, 1, 2, 1],
        "stats": {"total": 4, "success": 4, "failed": 0},
    }
    assert ([effect.at for effect in ended.effects], ended.elapsed) == (starts, elapsed)


def test_sixteen_items_are_in_flight_by_default():
    script = Script().http("GET", "*", echo_after_delay)
    ended = run(fetching("{mode: parallel}"), {"delays": [1] * 17}, script=script)
    assert [effect.at for effect in ended.effects] == [0] * 16 + [1]


def test_an_unhandled_item_error_starts_no_more_items_and_fails_the_run():
    script = Script().http("GET", "*", echo_after_delay)
    ended = run(
        fetching("{mode: parallel, max_in_flight: 2}"), {"delays": [5, 0, 1]}, script=script
    )
    assert ended.error.startswith("step `each`, line 8: HTTP_500")
    assert (len(ended.effects), ended.elapsed) == (2, 5)


FACTS = """
    workflow:
      - step: each
        loop: {in: "{{ things }}", iterator: it}
        tool:
          kind: noop
          result: "{{ [iter.it, iter._index, loop_index, loop.index, iter._first, iter._last, iter._total] }}"
        next: [{step: after, when: "event.name == 'loop.done'"}]
      - {step: after, tool: {kind: noop, result: "{{ each.results }}"}}
"""


def test_what_an_item_knows_and_what_can_be_looped_over():
    assert result_of(FACTS, {"things": []}) == []
    assert result_of(FACTS, {"things": {"a": 1, "b": 2}}) == [
        [{"key": "a", "value": 1}, 0, 0, 0, True, False, 2],
        [{"key": "b", "value": 2}, 1, 1, 1, False, True, 2],
    ]
    for wrong in (None, "text", 3):
        assert "line 6: TypeError: a loop needs a list" in run(FACTS, {"things": wrong}).error


@pytest.mark.parametrize(
    ("pick", "page"),
    [
        ("", lambda rows: rows),
        ("", lambda rows: {"rows": rows, "count": len(rows)}),
        (", items: '{{ output.data.a.b }}'", lambda rows: {"a": {"b": rows}}),
    ],
)
def test_a_cursor_is_called_until_it_returns_nothing(pick, page):
    body = f"""
        workflow:
          - step: drain
            loop:
              cursor: {{kind: http, url: "/after/{{{{ ctx.last | default(0) }}}}"{pick}}}
              iterator: row
              spec: {{mode: cursor}}
            tool: {{kind: noop, result: "{{{{ row * 10 }}}}", set: {{ctx.last: "{{{{ row }}}}"}}}}
    """
    script = Script().http("GET", "*", *(Response(200, page(rows)) for rows in ([1, 2], [3], [])))
    ended = run(body, script=script)
    assert ended.result["results"] == [10, 20, 30]
    assert [effect.request["url"] for effect in ended.effects] == [
        "/after/0",
        "/after/2",
        "/after/3",
    ]


def test_a_cursor_over_a_nats_consumer():
    body = """
        workflow:
          - step: drain
            loop: {cursor: {kind: nats, operation: js_consume, stream: S, consumer: c}, iterator: m}
            tool: {kind: noop, result: "{{ m.data }}"}
    """
    script = Script().nats("js_consume", ["a", "b"], ["c"], [])
    assert result_of(body, script=script)["results"] == ["a", "b", "c"]
    assert "GONE" in run(body, script=Script().nats("js_consume", ["a"], Failure("GONE"))).error


def test_a_tools_iterator_binds_its_own_name_and_item():
    body = """
        workflow:
          - step: a
            tool: {kind: python, iterator: {items: [1, 2], item: n}, input: {m: "{{ item }}"}, code: "result = n + m"}
    """
    assert result_of(body)["results"] == [2, 4]


def retrying(then):
    return f"""
        workflow:
          - step: call
            tool:
              kind: http
              url: "/try/{{{{ _attempt }}}}"
              spec:
                policy:
                  rules:
                    - when: "{{{{ output.status == 'error' and output.error.retryable }}}}"
                      then: {{do: retry, {then}}}
    """


@pytest.mark.parametrize(
    ("then", "times"),
    [
        ("", [0, 1, 2]),
        ("attempts: 4, delay: 2", [0, 2, 4, 6]),
        ("attempts: 4, delay: 2, backoff: linear", [0, 2, 6, 12]),
        ("attempts: '{{ 2 + 2 }}', delay: 0.5, backoff: exponential", [0, 0.5, 1.5, 3.5]),
        ("delay: 5, backoff: none", [0, 0, 0]),
    ],
)
def test_retry_waits_by_its_backoff_and_fails_when_it_runs_out(then, times):
    ended = run(retrying(then), script=Script().http("GET", "*", Response(503)))
    assert [effect.at for effect in ended.effects] == times
    assert ended.effects[-1].request["url"] == f"/try/{len(times)}"
    assert ended.error.endswith(f"(after {len(times)} attempts)")


def test_retry_stops_at_a_success_or_at_an_error_that_no_rule_matches():
    script = Script().http("GET", "*", Failure("CONNECTION", retryable=True), Response(200, "ok"))
    assert result_of(retrying(""), script=script)["data"] == "ok"
    assert len(run(retrying(""), script=Script().http("GET", "*", Response(404))).effects) == 1


def test_jump_pages_and_break_ends_only_the_current_item():
    body = """
        workflow:
          - step: each
            loop: {in: [2, 0, 3], iterator: pages}
            tool:
              - begin:
                  kind: noop
                  result: nothing to do
                  spec: {policy: {rules: [{when: pages == 0, then: {do: break}}]}}
              - {name: fetch, kind: noop, result: "{{ iter.got | default([]) + [_task] }}"}
              - kind: noop
                result: "{{ _prev | length }}"
                spec:
                  policy:
                    rules:
                      - when: output.data < pages
                        then: {do: jump, to: previous, set: {iter.got: "{{ results.fetch }}"}}
                      - else: {do: continue}
    """
    assert result_of(body)["results"] == [2, "nothing to do", 3]


def test_continue_handles_an_error_and_the_loop_counts_it():
    body = """
        workflow:
          - step: each
            loop: {in: [1, 0], iterator: n}
            tool:
              kind: python
              code: result = 1 // n
              spec:
                policy:
                  rules:
                    - when: output.status == 'error'
                      then: {set: {ctx.error: "{{ output.error }}", ctx.try: "{{ output.meta.attempt }}"}}
            next: end
          - {step: end, tool: {kind: noop, result: "{{ [each, ctx] }}"}}
    """
    error = {"kind": "python", "code": "ZeroDivisionError", "retryable": False}
    assert result_of(body) == [
        {"results": [1, None], "stats": {"total": 2, "success": 1, "failed": 1}},
        {"error": {**error, "message": "integer division or modulo by zero"}, "try": 1},
    ]


def test_fail_can_refuse_a_success():
    body = """
        workflow:
          - step: a
            tool:
              - kind: noop
                spec: {policy: {rules: [{when: "output.status == 'ok'", then: {do: fail}}]}}
              - {kind: http, url: /never}
    """
    assert run(body).error == "step `a`, line 8: FAILED_BY_RULE: a rule failed the step"


def test_a_pipelines_value_is_its_last_tasks_and_every_task_can_be_reached():
    body = """
        workflow:
          - step: p
            tool: [{name: one, kind: noop, result: {f: 1}}, {kind: noop, result: {g: 2}}]
            next: end
          - step: end
            tool: {kind: noop, result: "{{ [p, p.g, p.one.f, p.results.one.data.f, p.task_1, p.results] }}"}
    """
    assert result_of(body) == [{"g": 2}, 2, 1, 1, {"g": 2}, {"one": {"f": 1}, "task_1": {"g": 2}}]


def test_a_steps_timeout_bounds_its_calls_and_its_retries():
    body = retrying("attempts: 99, delay: 2").replace(
        "- step: call", "- spec: {timeout: 5s}\n            step: call"
    )
    ended = run(body, script=Script().http("GET", "*", Response(503)))
    assert "TIMEOUT: the step passed its timeout of 5.0 s" in ended.error
    assert [effect.request["timeout"] for effect in ended.effects] == [5, 3, 1]
    assert ended.elapsed == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(("step", "tool"), [("timeout: 2s", ""), ("", "timeout_seconds: 2")])
def test_a_sleep_past_a_timeout_fails(step, tool):
    ended = run(f"""
        workflow:
          - step: nap
            spec: {{{step}}}
            tool: {{kind: python, libs: {{z: {{from: time, import: sleep}}}}, code: z(9), {tool}}}
    """)
    assert "TIMEOUT" in ended.error
    assert round(ended.elapsed) == 2


def test_a_steps_timeout_never_lengthens_a_calls_own():
    body = """
        workflow:
          - step: calls
            spec: {timeout: 5m}
            tool:
              - {kind: http, url: /a}
              - {kind: http, url: /a, timeout: 500ms}
              - {kind: http, url: /a, timeout: "{{ '5' }}"}
              - {kind: http, url: /a, spec: {timeout: {connect: 1, read: 2}}}
    """
    ended = run(body, script=Script().http("GET", "/a"))
    assert [effect.request["timeout"] for effect in ended.effects] == [30, 0.5, 5, 3]


def test_a_pipeline_may_call_one_workbook_entry_twice():
    body = """
        workbook: [{name: double, tool: {kind: noop, result: "{{ n * 2 }}"}}]
        workflow:
          - step: twice
            loop: {in: [1, 2], iterator: item}
            tool:
              - {kind: workbook, name: double, input: {n: "{{ item if _first else _total * 5 }}"}}
              - {kind: workbook, name: double, input: {n: "{{ double }}"}}
    """
    assert result_of(body)["results"] == [4, 40]

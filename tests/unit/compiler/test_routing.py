"""Which steps run, in what order, and what their templates see."""

import pytest

from syspool.testing import Response, Script
from tests.support.playbooks import result_of, run


def steps_of(body, payload=None, **options):
    ended = run(body, payload, **options)
    assert ended.status == "COMPLETED", ended.error
    return ended.steps


def slow_site():
    """`/3` answers after 3 s."""
    return Script().http("GET", "*", lambda effect: Response(after=int(effect.request["url"][1:])))


@pytest.mark.parametrize(
    ("top", "first"),
    [
        ("workflow: [{step: a}, {step: b}]", "a"),
        ("workflow: [{step: a}, {step: start}]", "start"),
        ("executor: {spec: {entry_step: a}}\nworkflow: [{step: start}, {step: a}]", "a"),
    ],
)
def test_the_entry_is_entry_step_then_start_then_the_first(top, first):
    assert steps_of(top) == [first]


@pytest.mark.parametrize(
    ("next_", "expected"),
    [
        ("next: {arcs: [{step: a, when: '{{ n > 5 }}'}, {step: b}, {step: c}]}", ["b"]),
        (
            "next: {spec: {mode: inclusive}, arcs: [{step: a, when: n > 5}, {step: b}, {step: c}]}",
            ["b", "c"],
        ),
        ("next: [{step: a, when: n == 1}, {step: b}]", ["a"]),
        ("next: [{step: a}, {step: b}], spec: {next_mode: inclusive}", ["a", "b"]),
        ("next: [{when: n == 1, then: [{step: b}, {step: c}]}, {step: a}]", ["b", "c"]),
        ("next: c", ["c"]),
        ("next: [a, c]", ["a", "c"]),
        ("next: [{step: a, when: false}, {step: b, when: '{{ \"false\" }}'}]", ["b"]),
        ("next: [{step: a, when: missing.field}]", []),
    ],
)
def test_each_form_of_next(next_, expected):
    body = f"workflow: [{{step: start, {next_}}}, {{step: a}}, {{step: b}}, {{step: c}}]"
    assert steps_of(body, {"n": 1}) == ["start", *expected]


def test_a_condition_that_cannot_be_evaluated_fails_the_run():
    ended = run("workflow: [{step: a, next: [{step: a, when: '1 / 0'}]}]")
    assert ended.error == "step `a`, line 4: ZeroDivisionError: division by zero"


DIAMOND = """
    workflow:
      - {step: start, set: {ctx.rounds: "{{ ctx.rounds | default(0) + 1 }}"}, next: [left, right, fork]}
      - {step: left, tool: {kind: http, url: "/{{ left_takes }}"}, next: deeper}
      - {step: deeper, next: join}
      - {step: right, tool: {kind: http, url: /2}, next: join}
      - {step: fork, next: [{step: never, when: false}]}
      - {step: never, next: join}
      - {step: join, next: [{step: start, when: ctx.rounds < 3}]}
"""


@pytest.mark.parametrize("left_takes", [1, 2, 3])
def test_a_join_runs_once_a_round_after_every_branch_that_was_taken(left_takes):
    ended = run(DIAMOND, {"left_takes": left_takes}, script=slow_site())
    rounds = " ".join(ended.steps).removesuffix(" join").split(" join ")
    assert [sorted(each.split()) for each in rounds] == [
        ["deeper", "fork", "left", "right", "start"]
    ] * 3
    assert ended.elapsed == 3 * max(left_takes, 2)


def test_a_join_does_not_wait_for_a_branch_that_cannot_reach_it():
    body = """
        workflow:
          - {step: start, next: [a, b, elsewhere]}
          - {step: a, next: join}
          - {step: b, next: join}
          - {step: join}
          - {step: elsewhere, tool: {kind: http, url: /9}}
    """
    assert steps_of(body, script=slow_site())[-2:] == ["join", "elsewhere"]


@pytest.mark.parametrize(
    "guard",
    [
        "when: '{{ go }}'",
        "spec: {policy: {admit: {rules: [{when: go, then: {allow: true}}, {else: {then: {allow: false}}}]}}}",
        "spec: {policy: {admit: {rules: [{when: not go, then: {allow: false}}]}}}",
    ],
)
@pytest.mark.parametrize("go", [True, False])
def test_a_step_that_is_not_admitted_skips_its_tool_and_set_but_follows_its_arcs(guard, go):
    body = f"""
        workflow:
          - {{step: a, {guard}, set: {{ctx.ran: true}}, next: b}}
          - {{step: b, tool: {{kind: noop, result: "{{{{ [a is defined, ctx.ran] }}}}"}}}}
    """
    assert result_of(body, {"go": go}) == [go, go or None]


def test_the_payload_replaces_defaults_at_the_top_level_and_is_never_rendered():
    body = """
        workload:
          url: "{{ workload.host }}/{{ path }}"
          host: "http://{{ workload.db.name }}"
          db: {name: main, port: 1, label: "{{ workload.db.name }}!"}
          path: x
        workflow: [{step: a, tool: {kind: noop, result: "{{ [url, workload.db] }}"}}]
    """
    assert result_of(body) == ["http://main/x", {"name": "main", "port": 1, "label": "main!"}]
    given = {"db": {"name": "other"}, "path": "{{ 1 }}"}
    assert result_of(body, given) == ["http://other/{{ 1 }}", {"name": "other"}]


def test_the_three_scopes_last_as_long_as_they_should():
    body = """
        workload: {a: 1, b: 2, config: {keep: 1}}
        workflow:
          - step: first
            loop: {in: [10, 20], iterator: n}
            tool:
              - kind: noop
                result: "{{ [iter.seen, step.total] }}"
                set: {iter.seen: "{{ n }}", step.total: "{{ step.total | default(0) + n }}"}
            set: {ctx.a: "{{ ctx.b }}", b: "{{ ctx.a }}", ctx.config.new: "{{ step.total }}"}
            vars: {old: "{{ result.stats.total }}"}
            next: {arcs: [{step: second, set: {ctx.via: arc}}]}
          - step: second
            tool:
              kind: noop
              result: "{{ [first.results, ctx, workload.a, a, vars.old, step.total, iter.seen] }}"
    """
    ctx = {"a": 2, "b": 1, "config": {"keep": 1, "new": 30}, "via": "arc"}
    assert result_of(body) == [[[None, None], [None, 10]], ctx, 1, 2, 2, None, None]


def test_a_bare_name_is_looked_for_in_order():
    body = """
        workload: {a: workload, b: workload, c: workload, d: workload, e: workload, f: workload}
        workflow:
          - {step: e, tool: {kind: noop, result: step}, set: {a: ctx, b: ctx, c: ctx, d: ctx}, next: d}
          - step: d
            loop: {in: [loop], iterator: a}
            input: {a: input, b: input, c: input}
            tool:
              - {name: b, kind: noop, result: task}
              - {kind: noop, result: "{{ [a, b, c, d, e, f] }}"}
    """
    assert result_of(body)["results"] == [["loop", "task", "input", "ctx", "step", "workload"]]


def test_arguments_then_step_input_then_tool_input():
    body = """
        workflow:
          - {step: a, next: [{step: b, args: {x: arc, y: arc, z: arc}}]}
          - step: b
            args: {y: step, z: step}
            tool: {kind: python, input: {z: "tool after {{ z }}"}, code: "result = [x, y, z]"}
    """
    assert result_of(body) == ["arc", "step", "tool after step"]


def test_a_result_answers_to_aliases_that_are_not_in_its_value():
    body = """
        workflow:
          - {step: plain, tool: {kind: noop, result: {f: 1, status: error}}, next: real}
          - {step: real, tool: {kind: noop, result: {data: {f: 2}, f: 3}}, next: web}
          - {step: web, tool: {kind: http, url: /x}, next: end}
          - step: end
            tool:
              kind: noop
              result:
                - "{{ [plain.f, plain.data.f, plain.output.f, plain.result.f, plain.data] }}"
                - "{{ [real.f, real.data.f, real.output.f] }}"
                - "{{ [web.f, web.data.f, web.output.f, web.body.f, web.data.data.f, web.status_code] }}"
                - "{{ web }}"
    """
    script = Script().http("GET", "/x", Response(201, {"f": 4}, {"ETag": "e"}))
    assert result_of(body, script=script) == [
        [1, 1, 1, 1, {"f": 1, "status": "error"}],
        [3, 2, 3],
        [4, 4, 4, 4, 4, 201],
        {"status_code": 201, "headers": {"etag": "e"}, "data": {"f": 4}, "body": {"f": 4}},
    ]


def test_a_payload_cannot_forge_the_job():
    body = 'workflow: [{step: a, tool: {kind: noop, result: "{{ [execution_id, job.uuid, job.resident] }}"}}]'
    forged = {"execution_id": "1", "job": {"resident": True}}
    assert result_of(body, forged, job={"execution_id": "77"}) == ["77", "77", False]


HANDLED = """
    workflow:
      - step: call
        tool: {kind: http, url: /x}
        set: {ctx.next: "{{ output.data.n + 1 }}"}
        next:
          arcs:
            - {step: plain}
            - {step: recover, when: "{{ event.name == 'step.failed' and output.http.status == 404 }}"}
      - {step: plain}
      - {step: recover, tool: {kind: noop, result: "{{ call.status_code }}"}}
"""


def test_after_an_error_only_arcs_that_read_event_or_output_are_tried():
    def answering(*reply):
        return run(HANDLED, script=Script().http("GET", "/x", Response(*reply)))

    assert answering(200, {"n": 1}).steps == ["call", "plain"]
    assert answering(404).result == 404
    unhandled = answering(500)
    assert (unhandled.status, unhandled.steps) == ("FAILED", ["call"])
    assert unhandled.error.startswith("step `call`, line 6: HTTP_500")


def test_a_join_waits_for_a_branch_that_goes_round_a_cycle_before_it():
    body = """
        workflow:
          - {step: start, next: [fast, poll]}
          - {step: fast, next: join}
          - step: poll
            set: {polls: "{{ (ctx.polls or 0) + 1 }}"}
            next: [{step: wait, when: ctx.polls < 2}, {step: join}]
          - {step: wait, tool: {kind: http, url: /1}, next: poll}
          - {step: join}
    """
    assert steps_of(body, script=slow_site())[2:] == ["poll", "wait", "poll", "join"]


def test_joins_that_could_each_lead_back_before_the_other_still_run():
    body = """
        workflow:
          - {step: start, next: [a, b]}
          - {step: a, next: [one, two]}
          - {step: b, next: [one, two]}
          - {step: one, next: [{step: a, when: false}]}
          - {step: two, next: [{step: a, when: false}]}
    """
    assert steps_of(body) == ["start", "a", "b", "one", "two"]


def test_an_arc_that_trips_over_a_missing_result_does_not_hide_the_error():
    body = """
        workflow:
          - step: call
            tool: {kind: python, code: "raise ValueError('the cause')"}
            next:
              - {step: more, when: output.count > 0}
              - {step: recover, when: recovers and output.status == 'error'}
          - {step: more}
          - {step: recover}
    """
    assert steps_of(body, {"recovers": True}) == ["call", "recover"]
    assert "ValueError: the cause" in run(body, {"recovers": False}).error


def test_an_alias_is_tried_when_a_real_key_of_its_name_leads_nowhere():
    body = """
        workflow:
          - {step: s, tool: {kind: noop, result: {data: {a: 1}, a: 2, b: 3}}, next: h}
          - {step: h, tool: {kind: http, url: /0}, next: show}
          - step: show
            tool: {kind: noop, result: "{{ [s.data.a, s.data.b, h.data.status_code] }}"}
    """
    assert result_of(body, script=slow_site()) == [1, 3, 200]


def test_defaults_read_their_neighbours_whatever_cycle_others_make():
    body = """
        workload:
          db: {host: "{{ name }}.local", url: "pg://{{ workload.db.host }}", port: 1}
          name: "{{ 'shop' }}"
          p: "{{ q }}"
          q: "{{ p }}"
        workflow: [{step: a, tool: {kind: noop, result: "{{ db.values() }} {{ p }}"}}]
    """
    assert result_of(body, {"q": 5}) == "dict_values(['shop.local', 'pg://shop.local', 1]) 5"


def test_a_workload_key_does_not_hide_what_was_set_in_a_scope_of_its_name():
    body = """
        workload: {step: 3}
        workflow:
          - {step: a, set: {step.k: 1}, next: [{step: b, when: step.k + step == 4}]}
          - {step: b}
    """
    assert steps_of(body) == ["a", "b"]

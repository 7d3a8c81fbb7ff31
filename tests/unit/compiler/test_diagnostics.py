"""What is wrong with a playbook is said at its line and column, all in one pass."""

import pytest

from tests.support.playbooks import compiled, errors_of, python_step, source_of, template_step


def assert_points_at(diagnostic, body, fragment):
    line = source_of(body).splitlines()[diagnostic.line - 1]
    assert diagnostic.source_line == line
    assert line[diagnostic.column - 1 :].startswith(fragment), diagnostic.render()


def test_every_fault_is_reported_in_one_pass_with_its_place_and_a_hint():
    body = """
        workflow:
          - step: start
            tool: {kind: htp}
            nxt: publish
          - step: publish
            tool:
              kind: python
              input: {n: "{{ 1 | lenght }}"}
              code: |
                x = 1
                y = open("f")
            next: {arcs: [{step: pubish, when: "{{ 1 + }}"}]}
    """
    assert [(e.line, e.column, e.message, e.hint) for e in errors_of(body)][:5] == [
        (6, 18, "no tool kind `htp`", "did you mean `http`?"),
        (7, 5, "a step has no field `nxt`", "did you mean `next`?"),
        (11, 26, "no filter `lenght`", "did you mean `length`?"),
        (14, 13, "the built-in `open` is not supported", errors_of(body)[3].hint),
        (15, 26, "no step `pubish`; did you mean `publish`?", None),
    ]
    assert errors_of(body)[5].message.startswith("invalid template")
    assert errors_of(body)[1].render().splitlines() == [
        "test.yaml:7:5: error: a step has no field `nxt`",
        " 7 |     nxt: publish",
        "   |     ^",
        "  hint: did you mean `next`?",
    ]


def one_step(fields):
    return f"workflow: [{{step: a, {fields}}}]"


def rule(then):
    return one_step(
        f"tool: {{kind: noop, spec: {{policy: {{rules: [{{when: x, then: {{{then}}}}}]}}}}}}"
    )


@pytest.mark.parametrize(
    ("body", "fragment", "says"),
    [
        ("workflow: []", "[]", "at least one step"),
        ("workflow: {step: a}", "{step", "must be a list"),
        ("workflow: [oops]", "oops", "must be a mapping"),
        ("workflow: [{step: a}, {step:  a}]", "a}]", "duplicate step"),
        ("workflow: [{desc: x}]", "{desc", "needs `step`"),
        ("workload: [1]\nworkflow: [{step: a}]", "[1]", "must be a mapping"),
        (one_step("tool: {kind: postgres}"), "postgres", "no database connections"),
        (one_step("tool: {kind: shell, cmds: []}"), "shell", "no processes"),
        (one_step("tool: {kind: http}"), "{kind", "needs `url`"),
        (one_step("tool: {kind: http, url: x, methd: GET}"), "methd", "no field `methd`"),
        (one_step("tool: {kind: http, url: x, method: FETCH}"), "FETCH", "cannot be"),
        (one_step("tool: {kind: http, url: x, auth: {source: adc}}"), "{source", "cloud"),
        (one_step("tool: {kind: nats, operation: object_put}"), "object_put", "cannot be"),
        (one_step("tool: {kind: nats, operation: kv_get, key: k}"), "{kind", "needs `bucket`"),
        (one_step("tool: {kind: subscription, source: kafka}"), "kafka", "only NATS"),
        (one_step("tool: {kind: python, code: '{{ x }}'}"), "'{{ x", "cannot be a template"),
        (
            one_step("tool: {kind: python, code: pass, libs: [requests]}"),
            "requests",
            "not available",
        ),
        (one_step("tool: {kind: workbook, name: nope}"), "name", "no workbook entry"),
        (
            one_step("tool: [{name: t, kind: noop}, {kind: noop, name: t}]"),
            "{kind",
            "duplicate task",
        ),
        (one_step("loop: {in: [1]}"), "{in", "needs `iterator`"),
        (one_step("loop: {in: items, iterator: i}"), "items", "must be a list"),
        (one_step("loop: {in: [], iterator: i, spec: {max_in_flight: 0}}"), "0", "1 or more"),
        (
            one_step("loop: {cursor: {kind: postgres, claim: x}, iterator: i}"),
            "postgres",
            "database",
        ),
        (one_step("set: {workload.x: 1}"), "workload.x", "read-only"),
        (one_step("next: '{{ where }}'"), "'{{", "cannot be a template"),
        (one_step("spec: {timeout: soon}"), "soon", "duration"),
        (rule("do: again"), "again", "cannot be"),
        (rule("do: jump, to: nowhere"), "nowhere", "no task"),
        (rule("do: jump, to: previous"), "previous", "no previous"),
        (rule("do: retry, attempts: many"), "many", "whole number"),
        (
            "workbook: [{name: w, tool: {kind: workbook, name: w}}]\n"
            + one_step("tool: {kind: workbook, name: w}"),
            "name",
            "calls itself",
        ),
        (
            "executor: {capabilities: [nats]}\n" + one_step("tool: {kind: http, url: x}"),
            "{kind",
            "not declared",
        ),
        (template_step("{{ x is evn }}"), "evn", "no test"),
        (template_step("{{ x | map('uper') }}"), "uper", "no filter"),
        (template_step("{{ x | map(name) }}"), "map", "as a literal"),
        (template_step("{{ x | round(1, 2, 3) }}"), "round", "too many"),
        (template_step("{{ x | random }}"), "random", "not supported"),
        (template_step("{{ x.spilt() }}"), "spilt", "no method"),
        (template_step("{{ lipsum() }}"), "lipsum", "no function"),
        (template_step("{{ keychain.k.token }}"), "keychain", "secrets never enter"),
        (template_step("{% include 'x' %}"), "include", "not supported"),
        (template_step("{{ 99999999999999999999 }}"), "999", "64 bits"),
        (template_step("{{ " + "(" * 500 + "1" + ")" * 500 + " }}"), '"{{', "deeply nested"),
    ],
)
def test_a_fault_in_the_playbook(body, fragment, says):
    (error,) = errors_of(body)
    assert says in error.message
    assert_points_at(error, body, fragment)


@pytest.mark.parametrize(
    ("code", "fragment", "says"),
    [
        ("x = 1\ny = = 2", "= 2", "invalid Python"),
        ("é = 1; break", "break", "outside loop"),
        ("import os", "import", "`os` is not available"),
        ("from urllib import request", "from", "not supported"),
        ("import math\nx = math.gamma(1)", "math.gamma", "`math.gamma` is not supported"),
        ("json.dumps(1, cls=None)", "json", "`cls` is not supported"),
        ("class A:\n    pass", "class", "`class` is not supported"),
        ("with x:\n    pass", "with", "`with` is not supported"),
        ("match 1:\n    case _: pass", "match", "`match` is not supported"),
        ("é = eval('1')", "eval", "`eval` is not supported"),
        ("x = 1j", "1j", "complex"),
        ("x = 18446744073709551616", "184", "64 bits"),
        ("x = (1.5).as_integer_ratio()", "(1.5)", "`as_integer_ratio` is not supported"),
        ("x = frozenset()", "frozenset", "not supported"),
        ("x = {}\nx.a = 1", "x.a", "assigning to an attribute"),
        ("import time\ntime = 1", "time = 1", "also imported"),
    ],
)
def test_python_that_is_not_supported(code, fragment, says):
    body = python_step(code)
    (error,) = errors_of(body)
    assert says in error.message
    assert_points_at(error, body, fragment)


def test_a_fault_in_a_block_of_text_is_found_on_its_own_line():
    body = """
        workflow:
          - step: a
            tool:
              kind: noop
              message: >-
                first {{ 1 }}
                second {{ 2 | uper }}
              result: |
                first
                {% for x in [] %}
                  {{ x | lowr }}
                {% endfor %}
    """
    assert [(e.line, e.column) for e in errors_of(body)] == [(10, 23), (14, 18)]


def test_warnings_name_unreachable_steps_and_what_nothing_defines():
    body = """
        workload: {limit: 1}
        workflow:
          - step: start
            set: {ctx.total: "{{ [workload.limt, ctx.totl, strat.x, env.HOME, optional | default(1)] }}"}
          - step: orphan
            tool:
              kind: python
              code: |
                result = "{{ limit }}" + limit
    """
    assert [(w.line, w.message) for w in compiled(body).warnings] == [
        (7, "nothing defines `workload.limt`"),
        (7, "nothing defines `ctx.totl`"),
        (7, "nothing defines `strat`"),
        (7, "nothing defines `env`"),
        (8, "the step `orphan` is unreachable"),
        (12, "templates in `code` are never rendered"),
        (12, "nothing defines `limit`"),
    ]
    assert compiled(body).warnings[2].hint == "did you mean `start`?"


def test_control_characters_in_a_name_do_not_reach_the_terminal():
    (error,) = errors_of('workflow: [{step: a, next: "\\e[2Jb\\nc"}]')
    assert "\x1b" not in error.render()
    assert len(error.render().splitlines()) == 3


def test_two_swapped_letters_in_a_short_word_get_a_hint():
    errors = errors_of("workflow: [{step: a, tool: {kind: http, ulr: /a}}]")
    assert errors[-1].hint == "did you mean `url`?"

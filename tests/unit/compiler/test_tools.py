"""What each tool asks of the host, and what a python step is given."""

import json
import uuid

import pytest

from syspool import compile_playbook
from syspool.testing import Failure, Response, Script, run_playbook
from tests.support.playbooks import compiled, errors_of, python_step, result_of, run

JSON_TYPE = ["Content-Type", "application/json"]


def effect_of(tool, payload=None):
    script = Script().http("*", "*").nats("*").subscription("*").playbook("*")
    ended = run(f"workflow: [{{step: a, tool: {{{tool}}}}}]", payload, script=script)
    assert ended.status == "COMPLETED", ended.error
    (effect,) = ended.effects
    return effect


@pytest.mark.parametrize(
    ("fields", "expected", "body"),
    [
        (
            "params: {a: 1, b: null, c: [x, true]}",
            {"query": [["a", "1"], ["c", "x"], ["c", "true"]]},
            b"",
        ),
        ("headers: {N: 7, Gone: '{{ missing }}'}", {"method": "GET", "headers": [["N", "7"]]}, b""),
        (
            "method: post, json: {a: '{{ 1 }}'}, body: no",
            {"method": "POST", "headers": [JSON_TYPE]},
            b'{"a":1}',
        ),
        ("json: text", {"headers": [JSON_TYPE]}, b'"text"'),
        ("form: {a: 1}, body: no", {"form": [["a", "1"]]}, b""),
        ("body: '{\"as\": is }', payload: no", {"headers": []}, b'{"as": is }'),
        ("payload: [1]", {"headers": [JSON_TYPE]}, b"[1]"),
        (
            "body: {a: b}, headers: {content-type: application/x-www-form-urlencoded}",
            {"form": [["a", "b"]]},
            b"",
        ),
        ("data: {a: 1}", {"query": [["a", "1"]]}, b""),
        ("method: PUT, data: {a: 1}", {"query": []}, b'{"a":1}'),
        ("method: PUT, data: {query: {q: 1}, body: {b: 2}}", {"query": [["q", "1"]]}, b'{"b":2}'),
        (
            "auth: '{{ \"TOKEN\" }}', verify: false",
            {"auth": {"credential": "TOKEN"}, "verify_ssl": False},
            b"",
        ),
        (
            "spec: {method: HEAD, timeout: {connect: 1, read: 2}}",
            {"method": "HEAD", "timeout": 3},
            b"",
        ),
    ],
)
def test_http_parameters(fields, expected, body):
    effect = effect_of(f"kind: http, endpoint: /x, {fields}")
    assert {name: effect.request[name] for name in expected} == expected
    assert effect.body == body


def test_an_http_rule_reads_the_response_as_data_and_as_data_data():
    body = """
        workflow:
          - step: a
            tool: {kind: http, url: /x}
            set: {seen: "{{ [output.data, output.data.data, output.response.n, output.n, output.http] }}"}
            next: b
          - {step: b, tool: {kind: noop, result: "{{ seen }}"}}
    """
    http = {"status": 200, "headers": {}}
    for reply, inner in (({"n": 1}, {"n": 1}), ({"n": 1, "data": 2}, 2)):
        script = Script().http("GET", "/x", Response(200, reply))
        assert result_of(body, script=script) == [reply, inner, 1, 1, http]


@pytest.mark.parametrize(
    ("sent", "read"), [(b"not json", "not json"), (b"\xff", "\ufffd"), (b"", "")]
)
def test_a_body_that_is_not_json_is_text(sent, read):
    script = Script().http("GET", "*", Response(200, sent))
    assert (
        result_of("workflow: [{step: a, tool: {kind: http, url: /x}}]", script=script)["data"]
        == read
    )


def test_nats_sends_text_as_it_is_and_other_values_as_json():
    publish = (
        "kind: nats, operation: js_publish, stream: unused, subject: s, headers: {Id: 5}, data: "
    )
    assert effect_of(publish + "é").body == "é".encode()
    effect = effect_of(publish + "{a: [null]}")
    assert effect.request == {"operation": "js_publish", "subject": "s", "headers": {"Id": "5"}}
    assert effect.body == b'{"a":[null]}'
    assert effect_of("kind: nats, operation: kv_put, bucket: b, key: k, value: 0").body == b"0"


def test_an_inline_nats_connection_sends_its_url_and_no_password():
    tool = (
        "kind: nats, operation: kv_keys, bucket: b, nats_url: 'nats://h:1', user: a, password: '@'"
    )
    assert effect_of(tool).request == {"operation": "kv_keys", "bucket": "b", "url": "nats://h:1"}


def test_a_subscription_polls_by_default():
    effect = effect_of("kind: subscription, source: nats, stream: S, consumer: c, batch: '{{ 5 }}'")
    assert effect.request == {"operation": "poll", "stream": "S", "consumer": "c", "batch": 5}


def test_a_sub_playbook_gets_only_its_inputs_and_its_failure_is_a_tool_error():
    effect = effect_of(
        "kind: playbook, path: a/b, result_step: s, args: {x: '{{ n }}'}", {"n": 1, "secret": 2}
    )
    assert (effect.request, effect.json) == ({"path": "a/b", "return_step": "s"}, {"x": 1})
    body = "workflow: [{step: a, tool: {kind: playbook, path: p, retry: {max_attempts: 2}}}]"
    assert result_of(body, script=Script().playbook("p", Failure("CHILD"), [1])) == [1]
    assert "CHILD" in run(body, script=Script().playbook("p", Failure("CHILD"))).error


def test_return_step_picks_the_result():
    body = "workflow: [{step: a, tool: {kind: noop, result: 1}, next: b}, {step: b}, {step: c}]"
    assert result_of(body) == {"status": "ok", "message": "noop"}
    assert result_of(body, job={"return_step": "a"}) == 1
    assert "`c`, which did not run" in run(body, job={"return_step": "c"}).error


def test_a_workbook_call_is_laid_over_its_entry_and_not_evaluated_under_it():
    body = """
        workload: {x: 30}
        workbook:
          - name: show
            tool: {kind: python, input: {x: null, y: 2, z: "{{ x + 1 }}"}, code: "result = [x, y, z]"}
        workflow: [{step: a, tool: {kind: workbook, name: show, input: {x: "{{ x }}"}}}]
    """
    assert result_of(body) == [30, 2, 31]


def test_system_kinds_are_for_system_playbooks_only():
    body = "workflow: [{step: a, tool: {kind: system_call, route: outbox/claim, json: {}}}]"
    assert "only a playbook under `system/`" in errors_of(body)[0].message
    source = f"apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {{path: system/x}}\n{body}"
    (effect,) = run_playbook(compile_playbook(source), script=Script().http("*", "*")).effects
    assert effect.name == "POST /api/internal/outbox/claim"
    assert effect.request["auth"] == {"credential": "NOETL_INTERNAL_API_TOKEN"}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("pass", None),
        ("result = (1, {2: range(2)})", [1, {"2": [0, 1]}]),
        ("if a:\n    return 'early'\nresult = 'late'", "early"),
        ("def main(a, z=9):\n    return [a, z]", [1, 9]),
        ("async def main(**given):\n    return given", {"a": 1, "xs": [2]}),
        ("result = 0\ndef main():\n    return 1", 0),
        (
            "result = [input_data, args is input_data, execution_id]",
            [{"a": 1, "xs": [2]}, True, "0"],
        ),
        ("xs.append(3)\nresult = [input_data['xs'], context['workload']]", [[2, 3], {"xs": [2]}]),
        ("sum = sum(xs)\nresult = json.dumps(sum)", "2"),
        (
            "def bump():\n    global a\n    a += 1\nbump()\nresult = [a, 'b' in globals()]",
            [2, False],
        ),
        (
            "from math import *\nimport datetime as dt\nresult = floor(dt.timedelta(hours=36).days)",
            1,
        ),
    ],
)
def test_what_a_python_step_is_given_and_what_it_gives(code, expected):
    assert result_of(python_step(code, {"a": 1, "xs": "{{ xs }}"}), {"xs": [2]}) == expected


def test_libs_and_the_other_places_for_code():
    body = """
        workflow:
          - step: a
            tool:
              - {kind: python, libs: [math], spec: {code: "result = math.floor(n)", input: {n: 1.5}}}
              - kind: python
                libs: {b: base64, day: {from: datetime, import: date}}
                args: "{{ {'n': _prev} }}"
                script: {source: {type: inline, code: "result = [n, str(day(2020, 1, 1)), b.b64encode(b'').decode()]"}}
    """
    assert result_of(body) == [1, "2020-01-01", ""]


def test_print_goes_to_the_log_and_sleep_to_the_clock():
    code = "import time\nt = time.time()\ntime.sleep(90)\nprint('slept', time.time() - t, sep=':')"
    ended = run(python_step(code))
    assert (ended.logs, ended.elapsed) == (["slept:90.0"], 90)


def test_the_clock_and_randomness_come_from_the_host():
    code = """
        import datetime, random, uuid
        result = [datetime.datetime.now().isoformat(), random.random(), str(uuid.uuid4())]
    """
    playbook = compiled(python_step(code))
    assert set(playbook.manifest.capabilities) == {"clock", "random"}
    first, again, other = (run_playbook(playbook, seed=seed).result for seed in (1, 1, 2))
    assert first == again
    assert first[0] == other[0] == "2030-01-01T00:00:00"
    assert first[1] != other[1]
    assert uuid.UUID(first[2]).version == 4


@pytest.mark.parametrize(
    "overflowing",
    [
        "2 ** 63",
        "big + 1",
        "-big - 2",
        "big * 2",
        "1 << 63",
        "int('9' * 19)",
        "int(1e19)",
        "huge + 0",
        "abs(-big - 1)",
    ],
)
def test_an_integer_past_64_bits_is_an_error_that_a_broad_handler_cannot_hide(overflowing):
    code = f"try:\n    result = {overflowing}\nexcept Exception:\n    result = 0"
    ended = run(python_step(code, {"big": 2**63 - 1, "huge": "{{ huge }}"}), {"huge": 2**64})
    assert (
        ended.error
        == "step `code`, line 11: OverflowError: integer overflow: integers are limited to 64 bits"
    )


@pytest.mark.parametrize("value", ["{1}", "b''", "float('nan')", "len"])
def test_a_result_that_json_cannot_hold_is_an_error(value):
    assert "JSON" in run(python_step(f"result = {value}")).error


def test_an_error_is_blamed_on_the_line_that_raised_it():
    code = """
        def pick(row):
            return [
                row["id"],
                row["name"],
            ]
        result = sorted([{"id": 1}], key=pick)
    """
    assert run(python_step(code)).error == "step `code`, line 13: KeyError: 'name'"


def test_large_literals_and_calls():
    numbers = list(range(700))
    entries = ", ".join(f"'{n}': a" for n in numbers)
    code = f"result = [{numbers}, len({{{entries}}}), max({json.dumps(numbers)[1:-1]}), f'{'{a}' * 700}']"
    assert result_of(python_step(code, {"a": 1})) == [numbers, 700, 699, "1" * 700]


def test_a_query_that_is_text_belongs_to_the_body():
    effect = effect_of("kind: http, method: POST, url: /graphql, data: {query: shops}")
    assert effect.json == {"query": "shops"}


def test_globals_holds_the_inputs_that_the_code_never_names():
    code = """
        import re
        globals()["re"] = re
        result = [globals().get("x"), "y" in locals(), "z" in globals()]
    """
    assert result_of(python_step(code, {"x": 1, "y": 2})) == [1, True, False]


@pytest.mark.parametrize("code", ["globals()['result'] = 1", "locals().update(result=1)"])
def test_changing_a_copy_of_the_variables_is_refused(code):
    (error,) = errors_of(python_step(code))
    assert error.message.startswith("changing `")


def test_an_import_in_the_code_wins_over_libs():
    code = "from datetime import datetime; result = datetime(2020, 1, 2).day"
    body = f"workflow: [{{step: a, tool: {{kind: python, libs: [datetime], code: '{code}'}}}}]"
    assert result_of(body) == 2


def test_draining_a_large_container_stays_within_the_cpu_limit():
    code = """
        n = 200_000
        queue, stack = dict.fromkeys(range(n)), dict.fromkeys(range(n))
        popped, reduced, items, text = set(range(n)), set(range(n)), [0] * n, "é" * n
        rest, at = "x" * n, 0
        for i in range(n):
            del queue[next(iter(queue))], items[-1:]
            stack.popitem(), popped.pop(), reduced & {i}, reduced.isdisjoint([i])
            reduced -= {i}
            rest, at = rest[1:], text.find("é", at) + 1
        result = [any([queue, stack, popped, reduced, items, rest]), at]
    """
    assert result_of(python_step(code)) == [False, 200_000]


def test_garbage_between_small_survivors_is_used_again():
    code = "result = len(''.join(('x' * 1000 + str(i))[-1] for i in range(200_000)))"
    assert result_of(python_step(code)) == 200_000

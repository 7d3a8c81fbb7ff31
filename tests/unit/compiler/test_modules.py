"""What a compiled module promises to any engine: its ABI, imports, fidelity and memory."""

import json
import os
import shutil
import subprocess
import sys
from decimal import Decimal

import pytest
import wasmtime
from hypothesis import given, settings
from hypothesis import strategies as st

from syspool_protocol.abi import Capability
from syspool_protocol.effects import Outcome
from syspool_protocol.manifest import digest, read_manifest
from syspool_worker import Grant, Instance, Limits, Module
from tests.support.oracles import expressions
from tests.support.playbooks import compiled, python_step, source_of, template_step

MIB = 1024 * 1024

PURE = """
    workload: {floor: 5}
    workflow:
      - step: low
        loop: {in: "{{ shelf | selectattr('left', '<', floor) }}", iterator: line, spec: {mode: parallel}}
        tool:
          kind: python
          code: |
            import hashlib, re
            result = {"sku": re.sub("ö", "o", line["sku"]).upper(), "share": round(line["left"] / 7, 3)}
            result["tag"] = hashlib.md5(line["sku"].encode()).hexdigest()[:6]
          spec: {policy: {rules: [{when: "output.error", then: {do: retry, backoff: none}}]}}
        next: end
      - {step: end, tool: {kind: noop, result: {low: "{{ low.results }}", id: "{{ id }}", run: "{{ execution_id }}"}}}
"""

NODE_HOST = """
const fs = require("fs");
const module_ = new WebAssembly.Module(fs.readFileSync(process.argv[1]));
const { memory, alloc, run } = new WebAssembly.Instance(module_, {}).exports;
const input = fs.readFileSync(0);
const pointer = alloc(input.length);
new Uint8Array(memory.buffer, pointer, input.length).set(input);
const packed = run(pointer, input.length);
fs.writeSync(1, new Uint8Array(memory.buffer, Number(packed >> 32n), Number(packed & 0xffffffffn)));
"""


def turn_of(module, payload=b"{}", memory_bytes=256 * MIB):
    with Instance(module, Grant(limits=Limits(memory_bytes=memory_bytes))) as instance:
        return instance.run(payload)


def load(body):
    return Module(compiled(body).wasm)


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
@pytest.mark.parametrize(
    "payload",
    [
        {"id": 2**63 - 1, "shelf": [{"sku": "bölt", "left": 2}, {"sku": "nut", "left": 40}]},
        {"shelf": [{"sku": 5, "left": 2}]},
    ],
)
def test_node_gives_the_same_answer_as_our_host(tmp_path, payload):
    wasm, sent = compiled(PURE).wasm, json.dumps(payload).encode()
    (tmp_path / "pure.wasm").write_bytes(wasm)
    node = ["node", "-e", NODE_HOST, tmp_path / "pure.wasm"]
    theirs = json.loads(subprocess.run(node, input=sent, capture_output=True, check=True).stdout)
    ours = turn_of(Module(wasm), sent)
    assert ours.answer.status == ("completed" if "id" in payload else "failed")
    assert theirs.pop("result", None) == json.loads(ours.result)
    assert theirs == ours.answer.model_dump(mode="json", exclude_defaults=True)


def retry(backoff):
    rules = f"[{{when: x, then: {{do: retry, backoff: {backoff}}}}}]"
    return f"workflow: [{{step: a, tool: {{kind: noop, spec: {{policy: {{rules: {rules}}}}}}}}}]"


@pytest.mark.parametrize(
    ("body", "imports"),
    [
        (PURE, []),
        (retry("none"), []),
        (retry("fixed"), ["timer"]),
        (
            python_step(
                "import datetime, uuid\nresult = str(datetime.date(2020, 1, 1)) + uuid.NAMESPACE_DNS.hex"
            ),
            [],
        ),
        (template_step("{{ now() }}"), ["clock"]),
        (
            "workflow: [{step: a, tool: [{kind: http, url: x}, {kind: playbook, path: p}]}]",
            ["http", "playbook"],
        ),
        ("workflow: [{step: a}, {step: unreachable, tool: {kind: http, url: x}}]", []),
    ],
    ids=range(7),
)
def test_a_module_imports_exactly_the_capabilities_that_it_uses(body, imports):
    playbook = compiled(body)
    module = wasmtime.Module(wasmtime.Engine(), playbook.wasm)
    assert [f"{each.module}.{each.name}" for each in module.imports] == [
        f"noetl.{n}" for n in imports
    ]
    assert list(playbook.manifest.capabilities) == imports


def test_the_manifest_is_in_the_module():
    playbook = compiled(PURE)
    manifest = read_manifest(playbook.wasm)
    assert manifest == playbook.manifest
    assert (manifest.abi, manifest.path) == (1, "test")
    assert manifest.source_digest == digest(source_of(PURE).encode())
    assert ("low", 12) in {(site.step, site.line) for site in manifest.source_map}


def test_the_same_source_gives_the_same_bytes_in_any_process():
    compiled(python_step("import random\nresult = random.random()"))  # leaves other things cached
    script = "import sys, syspool; sys.stdout.buffer.write(syspool.compile_playbook(sys.argv[1], 'x').wasm)"
    for seed in ("1", "2"):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", script, source_of(PURE)]
        assert subprocess.check_output(command, env=environment) == compiled(PURE).wasm


def test_a_thousand_effects_cross_the_boundary_together():
    body = """
        workflow:
          - step: send
            loop: {in: "{{ range(1000) }}", iterator: n, spec: {mode: parallel, max_in_flight: 1000}}
            tool: {kind: nats, operation: js_publish, subject: "s.{{ n * 2 }}", data: "{{ n }}"}
    """
    with Instance(load(body), Grant(capabilities=frozenset({Capability.NATS}))) as instance:
        calls, serve = [], instance.serve_import
        instance.serve_import = lambda *call: calls.append(call) or serve(*call)
        requests = instance.run().requests
        last = instance.resume([Outcome({"seq": r.id}).frame(r.id) for r in reversed(requests)])
    assert len(calls) == 1
    assert [request.body for request in requests] == [str(n).encode() for n in range(1000)]
    assert json.loads(last.result)["results"] == [{"seq": request.id} for request in requests]


AWKWARD = r'[9223372036854775807,123456789012345678901234567890,0.12345678901234567890123,1.10,1E+400,-0.0,"\ud800é"]'


@pytest.mark.parametrize(
    "body",
    [
        template_step("{{ xs }}"),
        template_step("{{ xs | list }}"),
        python_step("result = [x for x in xs]", {"xs": "{{ xs }}"}),
    ],
    ids=range(3),
)
def test_numbers_that_are_only_passed_on_keep_their_text(body):
    assert turn_of(load(body), f'{{"xs": {AWKWARD}}}'.encode()).result == AWKWARD.encode()


def test_json_of_any_depth_can_be_passed_on():
    deep = b"[" * 50_000 + b"]" * 50_000
    assert turn_of(load(template_step("{{ xs }}")), b'{"xs": %s}' % deep).result == deep
    failed = turn_of(load(template_step("{{ xs | string }}")), b'{"xs": %s}' % deep)
    assert "RecursionError" in failed.answer.error


@pytest.mark.parametrize(
    ("payload", "says"), [(b"[1]", "JSON object"), (b'{"a": NaN}', "not JSON")]
)
def test_a_bad_payload_is_a_failed_answer(payload, says):
    assert says in turn_of(load("workflow: [{step: a}]"), payload).answer.error


JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text('ab"é\n', max_size=2), inner)
    ),
    max_leaves=12,
)


@pytest.fixture(scope="module")
def json_cases():
    sources = [
        "json.dumps(json.loads(text))",
        "json.dumps(json.loads(text), ensure_ascii=False, indent=1)",
    ]
    return expressions(
        [*sources, "json.dumps([json.loads(text).get(key) for key in 'ab'])"], "text"
    )


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(
    JSON_VALUES,
    st.booleans(),
    st.integers(0, 200),
    st.sampled_from(["", "", '"', "\\", ",", "1", "}", "e"]),
)
def test_reading_and_writing_json_agrees_with_python(json_cases, value, ascii_only, at, inserted):
    text = json.dumps(value, ensure_ascii=ascii_only)
    assert json_cases.disagreements(text[:at] + inserted + text[at:]) == []


@pytest.fixture(scope="module")
def rebuilding():
    code = """
        def rebuilt(x):
            if isinstance(x, dict):
                return {key: rebuilt(x[key]) for key in x}
            return [rebuilt(each) for each in x] if isinstance(x, list) else x
        result = rebuilt(value)
    """
    return load(python_step(code, {"value": "{{ value }}"}))


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(JSON_VALUES, st.booleans())
def test_a_payload_survives_being_taken_apart(rebuilding, value, ascii_only):
    sent = json.dumps(value, ensure_ascii=ascii_only)
    result = turn_of(rebuilding, f'{{"value": {sent}}}'.encode()).result
    assert json.loads(result, parse_float=Decimal) == json.loads(sent, parse_float=Decimal)


STEP_LOOP = """
    workflow:
      - step: count
        tool: {kind: noop, result: "{{ ctx.n | default(0) + 1 }}"}
        set: {ctx.n: "{{ output.data }}", ctx.text: "round {{ output.data }}"}
        next: [{step: count, when: ctx.n < 1000000}]
"""


@pytest.mark.parametrize(
    ("body", "result"),
    [
        (STEP_LOOP, 1_000_000),
        (python_step("for i in range(5_000_000):\n    result = 'row-' + str(i)"), "row-4999999"),
        (python_step("result = sum(len([str(i)] * 3) for i in range(500_000))"), 1_500_000),
        (
            python_step(
                "text = ''\nfor i in range(300_000):\n    text += 'ab'\nresult = len(text)"
            ),
            600_000,
        ),
    ],
    ids=range(4),
)
def test_long_loops_fit_in_a_few_megabytes(body, result):
    turn = turn_of(load(body), memory_bytes=4 * MIB)
    assert (turn.answer.error, json.loads(turn.result)) == (None, result)
    assert len(turn.answer.events) <= 1000


@pytest.mark.parametrize(
    "code", ["xs = []\nwhile True: xs.append(str(len(xs)))", "x = 1\nx = 'a' * 10**12"]
)
def test_running_out_of_memory_names_the_limit_and_the_line(code):
    error = turn_of(load(python_step(code)), memory_bytes=8 * MIB).answer.error
    assert "line 11: the memory limit of 8 MiB" in error

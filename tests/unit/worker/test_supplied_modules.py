"""Modules that our compiler did not make, hostile ones above all, in the sandbox."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from syspool_compiler.backend.linker import with_custom_section
from syspool_protocol.abi import PLUGIN_CAPABILITIES, Capability
from syspool_protocol.effects import Outcome, ToolError
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import SECTION_NAME, Calling, Manifest
from syspool_worker import Grant, Instance, Limits, Module, Turn, engine
from syspool_worker.grant import MIB
from tests.support.plugins import SPIN, answering, calling, output_of, plugin
from tests.support.wat import DATA_AT, SUSPENDED, asking, frame, wat_module

GROW = "(loop $more (br_if $more (i32.ne (memory.grow (i32.const 1)) (i32.const -1))))"


def manifest(capabilities=PLUGIN_CAPABILITIES, abi="plugin", **calling) -> Manifest:
    supplied = Calling(abi=abi, **calling)
    return Manifest(path="a/b", source_digest="", capabilities=capabilities, supplied=supplied)


def instance_of(module: Module, **limits: float) -> Instance:
    limits = {"memory_bytes": 32 * MIB, "response_bytes": MIB} | limits
    return Instance(module, Grant(capabilities=frozenset(Capability), limits=Limits(**limits)))


def run(wasm: bytes, under: Manifest | None = None, **limits: float) -> Turn:
    module = Module(wasm, under or manifest())
    with instance_of(module, **limits) as instance, ThreadPoolExecutor() as threads:
        return threads.submit(instance.run).result()


def flush(wasm: bytes, under: Manifest, *outcomes: Outcome) -> tuple[list, dict]:
    """Give each request the next outcome. Return the requests, and the result."""
    requests = []
    with instance_of(Module(wasm, under)) as instance:
        turn = instance.run()
        for outcome in outcomes:
            [request] = turn.requests
            requests.append((request.capability, json.loads(request.head), request.body))
            turn = instance.resume([outcome.frame(request.id)])
    assert turn.answer.status == "completed", turn.answer.error
    return requests, json.loads(turn.result)


def test_calls_are_carried_out_in_order_after_the_run_and_counted():
    wasm = calling(
        ("object_put", b"a", b"\xff"),
        ("event_publish", b"{}"),
        ("result_put", b"r", b"1"),
        ("object_put", b"b", b""),
    )
    full = Outcome(error=ToolError("object_put", "REFUSED", "no room"))
    requests, result = flush(wasm, manifest(), full, Outcome(), Outcome(), Outcome())
    assert requests == [
        ("object_put", {"key": "a"}, b"\xff"),
        ("event_publish", {}, b"{}"),
        ("result_put", {"key": "r"}, b"1"),
        ("object_put", {"key": "b"}, b""),
    ]
    assert output_of(result) == bytes(4)
    assert result["flush"] == {
        "results_stored": 1,
        "objects_stored": 1,
        "events_published": 1,
        "errors": ["object_put a: no room"],
    }


def test_a_call_without_its_capability_returns_3_and_its_data_goes_nowhere():
    wasm = calling(("object_put", b"a", b"data"), ("object_put", b"b", b"data"))
    requests, result = flush(wasm, manifest(()), Outcome(error=ToolError("denied", "", "no")))
    assert (requests, output_of(result)) == ([("object_put", {"key": "a"}, b"")], b"\3\3")


@pytest.mark.parametrize(
    "arguments", [(65535, 2, 0, 1), (0, 1, -1, 1), (0, 1, 0, -1), (-2, 2, 0, 0), (8, 1, 0, 1)]
)
def test_a_bad_range_or_a_key_that_is_not_utf8_returns_2(arguments):
    pushed = "".join(f"(i32.const {number})" for number in arguments)
    call = f"(i32.store8 (i32.const 0) (call $result_put {pushed})) (return (i64.const 1))"
    turn = run(plugin(call, fields=r'(data (i32.const 8) "\ff")'))
    assert (output_of(json.loads(turn.result)), turn.requests) == (b"\2", [])


def test_a_call_from_a_start_function_returns_1():
    call = "(call $event_publish (i32.const 0) (i32.const 0))"
    start = f"(func $start (i32.store8 (i32.const 0) {call})) (start $start)"
    wasm = plugin("(; $event_publish ;) (return (i64.const 1))", fields=start)
    assert output_of(json.loads(run(wasm).result)) == b"\1"


def test_emit_is_printed():
    [event] = run(plugin("(call $emit (i32.const -42))"), manifest(())).answer.events
    assert (event.name, event.message) == ("log", "-42")


def put(length: int) -> str:
    return (
        f"(drop (call $object_put (i32.const 0) (i32.const 1) (i32.const 0) (i32.const {length})))"
    )


FILL = "(memory.fill (i32.const 0) (i32.const 1) (i32.const 30000000))"
LARGE = '(memory (export "memory") 500)'
HOSTILE_PLUGINS = {
    "spinning run": (plugin(SPIN), "the CPU limit"),
    "spinning alloc": (plugin(alloc=f"{SPIN} (i32.const 0)"), "the CPU limit"),
    "spinning start": (plugin(fields=f"(func $s {SPIN}) (start $s)"), "the CPU limit"),
    "spinning tail call": (
        plugin("(call $f)", fields="(func $f (return_call $f))"),
        "the CPU limit",
    ),
    "slow without a loop": (plugin(FILL * 2000, memory=LARGE), "the CPU limit"),
    "deep recursion": (plugin("(call $f)", fields="(func $f (call $f))"), "the stack limit"),
    "alloc out of range": (plugin(alloc="(i32.const -1)"), "outside its memory"),
    "output out of range": (plugin("(return (i64.const -1))"), "outside its memory"),
    "huge output": (plugin("(return (i64.const 2000000))", memory=LARGE), "limit of 1 MiB"),
    "no memory": (plugin(memory='(memory (export "memory") 0 0)'), "outside its memory"),
    "huge memory": (plugin(memory='(memory (export "memory") 4000)'), "exceeds memory limits"),
    "growing memory": (plugin(f"{GROW} (unreachable)"), "at the memory limit of 32 MiB"),
    "data out of range": (plugin(fields='(data (i32.const 70000) "x")'), "cannot start"),
    "flood of calls": (plugin(f"(loop $l {put(1)} (br $l))"), "limit of 1000 calls"),
    "flood of bad calls": (plugin(f"(loop $l {put(-1)} (br $l))"), "limit of 1000 calls"),
    "flood of bytes": (plugin(put(9_000_000) * 2, memory=LARGE), "limit of 16 MiB"),
    "trap after a call": (plugin(f"{put(1)} (unreachable)"), "unreachable"),
}


@pytest.mark.parametrize("name", HOSTILE_PLUGINS)
def test_a_hostile_plugin_fails_with_the_reason_and_has_no_effect(name):
    wasm, reason = HOSTILE_PLUGINS[name]
    turn = run(wasm, cpu_seconds_between_effects=0.1 if "CPU" in reason else 10)
    assert (turn.answer.status, turn.requests) == ("failed", [])
    assert reason in turn.answer.error


def test_a_plugins_exports_with_our_names_are_never_called():
    odd = '(func (export "trap_info") (export "set_job") (param f64 f64 f64 f64))'
    assert "unreachable" in run(plugin("(unreachable)", fields=odd)).answer.error


def test_a_json_result_must_be_json_and_hides_no_failed_call():
    as_json = manifest(result="json")
    assert run(answering(b" [1.10] "), as_json).result == b"[1.10]"
    assert "its output is malformed" in run(answering(b"\xff"), as_json).answer.error
    with instance_of(Module(calling(("event_publish", b"")), as_json)) as instance:
        [request] = instance.run().requests
        turn = instance.resume([Outcome(error=ToolError("", "", "no")).frame(request.id)])
    assert turn.answer.error == "event_publish: no"


@pytest.mark.parametrize(
    "answer",
    [
        b"",
        b"[]",
        b'{"status": "done"}',
        b'{"status": "completed",\n"result":1, "status": }',
        b'{"status": "completed",\n"result":NaN}',
        b'{"status": "completed",\n"result":"\xff"}',
        b'{"status": "failed", "error": "\\ud800"}',
        b'{"status": "completed", "events": [{"name": "playbook.completed", "step": "a"}]}',
        b'{"status": "completed", "result": %b}' % (b"[" * 9000 + b"]" * 9000),
    ],
    ids=range(9),
)
def test_a_malformed_answer_is_never_passed_on(answer):
    turn = run(answering(answer), manifest((), "syspool"))
    assert "its answer is malformed" in turn.answer.error
    assert turn.result == b"null"


def test_what_an_answer_reports_is_bounded():
    events = [{"name": "log", "step": "", "message": "m" * 5000}]
    events += [{"name": "log", "step": ""}] * 2100
    answer = {"status": "failed", "events": events, "events_dropped": -5, "line": 2**63}
    answer = run(answering(json.dumps(answer).encode()), manifest((), "syspool")).answer
    assert (len(answer.events), answer.events_dropped, answer.line) == (2000, 101, 2**31)
    assert len(answer.events[0].message) == 4096


def test_one_buffer_cannot_be_queued_beyond_the_memory_limit():
    again = f"""(loop $l
      (i32.store (i32.const {DATA_AT}) (i32.add (i32.load (i32.const {DATA_AT})) (i32.const 1)))
      (drop (call $timer (i32.const {DATA_AT}) (i32.const 20014))) (br $l))"""
    data = frame(0, b"{}", bytes(20_000))
    wasm = wat_module(again, answer=SUSPENDED, data=data, imports=(Capability.TIMER,))
    error = run(wasm, manifest((), "syspool"), memory_bytes=MIB).answer.error
    assert "the memory limit of 1 MiB was exceeded by requests in flight" in error


def test_effects_in_flight_cannot_share_an_id():
    wasm = asking(Capability.TIMER, frame(1) + frame(1))
    assert "have the id 1" in run(wasm, manifest((), "syspool")).answer.error


@pytest.mark.parametrize(
    ("wasm", "message"),
    [
        (plugin(fields="(table 1000000 funcref)"), "table elements"),
        (plugin(entry="main"), "must export run"),
        (calling(("event_publish", b"")), "not a capability it declares"),
        (plugin("(i32.add)"), "not valid WebAssembly"),
    ],
    ids=["size", "export", "import", "validity"],
)
def test_what_registration_checks_is_checked_again_at_load(wasm, message):
    stored = with_custom_section(wasm, SECTION_NAME, manifest(()).model_dump_json().encode())
    with pytest.raises(InvalidModule, match=message):
        Module(stored)


def test_tenants_cannot_take_every_instance(monkeypatch):
    monkeypatch.setattr(engine, "MAX_TENANT_INSTANCES", 2)
    monkeypatch.setattr(engine, "MAX_TENANTS_INSTANCES", 3)
    module = Module(plugin(), manifest())
    for _ in range(2):  # closing gives them back
        with ExitStack() as held:
            errors = [
                held.enter_context(Instance(module, Grant(tenant=tenant))).run().answer.error
                for tenant in ("a", "a", "a", "b", "c", None)
            ]
        assert [error and error.partition("limit of ")[2] for error in errors] == [
            *(None, None, "2 instances of one tenant was exceeded"),
            *(None, "3 instances of all tenants was exceeded", None),
        ]

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import wasmtime

from syspool_protocol.abi import Capability, TrapCause
from syspool_protocol.effects import Outcome
from syspool_protocol.errors import InvalidModule
from syspool_worker import CapabilityDenied, Grant, Instance, Limits, Module, Request, Turn
from syspool_worker.engine import engine
from syspool_worker.grant import MIB
from tests.support.wat import DATA_AT, SUSPENDED, asking, frame, wat_module

SPIN = "(loop $again (br $again))"
HTTP = (Capability.HTTP,)


def granted(**limits: float) -> Grant:
    return Grant(capabilities=frozenset(Capability), limits=Limits.model_validate(limits))


def run(wasm: bytes, **limits: float) -> Turn:
    with Instance(Module(wasm), granted(**limits)) as instance:
        return instance.run()


def test_effects_are_handed_over_and_their_outcomes_resume_the_guest():
    module = Module(asking(Capability.HTTP, frame(1, b'{"a":1}', b"body") + frame(2)))
    with Instance(module, granted()) as instance:
        turn = instance.run()
        assert turn.answer.status == "suspended"
        assert turn.requests == [
            Request(Capability.HTTP, 1, b'{"a":1}', b"body"),
            Request(Capability.HTTP, 2, b"{}", b""),
        ]
        turn = instance.resume([Outcome().frame(1), Outcome().frame(2)])
    assert (turn.answer.status, turn.result) == ("completed", b"7")


def test_clock_and_randomness_come_from_the_caller():
    answer = '{"status":"completed",\n"result":"............"}'
    start = answer.index(".")
    calls = f"""(drop (call $clock (i32.const {start}) (i32.const 8)))
                (drop (call $random (i32.const {start + 8}) (i32.const 4)))"""
    module = Module(wat_module(calls, answer=answer, imports=(Capability.CLOCK, Capability.RANDOM)))
    now = int.from_bytes(b"the time", "little")
    with Instance(module, Grant(), clock=lambda: now, random=lambda n: b"r" * n) as instance:
        assert instance.run().result == b'"the timerrrr"'


def test_an_import_outside_the_grant_is_not_linked():
    module = Module(asking(Capability.HTTP, frame(1)))
    Instance(module, granted()).close()  # an earlier, wider grant must leave nothing behind
    with pytest.raises(CapabilityDenied, match="would need the capability http"):
        Instance(module, Grant())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ('"wasi_snapshot_preview1" "fd_close"', "there is no WASI here"),
        ('"noetl" "nats"', "not a capability it declares"),
        ('"noetl" "shell"', "noetl.shell, but the syspool ABI has only these"),
    ],
)
def test_an_undeclared_import_is_refused(name, message):
    with pytest.raises(InvalidModule, match=message):
        Module(wat_module(fields=f"(import {name} (func (param i32 i32) (result i32)))"))


def test_a_missing_export_is_named():
    with pytest.raises(InvalidModule, match="must export resume"):
        Module(asking(Capability.HTTP, frame(1)).replace(b"resume", b"resign"))


def test_native_code_is_never_loaded():
    native = bytes(wasmtime.Module(engine(), wat_module()).serialize())
    with pytest.raises(InvalidModule, match="not a WebAssembly module"):
        Module(native)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("cpu_seconds_between_effects", "the CPU limit of 0.1 s between effects was exceeded"),
        ("cpu_seconds_in_all", "the CPU limit of 0.1 s was exceeded"),
    ],
)
def test_an_endless_loop_ends_at_the_cpu_limit_with_its_place(limit, message):
    answer = run(wat_module(SPIN), **{limit: 0.1}).answer
    assert (answer.status, answer.step, answer.line) == ("failed", "work", 12)
    assert answer.error == f"step `work`, line 12: {message}"


def test_a_spinning_start_function_fails_like_any_other_loop():
    wasm = wat_module(fields=f"(func $start {SPIN}) (start $start)")
    assert "CPU limit" in run(wasm, cpu_seconds_between_effects=0.1).answer.error


def test_another_thread_can_stop_a_guest():
    running = threading.Event()
    tell = f"(drop (call $clock (i32.const {DATA_AT}) (i32.const 8)))"
    module = Module(wat_module(tell + SPIN, imports=(Capability.CLOCK,)))
    grant = granted(cpu_seconds_between_effects=1000)
    with (
        Instance(module, grant, clock=lambda: running.set() or 0) as instance,
        ThreadPoolExecutor() as threads,
    ):
        turn = threads.submit(instance.run)
        running.wait()
        instance.stop("enough")
        assert turn.result().answer.error.endswith("enough")


def test_memory_stops_at_its_limit():
    grow = f"""(loop $more (br_if $more (i32.ne (memory.grow (i32.const 1)) (i32.const -1))))
               (if (i32.eq (memory.size) (i32.const 32))
                 (then (global.set $cause (i64.const {TrapCause.OUT_OF_MEMORY}))))
               (unreachable)"""
    error = run(wat_module(grow), memory_bytes=2 * MIB).answer.error
    assert error == "step `work`, line 12: the memory limit of 2 MiB was exceeded"


def test_a_module_that_starts_above_the_memory_limit_fails_alone():
    assert "exceeds memory limits" in run(wat_module(pages=64), memory_bytes=MIB).answer.error


def test_deep_recursion_names_the_stack():
    wasm = wat_module("(call $down)", fields="(func $down (call $down))")
    with ThreadPoolExecutor() as threads:
        assert "stack limit" in threads.submit(run, wasm).result().answer.error


def test_a_flood_of_effects_names_its_limit():
    turn = run(asking(Capability.HTTP, b"".join(frame(n) for n in range(6))), effects_in_flight=5)
    assert "the limit of 5 effects in flight" in turn.answer.error
    assert turn.requests == []


@pytest.mark.parametrize(("pointer", "length"), [(65530, 12), (-12, 12), (0, -1)])
def test_a_range_outside_memory_is_an_error_and_never_short_data(pointer, length):
    call = f"(drop (call $http (i32.const {pointer}) (i32.const {length})))"
    assert "outside its memory" in run(wat_module(call, imports=HTTP)).answer.error


@pytest.mark.parametrize(
    ("wasm", "message"),
    [
        (wat_module("(return (i64.const -1))"), "outside its memory"),
        (wat_module(answer="not json"), "answer is malformed"),
        (wat_module(answer=SUSPENDED), "has asked for no effect"),
        (asking(Capability.HTTP, frame(1, b"{}", b"body")[:-1]), "longer than its buffer"),
        (wat_module("(unreachable)"), "unreachable"),
    ],
    ids=["answer out of range", "answer not JSON", "waits for nothing", "short frame", "trap"],
)
def test_a_broken_module_fails_with_the_reason(wasm, message):
    answer = run(wasm).answer
    assert answer.status == "failed"
    assert message in answer.error


def test_parallel_failures_each_report_their_own_error():
    call = f"(drop (call $clock (i32.const {DATA_AT}) (i32.const 8)))"
    module = Module(wat_module(call, imports=(Capability.CLOCK,)))

    def fail(number: int) -> str:
        def clock() -> int:
            raise OSError(f"<{number}>")

        with Instance(module, Grant(), clock=clock) as instance:
            return instance.run().answer.error

    with ThreadPoolExecutor(4) as threads:
        errors = list(threads.map(fail, range(2000)))
    assert all(f"<{number}>" in error for number, error in enumerate(errors))


def test_every_run_is_fresh_and_leaves_no_memory_behind():
    once = f"""(if (i32.load (i32.const {DATA_AT})) (then (unreachable)))
               (i32.store (i32.const {DATA_AT}) (i32.const 1))"""
    module, grant, process = Module(wat_module(once)), Grant(), psutil.Process()
    before = process.memory_info().rss
    for _ in range(10_100):  # one store would refuse its 10,001st instance
        with Instance(module, grant) as instance:
            assert instance.run().result == b"7"
    assert process.memory_info().rss - before < 30 * MIB

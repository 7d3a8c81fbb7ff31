"""`kind: WasmPlaybook`: what is refused before any worker sees it, and what the rest becomes."""

import itertools
import json

import pytest
import wasmtime

from syspool import CompileError, compile_playbook
from syspool.testing import Script, run_playbook
from syspool_compiler import files_named
from syspool_protocol import module_trial
from syspool_protocol.abi import Capability
from syspool_protocol.manifest import digest, read_manifest
from syspool_worker.engine import engine
from tests.support.control_plane import playbook
from tests.support.plugins import answering, calling, output_of, plugin, wasm_playbook
from tests.support.wat import asking, frame, wat_module

ECHO = plugin()
FETCH = """
apiVersion: noetl.io/v2
kind: Playbook
metadata: {path: system/fetch}
workflow: [{step: start, tool: {kind: http, url: "https://shop.example/"}}]
"""


def refusal(source: str) -> str:
    with pytest.raises(CompileError) as raised:
        compile_playbook(source, "ready.yaml")
    return str(raised.value)


def test_a_compiled_module_runs_under_the_documents_path_and_not_its_own():
    wasm = compile_playbook(FETCH).wasm
    ready = compile_playbook(wasm_playbook(wasm, "acme/fetch", ["http", "nats"]))
    assert ready.wasm.startswith(wasm)
    manifest = read_manifest(ready.wasm)
    assert (manifest.path, manifest.capabilities) == ("acme/fetch", (Capability.HTTP,))
    run = run_playbook(ready, script=Script().http("GET", "*", lambda _: {"stock": 3}))
    assert run.result["data"] == {"stock": 3}


def test_a_plugin_gets_the_payload_at_its_entry():
    ready = compile_playbook(wasm_playbook(plugin(entry="grüß"), entry="grüß"))
    result = run_playbook(ready, {"n": 1}).result
    assert json.loads(output_of(result)) == {"n": 1}
    counts = dict.fromkeys(["results_stored", "objects_stored", "events_published"], 0)
    assert result["flush"] == {**counts, "errors": []}


def test_the_smallest_module_with_our_abi_needs_only_run():
    wasm = answering(b'{"result": [1], "status": "completed"}')
    assert run_playbook(compile_playbook(wasm_playbook(wasm, abi="syspool"))).result == [1]


def test_a_file_beside_the_document_is_the_module(tmp_path):
    source = wasm_playbook(
        ECHO, file="out/echo.wasm", result="json", digest=f"sha256:{digest(ECHO).upper()}"
    )
    assert files_named(source) == ["out/echo.wasm"]
    assert files_named(playbook()) == files_named("{") == []
    assert "the file `out/echo.wasm` did not come with the document" in refusal(source)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/echo.wasm").write_bytes(ECHO)
    (tmp_path / "ready.yaml").write_text(source)
    assert run_playbook(tmp_path / "ready.yaml", {"n": 1}).result == {"n": 1}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"digest": "0f" * 32}, "ready.yaml:9:5: error: the module does not match its digest"),
        ({"digest": "abc"}, "must be a SHA-256"),
        ({"digest": None}, f"the module's SHA-256 is {digest(ECHO)}"),
        ({"base64": "né"}, "`base64` cannot be decoded"),
        ({"base64": None}, "`module` needs `file`"),
        ({"entry": "main"}, "must export main: (i32, i32) -> (i64)"),
        ({"entry": "alloc"}, "must export alloc: (i32, i32) -> (i64), not (i32) -> (i32)"),
        ({"abi": "wasi"}, "`abi` cannot be `wasi`"),
        ({"entri": "run"}, "did you mean `entry`?"),
    ],
)
def test_a_fault_in_the_document_is_named(fields, message):
    assert message in refusal(wasm_playbook(ECHO, **fields))


def importing(text: str) -> bytes:
    return plugin(fields=f"(import {text})")


REFUSED = {
    "it is WAT text": b" (module)",
    "it is native code": bytes(wasmtime.Module(engine(), ECHO).serialize()),
    "it is a component": b"\0asm\x0d\0\1\0",
    "cut short": ECHO[:40],
    "not valid WebAssembly: ": plugin("(i32.add)"),
    "must export memory": plugin(memory="(memory 1)"),
    "must export alloc": ECHO.replace(b"alloc", b"carve"),
    "must export set_job": plugin(
        fields='(func (export "set_job")) (func (export "resume") (param i32 i32) (result i64) (i64.const 0))'
    ),
    "there is no WASI here": importing('"wasi_snapshot_preview1" "fd_close" (func)'),
    "imports env.abort": importing('"env" "abort" (func)'),
    "imports a memory": plugin(memory="", fields='(import "env" "memory" (memory 1))'),
    "must be (i32, i32, i32, i32) -> (i32)": importing('"noetl" "object_put" (func)'),
    "imports noetl.object_put, which is not a capability": calling(("object_put", b"k", b"")),
    "imports noetl.http, which is not a capability": asking(Capability.HTTP, frame(1)),
    "needs ABI 2": wat_module().replace(b'"abi":1', b'"abi":2'),
    "bytes of initial memory": plugin(memory='(memory (export "memory") 65536)'),
    "neither shared nor 64-bit": plugin(memory='(memory (export "memory") i64 1)'),
    "2 memories": plugin(fields="(memory 1)"),
    "1,000,000 table elements": plugin(fields="(table 1000000 funcref)"),
    "20,003 functions": plugin(fields="(func)" * 20_000),
    "40,000 locals in one function": plugin(fields=f"(func (local {'i64 ' * 40_000}))"),
    "more sections than": ECHO + b"\0\1\0" * 1000,
    "garbage-collected types": plugin(fields="(type (struct))"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_module_that_cannot_be_run_safely_is_refused(message):
    assert message in refusal(wasm_playbook(REFUSED[message]))


def test_a_module_that_is_too_large_is_refused():
    wasm = ECHO + bytes(4 * 2**20)
    with pytest.raises(CompileError, match="bytes; the limit is 4,194,304"):
        compile_playbook(wasm_playbook(wasm, file="m"), beside=lambda _: wasm)


def test_a_small_module_that_is_costly_to_compile_is_refused(monkeypatch):
    monkeypatch.setattr(module_trial, "CPU_SECONDS", 1)
    loops = "(loop (br_if 0 (local.get 0)))" * 20_000
    reads = "".join(f"(i32.store (local.get {n}) (local.get 0))" for n in range(4000))
    wasm = plugin(fields=f'(func (export "f") (param i32) (local {"i32 " * 4000}) {loops} {reads})')
    assert "compiling the module takes more than the limit" in refusal(wasm_playbook(wasm))


def test_no_damage_to_a_module_gives_anything_but_a_diagnostic(monkeypatch):
    monkeypatch.setattr("syspool_compiler.wasm_playbook.try_compiling", lambda _: None)
    for position, byte in itertools.product(range(len(ECHO)), (0, 0x7F, 0xFF)):
        damaged = ECHO[:position] + bytes([byte]) + ECHO[position + 1 :]
        try:
            assert compile_playbook(wasm_playbook(damaged)).wasm.startswith(damaged)
        except CompileError as error:
            assert error.diagnostics[0].line == 8

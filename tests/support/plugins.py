"""Modules with NoETL's plug-in ABI, written by hand, and WasmPlaybook documents around modules."""

import base64
import json
from typing import Any

import wasmtime

from syspool_protocol.manifest import digest
from tests.support.wat import quoted

ALL_THREE = ["event_publish", "result_put", "object_put"]
SPIN = "(loop $again (br $again))"
ECHO = "(return (call $pack (local.get $input) (local.get $length)))"
IMPORTS = {
    "event_publish": "(param i32 i32) (result i32)",
    "result_put": "(param i32 i32 i32 i32) (result i32)",
    "object_put": "(param i32 i32 i32 i32) (result i32)",
    "emit": "(param i32)",
}


def plugin(
    run: str = ECHO,
    *,
    fields: str = "",
    alloc: str = "(i32.const 32768)",
    memory: str = '(memory (export "memory") 1)',
    entry: str = "run",
) -> bytes:
    """It imports whatever `run` calls. Unless `run` returns, its output is empty."""
    imports = "".join(
        f'(import "noetl" "{name}" (func ${name} {signature}))'
        for name, signature in IMPORTS.items()
        if f"${name}" in run
    )
    text = f"""
    (module
      {imports}
      {fields}
      {memory}
      (func $pack (param i32 i32) (result i64)
        (i64.or (i64.shl (i64.extend_i32_u (local.get 0)) (i64.const 32))
                (i64.extend_i32_u (local.get 1))))
      (func (export "alloc") (param i32) (result i32) {alloc})
      (func (export "{entry}") (param $input i32) (param $length i32) (result i64)
        {run}
        (i64.const 0)))
    """
    return bytes(wasmtime.wat2wasm(text))


def calling(*calls: tuple[str | bytes, ...]) -> bytes:
    """A plug-in that makes calls such as `("object_put", b"key", b"data")`.

    Its output is their return codes, a byte each.
    """
    data, run = b"", ""
    for index, (name, *buffers) in enumerate(calls):
        arguments = ""
        for buffer in buffers:
            arguments += f"(i32.const {1024 + len(data)}) (i32.const {len(buffer)})"
            data += buffer
        run += f"(i32.store8 (i32.const {index}) (call ${name} {arguments}))"
    run += f"(return (i64.const {len(calls)}))"
    return plugin(run, fields=f"(data (i32.const 1024) {quoted(data)})")


def answering(output: bytes) -> bytes:
    run = f"(return (i64.const {2**16 << 32 | len(output)}))"
    return plugin(
        run,
        fields=f"(data (i32.const {2**16}) {quoted(output)})",
        memory='(memory (export "memory") 4)',
    )


def wasm_playbook(
    wasm: bytes, path: str = "shop/ready", capabilities: list[str] | None = None, **module: Any
) -> str:
    """The module is inline, unless a `file` is named."""
    inline = {} if "file" in module else {"base64": base64.b64encode(wasm).decode()}
    document = {
        "apiVersion": "noetl.io/v2",
        "kind": "WasmPlaybook",
        "metadata": {"path": path},
        "module": {**inline, "digest": digest(wasm), **module},
    }
    if capabilities is not None:
        document["executor"] = {"capabilities": capabilities}
    return json.dumps(document, indent=2)


def output_of(result: dict[str, Any]) -> bytes:
    return base64.b64decode(result["output_b64"])

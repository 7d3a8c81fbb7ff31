"""Playbook modules written by hand, to test the host on what the compiler would never make."""

import struct

import wasmtime

from syspool_protocol.abi import Capability
from syspool_protocol.manifest import SECTION_NAME, Manifest, Site

COMPLETED = '{"status":"completed",\n"result":7}'
SUSPENDED = '{"status":"suspended"}'
DATA_AT = 1024
INPUT_AT = 8192


def quoted(data: bytes) -> str:
    return '"' + "".join(f"\\{byte:02x}" for byte in data) + '"'


def wat_module(
    run: str = "",
    *,
    answer: str = COMPLETED,
    data: bytes = b"",
    imports: tuple[Capability, ...] = (),
    fields: str = "",
    pages: int = 1,
) -> bytes:
    """A module whose `run` does `run` and gives `answer`, and whose `resume` completes.

    `data` is at `DATA_AT`. A trap's cause is the global `$cause`, and its site is step `work`.
    """
    manifest = Manifest(
        path="tests/wat", source_digest="", capabilities=imports, source_map=(Site("work", 12, 5),)
    )
    imported = "".join(
        f'(import "noetl" "{name}" (func ${name} (param i32 i32) (result i32)))' for name in imports
    )
    text = f"""
    (module
      {imported}
      {fields}
      (@custom "{SECTION_NAME}" {quoted(manifest.model_dump_json().encode())})
      (memory (export "memory") {pages})
      (global $cause (mut i64) (i64.const 0))
      (data (i32.const 0) {quoted(answer.encode())})
      (data (i32.const 512) {quoted(COMPLETED.encode())})
      (data (i32.const {DATA_AT}) {quoted(data)})
      (func (export "alloc") (param i32) (result i32) (i32.const {INPUT_AT}))
      (func (export "set_job") (param i32 i32))
      (func (export "trap_info") (result i64)
        (i64.or (i64.shl (global.get $cause) (i64.const 32)) (i64.const 1)))
      (func (export "run") (param $input i32) (param $length i32) (result i64)
        {run}
        (i64.const {len(answer)}))
      (func (export "resume") (param i32 i32) (result i64)
        (i64.const {512 << 32 | len(COMPLETED)})))
    """
    return bytes(wasmtime.wat2wasm(text))


def frame(effect_id: int, head: bytes = b"{}", body: bytes = b"") -> bytes:
    return struct.pack("<III", effect_id, len(head), len(body)) + head + body


def asking(capability: Capability, frames: bytes) -> bytes:
    """A module that queues the frames, and completes at the first outcome."""
    call = f"(drop (call ${capability} (i32.const {DATA_AT}) (i32.const {len(frames)})))"
    return wat_module(call, answer=SUSPENDED, data=frames, imports=(capability,))

"""The synchronous layer of the host: a loaded module, and a fresh instance for each execution.

Nothing here does I/O. `Instance.run` and `Instance.resume` return the guest's answer with the
effects that it queued, and the caller decides what becomes of them: `execution` performs them,
and a test may script them.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import wasmtime

from syspool_protocol.abi import (
    AMBIENT_CAPABILITIES,
    IMPORT_MODULE,
    Answer,
    Capability,
    HostStatus,
    Job,
    TrapCause,
    parse_answer,
    read_requests,
)
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import Manifest, Site, read_manifest
from syspool_worker.engine import STACK_BYTES, Guest, engine, watch
from syspool_worker.errors import CapabilityDenied
from syspool_worker.grant import MIB, Grant

_U32 = 0xFFFF_FFFF
_IMPORT_SIGNATURE = "(i32, i32) -> (i32)"
_REQUIRED_EXPORTS = {
    "memory": "memory",
    "alloc": "(i32) -> (i32)",
    "set_job": "(i32, i32) -> ()",
    "run": "(i32, i32) -> (i64)",
    "resume": "(i32, i32) -> (i64)",
    "trap_info": "() -> (i64)",
}


class Request(NamedTuple):
    """An effect that the guest queued. `head` is one of the requests in `effects`."""

    capability: Capability
    id: int
    head: bytes
    body: bytes


class Turn(NamedTuple):
    """What one call into the guest gave. A trap or a broken limit is a failed answer."""

    answer: Answer
    result: bytes  # JSON text
    requests: list[Request]


@dataclass
class CpuMeter:
    """Guest CPU time used so far. An execution shares it with its sub-playbooks."""

    seconds: float = 0


class Module:
    """A playbook compiled to native code. Loading takes tens of ms and releases the GIL."""

    def __init__(self, wasm: bytes) -> None:
        self.manifest: Manifest = read_manifest(wasm)
        try:
            self._native = wasmtime.Module(engine(), wasm)
        except wasmtime.WasmtimeError as error:
            raise InvalidModule(f"not valid WebAssembly: {_last_line(error)}") from error
        self._check_exports()
        self.imports = frozenset(self._capability(item) for item in self._native.imports)
        self._linked: wasmtime.InstancePre | None = None

    def _check_exports(self) -> None:
        found = {item.name: _signature(item.type) for item in self._native.exports}
        for name, expected in _REQUIRED_EXPORTS.items():
            if found.get(name) != expected:
                raise InvalidModule(f"the module must export {name}: {expected}")

    def _capability(self, item: wasmtime.ImportType) -> Capability:
        name = f"{item.module}.{item.name}"
        declared = AMBIENT_CAPABILITIES.union(self.manifest.capabilities)
        if item.module != IMPORT_MODULE or item.name not in declared:
            raise InvalidModule(f"the module imports {name}, which is not a capability it declares")
        if _signature(item.type) != _IMPORT_SIGNATURE:
            raise InvalidModule(f"the import {name} must be {_IMPORT_SIGNATURE}")
        return Capability(item.name)

    def link(self, grant: Grant) -> wasmtime.InstancePre:
        """Resolve the module's imports, all of which must be in the grant."""
        if missing := self.imports - grant.capabilities:
            raise CapabilityDenied(
                f"{self.manifest.path} is denied: its grant would need the capability "
                + ", ".join(sorted(missing))
            )
        if self._linked is None:
            i32 = wasmtime.ValType.i32
            signature = wasmtime.FuncType([i32(), i32()], [i32()])
            linker = wasmtime.Linker(engine())
            for capability in self.imports:
                function = partial(_import_called, capability)
                linker.define_func(IMPORT_MODULE, capability, signature, function)
            self._linked = linker.instantiate_pre(self._native)
        return self._linked


def _signature(extern: object) -> str:
    if isinstance(extern, wasmtime.FuncType):
        params, results = (", ".join(map(str, types)) for types in (extern.params, extern.results))
        return f"({params}) -> ({results})"
    return "memory" if isinstance(extern, wasmtime.MemoryType) else "other"


def _last_line(error: Exception) -> str:
    """wasmtime puts the cause last, below a backtrace."""
    return str(error).strip().rpartition("\n")[2].strip()


class _Running(threading.local):
    instance: "Instance | None" = None


# Imports are linked once for each module, so they find their instance through the thread.
_running = _Running()


def _import_called(capability: Capability, pointer: int, length: int) -> int:
    assert _running.instance is not None
    return _running.instance.serve_import(capability, pointer & _U32, length & _U32)


class Instance:
    """One execution's memory. Calls may come from any thread, but one at a time."""

    def __init__(
        self,
        module: Module,
        grant: Grant,
        *,
        clock: Callable[[], int] = time.time_ns,
        random: Callable[[int], bytes] = os.urandom,
        meter: CpuMeter | None = None,
    ) -> None:
        """`clock` gives nanoseconds since 1970, and `random` that many bytes."""
        self._linked = module.link(grant)
        self._manifest = module.manifest
        self._limits = grant.limits
        self._clock = clock
        self._random = random
        self._meter = meter or CpuMeter()
        self._guest = Guest(grant.limits.memory_bytes)
        self._requests: list[Request] = []
        self._in_flight = 0
        self._turn_started = 0.0
        self._stop_reason: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the guest's memory. No call may be running."""
        self._guest.close()

    def run(self, payload: bytes = b"{}", job: Job | None = None) -> Turn:
        """Start the playbook on a JSON object."""

        def start() -> int:
            self._guest.start(self._linked)
            if job is not None:
                self._call_with("set_job", job.model_dump_json().encode())
            return self._call_with("run", payload)

        return self._turn(start)

    def resume(self, outcomes: list[bytes]) -> Turn:
        """Continue with any number of outcomes, each encoded by `Outcome.frame`."""
        self._in_flight -= len(outcomes)
        return self._turn(partial(self._call_with, "resume", b"".join(outcomes)))

    def stop(self, reason: str) -> None:
        """Make a running call fail within one tick. Any thread may ask."""
        self._stop_reason = self._stop_reason or reason

    def _turn(self, call: Callable[[], int]) -> Turn:
        self._requests = []
        self._turn_started = time.thread_time()
        _running.instance, watch.may_continue = self, self._may_continue
        try:
            packed = call()
            answer, result = parse_answer(self._read(packed >> 32 & _U32, packed & _U32))
            # A guest whose turns are all shorter than a tick is caught here.
            if self._stop_reason or (answer.status == "suspended" and not self._may_continue()):
                return self._failure(self._stop_reason)
            if answer.status == "suspended" and self._in_flight <= 0:
                raise InvalidModule("it waits, but has asked for no effect")
            return Turn(answer, result, self._requests)
        except (wasmtime.Trap, wasmtime.WasmtimeError) as trap:
            return self._failure(self._stop_reason, trap)
        except InvalidModule as error:
            return self._failure(self._stop_reason or f"the module broke the ABI: {error}")
        finally:
            _running.instance = watch.may_continue = None
            self._meter.seconds += time.thread_time() - self._turn_started

    def _may_continue(self) -> bool:
        used = time.thread_time() - self._turn_started
        in_all, at_once = self._limits.cpu_seconds_in_all, self._limits.cpu_seconds_between_effects
        if in_all is not None and self._meter.seconds + used > in_all:
            self.stop(f"the CPU limit of {in_all:g} s was exceeded")
        elif used > at_once:
            self.stop(f"the CPU limit of {at_once:g} s between effects was exceeded")
        return self._stop_reason is None

    def _call_with(self, export: str, data: bytes) -> int:
        pointer = self._guest.call("alloc", len(data)) & _U32
        ctypes.memmove(self._address(pointer, len(data)), data, len(data))
        return self._guest.call(export, pointer, len(data))

    def _address(self, pointer: int, length: int) -> int:
        start, size = self._guest.memory()
        if pointer + length > size:
            raise InvalidModule(f"the {length} bytes at {pointer} are outside its memory")
        return start + pointer

    def _read(self, pointer: int, length: int) -> bytes:
        return ctypes.string_at(self._address(pointer, length), length)

    def serve_import(self, capability: Capability, pointer: int, length: int) -> HostStatus:
        """Never raises: wasmtime-py would hand the exception to whichever thread asks next."""
        if not self._guest.started:
            return HostStatus.NO_MEMORY  # called from a start function
        try:
            if capability is Capability.CLOCK:
                self._fill(pointer, length, self._clock().to_bytes(8, "little", signed=True))
            elif capability is Capability.RANDOM:
                self._address(pointer, length)
                self._fill(pointer, length, self._random(length))
            else:
                self._queue(capability, self._read(pointer, length))
        except InvalidModule as error:
            self.stop(f"the module broke the ABI in a call to {capability}: {error}")
            return HostStatus.OUT_OF_BOUNDS
        except Exception as error:
            self.stop(f"the host's {capability} failed: {error!r}")
        return HostStatus.DENIED if self._stop_reason else HostStatus.DONE

    def _fill(self, pointer: int, length: int, data: bytes) -> None:
        if length != len(data):
            raise InvalidModule(f"it gave {length} bytes of room for {len(data)}")
        ctypes.memmove(self._address(pointer, length), data, length)

    def _queue(self, capability: Capability, frames: bytes) -> None:
        most = self._limits.effects_in_flight
        for frame in read_requests(frames):
            self._in_flight += 1
            if self._in_flight > most:
                self.stop(f"the limit of {most} effects in flight was exceeded")
                return
            self._requests.append(Request(capability, *frame))

    def _failure(self, reason: str | None, trap: Exception | None = None) -> Turn:
        cause, site = self._trap_info()
        message = reason or self._explain(trap, cause)
        if site is None:
            return Turn(Answer(status="failed", error=message), b"null", [])
        place = f"step `{site.step}`, line {site.line}" if site.step else f"line {site.line}"
        answer = Answer(
            status="failed", error=f"{place}: {message}", step=site.step, line=site.line
        )
        return Turn(answer, b"null", [])

    def _explain(self, trap: Exception | None, cause: int) -> str:
        if cause == TrapCause.OUT_OF_MEMORY:
            return f"the memory limit of {self._limits.memory_bytes / MIB:g} MiB was exceeded"
        if cause == TrapCause.BAD_INPUT:
            return "the module could not read its input"
        if isinstance(trap, wasmtime.Trap) and trap.trap_code is wasmtime.TrapCode.STACK_OVERFLOW:
            return f"the stack limit of {STACK_BYTES // MIB} MiB was exceeded: recursion too deep"
        assert trap is not None
        return (
            f"the module {'trapped' if self._guest.started else 'cannot start'}: {_last_line(trap)}"
        )

    def _trap_info(self) -> tuple[int, Site | None]:
        """Ask the guest why it stopped, and where. It gets a tick or two to say."""
        if not self._guest.started:
            return TrapCause.UNKNOWN, None
        self._guest.ask_after(2)
        watch.may_continue = None
        try:
            info = self._guest.call("trap_info")
        except (wasmtime.Trap, wasmtime.WasmtimeError):
            return TrapCause.UNKNOWN, None
        index, sites = info & _U32, self._manifest.source_map
        return info >> 32, sites[index - 1] if 0 < index <= len(sites) else None

"""The synchronous layer of the host: a loaded module, and a fresh instance for each execution.

Nothing here does I/O. `Instance.run` and `Instance.resume` return the guest's answer with the
effects that it queued, and the caller decides what becomes of them: `execution` performs them,
and a test may script them. A module with NoETL's plug-in ABI is made to look the same.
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
    Answer,
    Capability,
    HostStatus,
    Job,
    TrapCause,
    outcome_id,
    parse_answer,
    read_requests,
)
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import Calling, Manifest, Site, read_manifest
from syspool_protocol.module_interface import EMIT, check_declared, check_exports, check_imports
from syspool_protocol.module_trial import cause_of
from syspool_worker.engine import STACK_BYTES, Guest, watch
from syspool_worker.grant import MIB, Grant
from syspool_worker.native_code import NativeCode
from syspool_worker.plugin_run import PluginRun
from syspool_worker.supplied_answers import AnswerReader

_U32 = 0xFFFF_FFFF
_PAGE_BYTES = 65536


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
    """Native code, with the manifest under which it runs."""

    def __init__(self, code: bytes | NativeCode, manifest: Manifest | None = None) -> None:
        """Loading bytes takes tens of ms and releases the GIL.

        A plug-in has no manifest of its own. It is given one by each call, and may import more
        than that grants.
        """
        is_own = manifest is None
        if isinstance(code, bytes):
            manifest = manifest or read_manifest(code)
            code = NativeCode(code, supplied=manifest.supplied is not None)
        assert manifest is not None
        self.manifest: Manifest = manifest
        self.calling = manifest.supplied or Calling()
        self.exports = code.outline.exports.keys()
        imports = check_imports(code.outline, self.calling.abi)
        if is_own:
            check_declared(imports, manifest.capabilities)
        check_exports(code.outline, self.calling)
        self.imports = imports & AMBIENT_CAPABILITIES.union(manifest.capabilities)
        self._code = code

    def link(self, grant: Grant) -> wasmtime.InstancePre:
        """Resolve the module's imports, all of which must be in the grant."""
        grant.check_capabilities(self.manifest.path, self.imports)
        return self._code.link(_import_called)


class _Running(threading.local):
    instance: "Instance | None" = None


# Imports are linked once for each module, so they find their instance through the thread.
_running = _Running()


def _import_called(name: str, *arguments: int) -> int | None:
    assert _running.instance is not None
    status = _running.instance.serve_import(name, arguments)
    return None if name == EMIT else status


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
        self._module = module
        self._limits = grant.limits
        self._clock = clock
        self._random = random
        self._meter = meter or CpuMeter()
        self._guest = Guest(grant.limits.memory_bytes, grant.tenant)
        self._requests: list[Request] = []
        self._in_flight: dict[int, int] = {}  # the size of each request, by its id
        self._bytes_in_flight = 0
        self._plugin = PluginRun(module.manifest) if module.calling.abi == "plugin" else None
        self._parse = AnswerReader().parse if module.manifest.supplied else parse_answer
        self._turn_started = 0.0
        self._stop_reason: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the guest's memory. No call may be running."""
        self._guest.close()

    @property
    def memory_bytes(self) -> int:
        """The size of the guest's memory. No call may be running."""
        return self._guest.memory()[1] if self._guest.started else 0

    def run(self, payload: bytes = b"{}", job: Job | None = None) -> Turn:
        """Start the playbook on a JSON object."""

        def start() -> tuple[Answer, bytes]:
            self._guest.start(self._linked)
            if job is not None and not self._plugin and "set_job" in self._module.exports:
                self._call_with("set_job", job.model_dump_json().encode())
            output = self._ask(self._module.calling.entry, payload)
            if self._plugin is None:
                return self._parse(output)
            self._plugin.output = output
            return self._advance(self._plugin)

        return self._turn(start)

    def resume(self, outcomes: list[bytes]) -> Turn:
        """Continue with any number of outcomes, each encoded by `Outcome.frame`."""
        for frame in outcomes:
            self._bytes_in_flight -= self._in_flight.pop(outcome_id(frame), 0)
            if self._plugin is not None:
                self._plugin.settle(frame)
        if self._plugin is not None:
            return self._turn(partial(self._advance, self._plugin))
        return self._turn(lambda: self._parse(self._ask("resume", b"".join(outcomes))))

    def stop(self, reason: str) -> None:
        """Make a running call fail within one tick. Any thread may ask."""
        self._stop_reason = self._stop_reason or reason

    def _turn(self, call: Callable[[], tuple[Answer, bytes]]) -> Turn:
        self._requests = []
        self._turn_started = time.thread_time()
        _running.instance, watch.may_continue = self, self._may_continue
        try:
            answer, result = call()
            # A guest whose turns are all shorter than a tick is caught here.
            if self._stop_reason or (answer.status == "suspended" and not self._may_continue()):
                return self._failure(self._stop_reason)
            if answer.status == "suspended" and not self._in_flight:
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

    def _advance(self, plugin: PluginRun) -> tuple[Answer, bytes]:
        """Hand over the plug-in's next call, or else its result."""
        if call := plugin.next_call():
            self._add(Request(*call))
            return Answer(status="suspended"), b"null"
        return plugin.finish()

    def _ask(self, export: str, data: bytes) -> bytes:
        packed = self._call_with(export, data)
        pointer, length, most = packed >> 32 & _U32, packed & _U32, self._limits.response_bytes
        self._address(pointer, length)
        # The host decodes what a supplied module answers, and that cannot be interrupted.
        if self._module.manifest.supplied and length > most:
            self.stop(f"the limit of {most / MIB:g} MiB for a module's answer was exceeded")
            raise InvalidModule("its answer is too long")
        return self._read(pointer, length)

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

    def serve_import(self, name: str, arguments: tuple[int, ...]) -> HostStatus:
        """Never raises: wasmtime-py would hand the exception to whichever thread asks next."""
        if not self._guest.started:
            return HostStatus.NO_MEMORY  # called from a start function
        if not self._may_continue():  # code without loops or calls never asks by itself
            return HostStatus.DENIED
        try:
            if self._plugin is not None:
                return self._plugin.serve(name, arguments, self._read, self.stop)
            self._serve(Capability(name), arguments[0] & _U32, arguments[1] & _U32)
        except InvalidModule as error:
            self.stop(f"the module broke the ABI in a call to {name}: {error}")
            return HostStatus.OUT_OF_BOUNDS
        except Exception as error:
            self.stop(f"the host's {name} failed: {error!r}")
        return HostStatus.DENIED if self._stop_reason else HostStatus.DONE

    def _serve(self, capability: Capability, pointer: int, length: int) -> None:
        if capability is Capability.CLOCK:
            self._fill(pointer, length, self._clock().to_bytes(8, "little", signed=True))
        elif capability is Capability.RANDOM:
            self._address(pointer, length)
            self._fill(pointer, length, self._random(length))
        else:
            for frame in read_requests(self._read(pointer, length)):
                self._add(Request(capability, *frame))
                if self._stop_reason:
                    return

    def _fill(self, pointer: int, length: int, data: bytes) -> None:
        if length != len(data):
            raise InvalidModule(f"it gave {length} bytes of room for {len(data)}")
        ctypes.memmove(self._address(pointer, length), data, length)

    def _add(self, request: Request) -> None:
        if request.id in self._in_flight:
            raise InvalidModule(f"two effects in flight have the id {request.id}")
        self._requests.append(request)
        self._in_flight[request.id] = size = len(request.head) + len(request.body)
        self._bytes_in_flight += size
        limits = self._limits
        if len(self._in_flight) > limits.effects_in_flight:
            self.stop(f"the limit of {limits.effects_in_flight} effects in flight was exceeded")
        elif self._bytes_in_flight > limits.memory_bytes:  # one buffer can be passed many times
            most = limits.memory_bytes / MIB
            self.stop(f"the memory limit of {most:g} MiB was exceeded by requests in flight")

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
        if not self._guest.started:
            return f"the module cannot start: {cause_of(trap)}"
        # A supplied module need not say that it ran out of memory.
        if self.memory_bytes + _PAGE_BYTES > self._limits.memory_bytes:
            most = self._limits.memory_bytes / MIB
            return f"the module trapped at the memory limit of {most:g} MiB: {cause_of(trap)}"
        return f"the module trapped: {cause_of(trap)}"

    def _trap_info(self) -> tuple[int, Site | None]:
        """Ask the guest why it stopped, and where. It gets a tick or two to say."""
        if not self._guest.started or self._plugin or "trap_info" not in self._module.exports:
            return TrapCause.UNKNOWN, None
        self._guest.ask_after(2)
        watch.may_continue = None
        try:
            info = self._guest.call("trap_info")
        except (wasmtime.Trap, wasmtime.WasmtimeError):
            return TrapCause.UNKNOWN, None
        return info >> 32, self._module.manifest.site(info & _U32)

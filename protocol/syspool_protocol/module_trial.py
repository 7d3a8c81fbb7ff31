"""Compiles a supplied module once, in a child process with hard limits, and throws the code away.

No count of a module's parts bounds what Cranelift spends on it, and a compilation cannot be
interrupted. A module that passes here is valid, and cheap enough for a worker to compile itself.
"""

import os
import resource
import signal
import subprocess
import sys
from typing import TYPE_CHECKING

from syspool_protocol.errors import InvalidModule

if TYPE_CHECKING:
    import wasmtime

CPU_SECONDS = 10
MEMORY_BYTES = 512 * 2**20

_WALL_SECONDS = 100  # on a machine that is too busy to give it its CPU time
_INVALID = 3


def engine_config() -> "wasmtime.Config":
    """The features of WebAssembly that modules may use, here and in a worker."""
    import wasmtime

    config = wasmtime.Config()
    config.epoch_interruption = True
    # Each of these would give a module memory that the store's limit does not count.
    config.wasm_threads = False
    config.wasm_gc = False
    config.wasm_exceptions = False
    config.wasm_relaxed_simd_deterministic = True  # so that a replay agrees on any machine
    return config


def cause_of(error: Exception) -> str:
    """wasmtime puts the cause last, below a backtrace."""
    return str(error).strip().rpartition("\n")[2].strip()


def try_compiling(wasm: bytes) -> None:
    """Raise InvalidModule unless wasmtime compiles the module within the limits."""
    command = [sys.executable, "-P", "-m", __name__, str(CPU_SECONDS), str(MEMORY_BYTES)]
    try:
        child = subprocess.run(command, input=wasm, capture_output=True, timeout=_WALL_SECONDS)
    except subprocess.TimeoutExpired:
        raise InvalidModule(f"the module did not compile within {_WALL_SECONDS} s") from None
    if child.returncode == _INVALID:
        raise InvalidModule(f"not valid WebAssembly: {child.stdout.decode(errors='replace')}")
    if child.returncode in (-signal.SIGKILL, -signal.SIGABRT, -signal.SIGSEGV):
        raise InvalidModule(f"compiling the module takes more than {limits_in_words()}")
    if child.returncode != 0:
        reason = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InvalidModule(f"the module could not be checked: {reason or child.returncode}")


def limits_in_words() -> str:
    return f"the limit of {CPU_SECONDS} s of CPU and {MEMORY_BYTES // 2**20} MiB"


def lower_limits(limits: dict[int, int]) -> None:
    """Lower this process's resource limits for good."""
    for which, most in limits.items():
        _, ceiling = resource.getrlimit(which)
        allowed = most if ceiling == resource.RLIM_INFINITY else min(most, ceiling)
        resource.setrlimit(which, (allowed, allowed))


def _main(cpu_seconds: int, memory_bytes: int) -> None:
    import wasmtime

    os.nice(5)
    lower_limits(
        {
            resource.RLIMIT_CPU: cpu_seconds,
            resource.RLIMIT_DATA: memory_bytes,
            resource.RLIMIT_CORE: 0,
        }
    )
    config = engine_config()
    config.parallel_compilation = False
    try:
        wasmtime.Module(wasmtime.Engine(config), sys.stdin.buffer.read())
    except wasmtime.WasmtimeError as error:
        sys.stdout.buffer.write(cause_of(error)[:500].encode())
        sys.exit(_INVALID)


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))

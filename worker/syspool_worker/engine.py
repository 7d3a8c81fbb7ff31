"""The process's one wasmtime engine, and the watchdog that can stop a guest running on it.

A thread advances the engine's epoch. At each tick a running guest calls back into Python, on its
own thread, to ask whether it may go on. Asking, where a plain epoch deadline would trap, lets the
limit be CPU time (a busy machine fails nobody) and lets a cancelled execution stop at once.
"""

import ctypes
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import wasmtime

# The C API has the epoch callback, and wasmtime-py binds it but does not wrap it.
from wasmtime import _bindings

TICK_SECONDS = 0.05
STACK_BYTES = 1024 * 1024


@functools.cache
def _start_engine() -> wasmtime.Engine:
    config = wasmtime.Config()
    config.epoch_interruption = True
    config.max_wasm_stack = STACK_BYTES
    # Each of these would give a module memory that the store's limit does not count.
    config.wasm_threads = False
    config.wasm_gc = False
    started = wasmtime.Engine(config)

    def tick() -> None:
        while True:
            time.sleep(TICK_SECONDS)
            started.increment_epoch()

    threading.Thread(target=tick, name="syspool-epochs", daemon=True).start()
    return started


_starting = threading.Lock()


def engine() -> wasmtime.Engine:
    with _starting:
        return _start_engine()


class _Watch(threading.local):
    may_continue: Callable[[], bool] | None = None


watch = _Watch()
"""Set `watch.may_continue` on a thread before calling into a guest from it."""

_EpochCallback = ctypes.CFUNCTYPE(
    ctypes.c_size_t,
    ctypes.POINTER(_bindings.wasmtime_context_t),
    ctypes.c_void_p,
    ctypes.POINTER(ctypes.c_uint64),
    ctypes.POINTER(_bindings.wasmtime_update_deadline_kind_t),
)
_NO_FINALIZER = ctypes.cast(0, ctypes.CFUNCTYPE(None, ctypes.c_void_p))


def _on_tick(_context: Any, _data: Any, ticks_to_next: Any, _kind: Any) -> int:
    if watch.may_continue is not None and watch.may_continue():
        ticks_to_next[0] = 1
        return 0
    error = _bindings.wasmtime_error_new(b"stopped by the host")
    return ctypes.addressof(error.contents)


_ON_TICK = _EpochCallback(_on_tick)


def watched_store(memory_bytes: int) -> wasmtime.Store:
    """A store for one instance."""
    store = wasmtime.Store(engine())
    store.set_limits(
        memory_size=memory_bytes, table_elements=100_000, instances=1, tables=4, memories=1
    )
    _bindings.wasmtime_store_epoch_deadline_callback(store.ptr(), _ON_TICK, None, _NO_FINALIZER)
    store.set_epoch_deadline(1)
    return store

"""The process's one wasmtime engine, and the only code that goes below wasmtime-py's wrappers.

It does so because the pooling allocator and the epoch callback have no wrapper, and because the
wrapper of a call checks types through dozens of foreign calls, each of which gives up the GIL,
though `Module` has checked them once for all.

A thread advances the engine's epoch. At each tick a running guest calls back into Python, on its
own thread, to ask whether it may go on. Asking, where a plain epoch deadline would trap, lets the
limit be CPU time (a busy machine fails nobody) and lets a cancelled execution stop at once.
"""

import ctypes
import functools
import mmap
import threading
import time
from collections import Counter
from collections.abc import Callable
from ctypes import byref, c_bool, c_char_p, c_int64, c_size_t, c_uint64, c_void_p
from typing import Any

import wasmtime
from wasmtime import _bindings, _ffi

from syspool_protocol.module_outline import MOST_TABLE_ELEMENTS
from syspool_protocol.module_trial import engine_config

TICK_SECONDS = 0.05
STACK_BYTES = 1024 * 1024
MAX_INSTANCES = 2048
# Sub-playbooks hold instances while they wait, and must not leave the residents without one.
MAX_TENANTS_INSTANCES = MAX_INSTANCES - 256
MAX_TENANT_INSTANCES = 512

_SLOT_BYTES = 2**32 + 2**26  # address space for one memory and its guard pages
_WARM_SLOTS = 2
# This much of a used memory is zeroed for its next guest rather than handed back. Faulting it in
# again would double the guest's time for a batch of 1,000 rows.
_WARM_BYTES = 8 * 1024 * 1024


def _pool_memories(config: wasmtime.Config) -> None:
    """Reuse mappings. With threads about, mapping one anew costs more than a small run does."""
    try:
        # The pool reserves address space up front, and wasmtime aborts the process if it cannot.
        mmap.mmap(-1, MAX_INSTANCES * _SLOT_BYTES, mmap.MAP_PRIVATE, prot=0).close()
    except OSError:
        return
    pool = _bindings.wasmtime_pooling_allocation_config_new()
    _bindings.wasmtime_pooling_allocation_config_total_core_instances_set(pool, MAX_INSTANCES)
    _bindings.wasmtime_pooling_allocation_config_total_memories_set(pool, MAX_INSTANCES)
    _bindings.wasmtime_pooling_allocation_config_total_tables_set(pool, MAX_INSTANCES)
    _bindings.wasmtime_pooling_allocation_config_total_stacks_set(pool, 0)
    _bindings.wasmtime_pooling_allocation_config_table_elements_set(pool, MOST_TABLE_ELEMENTS)
    _bindings.wasmtime_pooling_allocation_config_max_unused_warm_slots_set(pool, _WARM_SLOTS)
    _bindings.wasmtime_pooling_allocation_config_linear_memory_keep_resident_set(pool, _WARM_BYTES)
    _bindings.wasmtime_pooling_allocation_config_table_keep_resident_set(pool, _WARM_BYTES)
    _bindings.wasmtime_pooling_allocation_strategy_set(config.ptr(), pool)
    _bindings.wasmtime_pooling_allocation_config_delete(pool)


@functools.cache
def _start_engine() -> wasmtime.Engine:
    config = engine_config()
    config.max_wasm_stack = STACK_BYTES
    _pool_memories(config)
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


def _on_tick(_context: Any, _data: Any, ticks_to_next: Any, _kind: Any) -> int:
    if watch.may_continue is not None and watch.may_continue():
        ticks_to_next[0] = 1
        return 0
    error = _bindings.wasmtime_error_new(b"stopped by the host")
    return ctypes.addressof(error.contents)


_ON_TICK = _EpochCallback(_on_tick)


class _Seats:
    """How many of the engine's instances each tenant holds."""

    def __init__(self) -> None:
        self._held: Counter[str] = Counter()
        self._lock = threading.RLock()  # a guest that is collected gives its seat back at any time

    def take(self, tenant: str) -> None:
        with self._lock:
            if self._held[tenant] >= MAX_TENANT_INSTANCES:
                limit = f"{MAX_TENANT_INSTANCES} instances of one tenant"
            elif self._held.total() >= MAX_TENANTS_INSTANCES:
                limit = f"{MAX_TENANTS_INSTANCES} instances of all tenants"
            else:
                self._held[tenant] += 1
                return
        raise wasmtime.WasmtimeError(f"the worker's limit of {limit} was exceeded")

    def give_back(self, tenant: str) -> None:
        with self._lock:
            self._held -= Counter([tenant])


_seats = _Seats()


def _brief(name: str, result: Any, *arguments: Any) -> Any:
    """A function of wasmtime that returns at once, and so is called without giving up the GIL.

    Getting the GIL back from a busy event loop would take far longer than the call.
    """
    return ctypes.PYFUNCTYPE(result, *arguments)((f"wasmtime_{name}", _ffi.dll))


_Store = ctypes.POINTER(_bindings.wasmtime_store_t)
_Context = ctypes.POINTER(_bindings.wasmtime_context_t)
_new_store = _brief("store_new", _Store, c_void_p, c_void_p, c_void_p)
_context_of = _brief("store_context", _Context, c_void_p)
_limit = _brief("store_limiter", None, c_void_p, *[c_int64] * 5)
_on_deadline = _brief(
    "store_epoch_deadline_callback", None, c_void_p, _EpochCallback, c_void_p, c_void_p
)
_set_deadline = _brief("context_set_epoch_deadline", None, c_void_p, c_uint64)
_find_export = _brief(
    "instance_export_get", c_bool, c_void_p, c_void_p, c_char_p, c_size_t, c_void_p
)
_memory_start = _brief("memory_data", c_void_p, c_void_p, c_void_p)
_memory_size = _brief("memory_data_size", c_size_t, c_void_p, c_void_p)


class Guest:
    """A store and the one instance in it. Its calls raise `wasmtime.Trap` or `WasmtimeError`."""

    _store: Any = None  # once it is closed

    def __init__(self, memory_bytes: int, tenant: str | None) -> None:
        self._tenant = tenant
        self._seated: str | None = None
        self._store = _new_store(engine().ptr(), None, None)
        _limit(self._store, memory_bytes, MOST_TABLE_ELEMENTS, 1, 1, 1)  # instance, table, memory
        _on_deadline(self._store, _ON_TICK, None, None)
        self._open_context = _context_of(self._store)
        self._instance = _bindings.wasmtime_instance_t()
        self._exports: dict[str, Any] = {}
        self._values = (_bindings.wasmtime_val_raw_t * 2)()
        self.started = False

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            _bindings.wasmtime_store_delete(store)
        if self._seated is not None:
            _seats.give_back(self._seated)
            self._seated = None

    @property
    def _context(self) -> Any:
        if self._store is None:
            raise ValueError("the guest is closed")
        return self._open_context

    def ask_after(self, ticks: int) -> None:
        """Let the guest run for that many ticks before it first asks whether it may go on."""
        _set_deadline(self._context, ticks)

    def start(self, linked: wasmtime.InstancePre) -> None:
        if self._tenant is not None:
            _seats.take(self._tenant)
            self._seated = self._tenant
        self.ask_after(1)
        instantiate = _bindings.wasmtime_instance_pre_instantiate
        _enter(instantiate, linked.ptr(), self._context, byref(self._instance))
        self.started = True

    def call(self, name: str, first: int = 0, second: int = 0) -> int:
        """Call an export that takes up to two i32. Mask the result if it is narrower than i64."""
        values = self._values
        values[0].i32, values[1].i32 = first, second
        function = byref(self._export(name).func)
        _enter(_bindings.wasmtime_func_call_unchecked, self._context, function, values, 2)
        return int(values[0].i64)

    def memory(self) -> tuple[int, int]:
        """The address and the size of the guest's memory, until the next call."""
        context, memory = self._context, byref(self._export("memory").memory)
        return _memory_start(context, memory) or 0, _memory_size(context, memory)

    def _export(self, name: str) -> Any:
        if name not in self._exports:
            item, text = _bindings.wasmtime_extern_t(), name.encode()
            found = _find_export(self._context, byref(self._instance), text, len(text), byref(item))
            assert found, name
            self._exports[name] = item.of
        return self._exports[name]


def _enter(function: Callable[..., Any], *arguments: object) -> None:
    """Call a C function that runs guest code, and so takes a place for a trap last."""
    trap = ctypes.POINTER(_bindings.wasm_trap_t)()
    if error := function(*arguments, byref(trap)):
        raise wasmtime.WasmtimeError._from_ptr(error)
    if trap:
        raise wasmtime.Trap._from_ptr(trap)

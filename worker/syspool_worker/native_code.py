"""WebAssembly compiled for this machine, by this process. No other native code is ever loaded."""

from collections.abc import Callable
from functools import partial

import wasmtime

from syspool_protocol.errors import InvalidModule
from syspool_protocol.module_outline import check_proportions, read_outline
from syspool_protocol.module_trial import cause_of
from syspool_worker.engine import engine


class NativeCode:
    def __init__(self, wasm: bytes, *, supplied: bool) -> None:
        """`supplied` says that our compiler may not have made the module."""
        if supplied:
            check_proportions(wasm)
        self.outline = read_outline(wasm)
        try:
            self._native = wasmtime.Module(engine(), wasm)
        except wasmtime.WasmtimeError as error:
            raise InvalidModule(f"not valid WebAssembly: {cause_of(error)}") from error
        self._linked: wasmtime.InstancePre | None = None

    def link(self, serve: Callable[..., int | None]) -> wasmtime.InstancePre:
        """Make every import call `serve` with its name and arguments. That is done only once."""
        if self._linked is None:
            linker = wasmtime.Linker(engine())
            linker.allow_shadowing = True  # a module may import one function twice
            for item in self._native.imports:
                assert item.name is not None and isinstance(item.type, wasmtime.FuncType)
                linker.define_func(item.module, item.name, item.type, partial(serve, item.name))
            self._linked = linker.instantiate_pre(self._native)
        return self._linked

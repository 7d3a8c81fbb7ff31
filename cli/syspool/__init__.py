"""syspool's Python API: compile a playbook here, and test one with `syspool.testing`."""

from importlib import import_module
from typing import TYPE_CHECKING

from syspool_protocol.errors import SyspoolError

if TYPE_CHECKING:
    from syspool_compiler import CompiledPlaybook, CompileError, Diagnostic, compile_playbook

__all__ = ["CompileError", "CompiledPlaybook", "Diagnostic", "SyspoolError", "compile_playbook"]


def __getattr__(name: str) -> object:
    """The compiler is loaded on first use, so that commands which do not need it start quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("syspool_compiler"), name)

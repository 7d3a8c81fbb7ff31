"""Compiles a YAML playbook to a WebAssembly module.

    loader      bytes to a YAML tree with positions (`nodes`)
    workflow    the tree to a checked model, and the model to `ir`
    composition the same for a `Composition`, whose tasks are steps
    template    Jinja templates to `ir`
    python      Python to `ir`: the code of steps, and the guest library in `library`
    backend     `ir` to WebAssembly, linked with runtime.wasm

`pipeline` calls them in that order. `read_model` lends the loader to other YAML files.
A ready-made module goes through `wasm_playbook` instead. `confined` runs it all under limits.
"""

from syspool_compiler.beside import Beside, files_named, path_named, sent_file
from syspool_compiler.blueprint import Blueprint, read_blueprint
from syspool_compiler.compiled import CompiledPlaybook
from syspool_compiler.confined import compile_confined
from syspool_compiler.diagnostics import CompileError, Diagnostic
from syspool_compiler.pipeline import compile_playbook, fingerprint
from syspool_compiler.structure import Structure
from syspool_compiler.tool_calls import Argument, ToolCall
from syspool_compiler.typed_files import read_model

__all__ = [
    "Argument",
    "Beside",
    "Blueprint",
    "CompileError",
    "CompiledPlaybook",
    "Diagnostic",
    "Structure",
    "ToolCall",
    "compile_confined",
    "compile_playbook",
    "files_named",
    "fingerprint",
    "path_named",
    "read_blueprint",
    "read_model",
    "sent_file",
]

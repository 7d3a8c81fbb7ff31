"""The compiler's passes, in order."""

import functools
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import syspool_protocol
from syspool_compiler import loader
from syspool_compiler.backend import linker
from syspool_compiler.beside import Beside, no_files, text_at
from syspool_compiler.compiled import CompiledPlaybook, compiled
from syspool_compiler.diagnostics import Report
from syspool_compiler.sites import Context
from syspool_compiler.wasm_playbook import compile_wasm_playbook
from syspool_compiler.workflow.lower_playbook import lower_playbook
from syspool_compiler.workflow.model import Call, Playbook
from syspool_compiler.workflow.read_playbook import read_playbook
from syspool_compiler.workflow.read_plugins import with_plugin_capabilities
from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability
from syspool_protocol.manifest import SECTION_NAME, Manifest, digest


@contextmanager
def _without_cycle_collection() -> Iterator[None]:
    """The passes build one large graph that lives to the end. CPython's collector would walk it
    again and again as it grows, which makes large playbooks slower by the step than small ones.
    """
    if not gc.isenabled():  # by another thread's compilation, or by the program
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def compile_playbook(
    source: bytes | str, file: str = "<playbook>", beside: Beside = no_files
) -> CompiledPlaybook:
    """Compile a playbook, or raise a CompileError that holds all of its faults.

    `file` is used in diagnostics only: the same source always gives the same module.
    `beside` reads the files that the source names.
    """
    with _without_cycle_collection():
        document = loader.load(source, file)
    match text_at(document.root, "kind"):
        case "WasmPlaybook":
            return compile_wasm_playbook(document, beside)
        case _:
            return _compile_workflow(document)


@_without_cycle_collection()
def _compile_workflow(document: loader.Document) -> CompiledPlaybook:
    report = document.report
    playbook = read_playbook(document.root, report)
    _check_declared_capabilities(playbook, report)
    if not playbook.steps:
        report.raise_errors()
    # Lowering finds the faults in templates and Python, so it runs even after other errors.
    program = lower_playbook(playbook, Context(report))
    report.raise_errors()
    linked = linker.link(program)
    manifest = Manifest(
        path=playbook.identity.path,
        source_digest=digest(document.text.encode()),
        capabilities=with_plugin_capabilities(
            set(map(Capability, linked.imports)), playbook.declared_capabilities or ()
        ),
        resident=playbook.resident,
        source_map=tuple(program.sites),
    )
    wasm = linker.with_custom_section(
        linked.wasm, SECTION_NAME, manifest.model_dump_json().encode()
    )
    return compiled(document, playbook.identity, wasm, manifest)


@functools.cache
def fingerprint() -> str:
    """Changes whenever the same source might compile to another module."""
    packages = (Path(__file__).parent, Path(syspool_protocol.__file__).parent)
    files = (file for package in packages for file in sorted(package.rglob("*")))
    return digest(b"".join(f.read_bytes() for f in files if f.suffix in (".py", ".pyg", ".wasm")))


def _check_declared_capabilities(playbook: Playbook, report: Report) -> None:
    if playbook.declared_capabilities is None:
        return
    needs_declaring = set(Capability) - AMBIENT_CAPABILITIES - playbook.declared_capabilities
    needs_declaring.discard(Capability.WASM)  # a plug-in gets only what is declared
    for step in playbook.steps.values():
        for call in (task.work for task in step.tasks()):
            if isinstance(call, Call) and call.kind in needs_declaring:
                message = f"the capability `{call.kind}` is used but not declared"
                report.error(call.at, message, "add it to `executor.capabilities`")

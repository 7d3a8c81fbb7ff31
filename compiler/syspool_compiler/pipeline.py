"""The compiler's passes, in order."""

import functools
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import syspool_protocol
from syspool_compiler import ir, loader
from syspool_compiler.backend import linker
from syspool_compiler.beside import Beside, no_files, text_at
from syspool_compiler.compiled import CompiledPlaybook, compiled
from syspool_compiler.composition.lower import lower_composition
from syspool_compiler.composition.plan import build_plan, number_nodes
from syspool_compiler.composition.read_composition import read_composition
from syspool_compiler.diagnostics import CompileError, Report
from syspool_compiler.sites import Context
from syspool_compiler.structure import Structure, graph_of_composition, graph_of_playbook
from syspool_compiler.tool_calls import tool_calls
from syspool_compiler.wasm_playbook import compile_wasm_playbook
from syspool_compiler.workflow.lower_playbook import lower_playbook
from syspool_compiler.workflow.model import Call, Step
from syspool_compiler.workflow.read_identity import Identity
from syspool_compiler.workflow.read_playbook import read_playbook
from syspool_compiler.workflow.read_plugins import with_plugin_capabilities
from syspool_protocol import dag_plan
from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability
from syspool_protocol.manifest import SECTION_NAME, Manifest, Residency, digest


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
        case "Composition":
            return _compile_composition(document, beside)
        case _:
            return _compile_workflow(document)


@_without_cycle_collection()
def _compile_workflow(document: loader.Document) -> CompiledPlaybook:
    report = document.report
    playbook = read_playbook(document.root, report)
    for step in playbook.steps.values():
        _check_declared_capabilities(step, playbook.declared_capabilities, report)
    if not playbook.steps:
        report.raise_errors()
    # Lowering finds the faults in templates and Python, so it runs even after other errors.
    program = lower_playbook(playbook, Context(report))
    report.raise_errors()
    declared = playbook.declared_capabilities
    linked = _link(document, playbook.identity, program, declared, playbook.resident)
    calls = [call for step in playbook.steps.values() for call in tool_calls(step, report.file)]
    structure = Structure.of(graph_of_playbook(playbook), calls, report.file)
    return replace(linked, calls=tuple(calls), structure=structure)


@_without_cycle_collection()
def _compile_composition(document: loader.Document, beside: Beside) -> CompiledPlaybook:
    composition = read_composition(document.root, document.report, beside)
    declared, ids = composition.declared_capabilities, number_nodes(composition)
    for work in composition.work:
        _check_declared_capabilities(work.step, declared, work.report)
    program = lower_composition(composition, ids) if composition.work else None
    if program is None or any(each.severity == "error" for each in composition.diagnostics):
        raise CompileError(composition.diagnostics)
    linked = _link(document, composition.identity, program, declared, Residency())
    plan = dag_plan.encode_plan(build_plan(composition, ids))
    wasm = linker.with_custom_section(linked.wasm, dag_plan.SECTION_NAME, plan)
    calls = [call for work in composition.work for call in tool_calls(work.step, work.report.file)]
    structure = Structure.of(graph_of_composition(composition), calls, document.report.file)
    return replace(
        linked, wasm=wasm, warnings=composition.diagnostics, calls=tuple(calls), structure=structure
    )


def _link(
    document: loader.Document,
    identity: Identity,
    program: ir.Program,
    declared: frozenset[str] | None,
    resident: Residency,
) -> CompiledPlaybook:
    linked = linker.link(program)
    manifest = Manifest(
        path=identity.path,
        source_digest=digest(document.text.encode()),
        capabilities=with_plugin_capabilities(set(map(Capability, linked.imports)), declared or ()),
        resident=resident,
        source_map=tuple(program.sites),
    )
    wasm = linker.with_custom_section(
        linked.wasm, SECTION_NAME, manifest.model_dump_json().encode()
    )
    return compiled(document, identity, wasm, manifest)


@functools.cache
def fingerprint() -> str:
    """Changes whenever the same source might compile to another module."""
    packages = (Path(__file__).parent, Path(syspool_protocol.__file__).parent)
    files = (file for package in packages for file in sorted(package.rglob("*")))
    return digest(b"".join(f.read_bytes() for f in files if f.suffix in (".py", ".pyg", ".wasm")))


def _check_declared_capabilities(
    step: Step, declared: frozenset[str] | None, report: Report
) -> None:
    if declared is None:
        return
    needs_declaring = set(Capability) - AMBIENT_CAPABILITIES - declared
    needs_declaring.discard(Capability.WASM)  # a plug-in gets only what is declared
    for call in (task.work for task in step.tasks()):
        if isinstance(call, Call) and call.kind in needs_declaring:
            message = f"the capability `{call.kind}` is used but not declared"
            report.error(call.at, message, "add it to `executor.capabilities`")

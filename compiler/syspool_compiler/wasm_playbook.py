"""`kind: WasmPlaybook`: checks a ready-made module, and gives it a manifest.

The module's bytes stay as they are. The manifest is made from the document and appended, where it
overrules any that the module brought, so a module has no say in its path or its capabilities.
From then on it is stored, loaded and run as a compiled playbook is.
"""

import base64
import re

from syspool_compiler.backend.linker import with_custom_section
from syspool_compiler.beside import Beside
from syspool_compiler.compiled import CompiledPlaybook, compiled
from syspool_compiler.diagnostics import CompileError, Position, Report
from syspool_compiler.loader import Document
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.read_identity import read_identity
from syspool_compiler.workflow.read_playbook import (
    API_VERSIONS,
    read_capabilities,
    read_residency,
    warn_of_unknown_keys,
)
from syspool_compiler.workflow.read_plugins import with_plugin_capabilities
from syspool_compiler.workflow.read_schedule import read_schedule
from syspool_protocol.abi import Capability
from syspool_protocol.errors import InvalidModule, SyspoolError
from syspool_protocol.manifest import SECTION_NAME, Calling, Manifest, Site, digest, read_manifest
from syspool_protocol.module_interface import (
    check_declared,
    check_exports,
    check_imports,
    speaks_syspool,
)
from syspool_protocol.module_outline import Outline, check_proportions, read_outline
from syspool_protocol.module_trial import try_compiling
from syspool_protocol.wasm_binary import custom_section

_DIGEST = re.compile(r"(?:sha256:)?([0-9a-f]{64})")


def compile_wasm_playbook(document: Document, beside: Beside) -> CompiledPlaybook:
    report = document.report
    fields = Fields(document.root, "a WasmPlaybook", report)
    fields.ignore("kind")
    if fields.take("apiVersion", required=True):
        fields.choice("apiVersion", API_VERSIONS, API_VERSIONS[0])
    metadata = Fields(fields.take("metadata", required=True), "`metadata`", report, fields.at)
    identity, resident = read_identity(metadata), read_residency(metadata)
    read_schedule(metadata, identity.path)
    declared = read_capabilities(fields.nested("executor")) or frozenset()
    module = Fields(fields.take("module", required=True), "`module`", report, fields.at)
    warn_of_unknown_keys(fields)
    if not module.is_mapping:
        report.raise_errors()
    wasm, at = _read_module(module, beside)
    calling = _read_calling(module)
    module.finish()
    report.raise_errors()
    try:
        check_proportions(wasm)
        outline = read_outline(wasm)
        calling = _settle_abi(calling, module, outline)
        manifest = Manifest(
            path=identity.path,
            source_digest=digest(document.text.encode()),
            capabilities=_capabilities(outline, calling, declared, fields),
            resident=resident,
            source_map=_source_map(wasm),
            supplied=calling,
        )
        check_exports(outline, calling)
        wasm = with_custom_section(wasm, SECTION_NAME, manifest.model_dump_json().encode())
        check_proportions(wasm)  # as a worker will find it
        report.raise_errors()
        try_compiling(wasm)
    except InvalidModule as error:
        report.error(at, str(error))
        raise CompileError(report.diagnostics) from error
    return compiled(document, identity, wasm, manifest)


def _read_module(module: Fields, beside: Beside) -> tuple[bytes, Position]:
    """The module's bytes, if they have the digest, and where the document names them."""
    report, wasm = module.report, None
    module.take("file", "base64", required=True)
    key = "file" if "file" in module else "base64"
    at, text = module.key_at(key), module.text(key)
    try:
        if text is not None and key == "file":
            wasm = beside(text)
        elif text is not None:
            wasm = base64.b64decode("".join(text.split()), validate=True)
    except SyspoolError as error:
        report.error(at, str(error))
    except ValueError as error:
        report.error(at, f"`base64` cannot be decoded: {error}")
    written = module.text("digest")
    hint = None if wasm is None else f"the module's SHA-256 is {digest(wasm)}"
    if written is None:
        report.error(module.key_at("digest"), "`module` needs `digest`", hint)
    else:
        _check_digest(written, wasm, module.key_at("digest"), hint, report)
    return wasm or b"", at


def _check_digest(
    written: str, wasm: bytes | None, at: Position, hint: str | None, report: Report
) -> None:
    parts = _DIGEST.fullmatch(written.lower())
    if parts is None:
        report.error(at, "`digest` must be a SHA-256, as 64 hexadecimal digits", hint)
    elif wasm is not None and parts[1] != digest(wasm):
        report.error(at, "the module does not match its digest", hint)


def _read_calling(module: Fields) -> Calling:
    return Calling(
        abi=module.choice("abi", ("syspool", "plugin"), "syspool"),
        entry=module.text("entry") or "run",
        result=module.choice("result", ("base64", "json"), "base64"),
    )


def _settle_abi(calling: Calling, module: Fields, outline: Outline) -> Calling:
    if "abi" not in module and not speaks_syspool(outline):
        return calling.model_copy(update={"abi": "plugin"})
    if calling.abi == "syspool" and "result" in module:
        message = "`result` has no effect: it is for modules with the plugin ABI"
        module.report.warn(module.key_at("result"), message)
    return calling


def _capabilities(
    outline: Outline, calling: Calling, declared: frozenset[str], fields: Fields
) -> tuple[Capability, ...]:
    imports = check_imports(outline, calling.abi)
    try:
        check_declared(imports, declared)
    except InvalidModule as error:
        at = fields.key_at("executor" if "executor" in fields else "module")
        fields.report.error(at, str(error), "list what it imports in `executor.capabilities`")
    return with_plugin_capabilities(imports, declared)


def _source_map(wasm: bytes) -> tuple[Site, ...]:
    """Places in the YAML that it was compiled from: all that is kept of a module's own manifest."""
    return () if custom_section(wasm, SECTION_NAME) is None else read_manifest(wasm).source_map

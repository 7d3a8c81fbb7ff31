"""What compiling gives, whatever the kind of document."""

from dataclasses import dataclass, field

from syspool_compiler.diagnostics import Diagnostic
from syspool_compiler.loader import Document
from syspool_compiler.nodes import Json, to_json
from syspool_compiler.structure import Structure
from syspool_compiler.tool_calls import ToolCall
from syspool_compiler.workflow.read_identity import Identity
from syspool_protocol.manifest import Manifest


@dataclass(frozen=True)
class CompiledPlaybook:
    wasm: bytes
    manifest: Manifest
    text: str  # the source, decoded
    document: dict[str, Json]  # the source, parsed
    warnings: tuple[Diagnostic, ...]
    overrides: str | None = None  # the system playbook that it asks to replace
    overridable: bool = False
    calls: tuple[ToolCall, ...] = ()  # those with effects
    structure: Structure = field(default_factory=Structure)

    @property
    def kind(self) -> str:
        """As the catalog spells it."""
        return str(self.document["kind"]).lower()


def compiled(
    document: Document, identity: Identity, wasm: bytes, manifest: Manifest
) -> CompiledPlaybook:
    parsed = to_json(document.root)
    assert isinstance(parsed, dict)
    warnings = document.report.diagnostics
    return CompiledPlaybook(
        wasm, manifest, document.text, parsed, warnings, identity.overrides, identity.overridable
    )

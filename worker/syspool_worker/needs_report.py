"""A registered version's needs beside its grant, in the form that the API answers with."""

from syspool_compiler import CompiledPlaybook, Structure
from syspool_protocol import wire
from syspool_protocol.abi import AMBIENT_CAPABILITIES
from syspool_protocol.inspection_wire import MOST_NEEDS, Granted, Need, Needs
from syspool_protocol.manifest import read_manifest
from syspool_worker.grant import ALL_METHODS, Grant, HttpRule
from syspool_worker.needs import needs_of
from syspool_worker.settings import WorkerSettings

_TEXT_CHARACTERS = 500


def report_needs(
    ref: wire.ModuleRef,
    entry: wire.CatalogEntry,
    wasm: bytes,
    structure_json: bytes,
    settings: WorkerSettings,
) -> Needs:
    calls = Structure.model_validate_json(structure_json).calls
    playbook = CompiledPlaybook(
        wasm, read_manifest(wasm), entry.content or "", entry.payload, warnings=(), calls=calls
    )
    found = sorted(needs_of(playbook, settings.policy), key=lambda need: need.verdict != "denied")
    needs = [
        Need(
            what=" ".join(need.what.split())[:_TEXT_CHARACTERS],
            verdict=need.verdict,
            reason=need.reason[:_TEXT_CHARACTERS],
            line=None if need.file else need.line,
        )
        for need in found[:MOST_NEEDS]
    ]
    return Needs(
        worker_id=settings.worker_id,
        needs=needs,
        omitted=len(found) - len(needs),
        granted=_granted(settings.policy.grant_for(ref.path, ref.tenant)),
    )


def _granted(grant: Grant) -> Granted:
    return Granted(
        capabilities=sorted(grant.capabilities - AMBIENT_CAPABILITIES),
        http=[_rule_text(rule) for rule in grant.http],
        secrets=sorted(grant.secrets),
        subjects=list(grant.subjects),
        streams=list(grant.streams),
        buckets=list(grant.buckets),
        playbooks=[*grant.callees, *grant.system_callees],
        limits=grant.limits.model_dump(),
    )


def _rule_text(rule: HttpRule) -> str:
    methods = [] if rule.methods == ALL_METHODS else [",".join(sorted(rule.methods))]
    routes = [] if "*" in rule.routes else rule.routes
    return " ".join([*methods, rule.origin, *routes])

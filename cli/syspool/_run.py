"""`syspool run`: compile one playbook and run it in this process, in the workers' own sandbox."""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path

from syspool._compiling import compile_file
from syspool._console import Verdict, answer_verdict, note, refusal_as_verdict
from syspool._errors import InputError, UsageError
from syspool._neighbours import Neighbours
from syspool_compiler import CompiledPlaybook
from syspool_protocol import dag_plan
from syspool_protocol.abi import GuestEvent
from syspool_protocol.effects import PlaybookRequest
from syspool_protocol.nats_access import NatsSecurity
from syspool_worker import BadSetting, Host, Module, PluginFiles, Policy, Resolved


def run(
    file: Path,
    payload: bytes,
    allow_http: Sequence[str],
    policy_file: Path | None,
    *,
    as_json: bool,
) -> bool:
    """Return whether the playbook completed."""
    policy = local_policy(allow_http, policy_file, as_json=as_json)
    with refusal_as_verdict(as_json=as_json):
        verdict = asyncio.run(_execute(file, payload, policy))
    answer_verdict(verdict, as_json=as_json)
    return verdict.error is None


def local_policy(allow_http: Sequence[str], file: Path | None, *, as_json: bool = False) -> Policy:
    """A bad flag or variable is wrong usage, and a bad file is a refusal."""
    try:
        policy = Policy.from_env(os.environ, allow_http=allow_http, local=True)
    except BadSetting as error:
        raise UsageError(str(error)) from error
    if file is None:
        return policy
    with refusal_as_verdict(as_json=as_json):
        return Policy.from_env(os.environ, file=file, allow_http=allow_http, local=True)


def local_host(file: Path, playbook: CompiledPlaybook, policy: Policy) -> Host:
    """A host whose catalog is the files near `file`."""
    nats_url = os.environ.get("NATS_URL", "").strip() or None
    resolver = _FileResolver(Neighbours(file, playbook))
    return Host(
        policy,
        resolver=resolver,
        nats_url=nats_url,
        nats_security=NatsSecurity.from_env(os.environ),
        plugins=PluginFiles(file.parent),
    )


async def _execute(file: Path, payload: bytes, policy: Policy) -> Verdict:
    playbook = compile_file(file)
    if playbook.kind == dag_plan.KIND:
        from syspool import _solo

        return await _solo.execute(file, playbook, payload, policy)
    async with local_host(file, playbook, policy) as host:
        ended = await host.execute(Module(playbook.wasm), payload, on_event=show_prints)
    if ended.events_dropped:
        note(f"warning: {ended.events_dropped:,} later prints and step events are not shown")
    return Verdict(ended.result, ended.error)


def show_prints(event: GuestEvent) -> None:
    if event.name == "log":
        note(f"[{event.step}] {event.message}")


class _FileResolver:
    """A file has only one version, so `version` chooses nothing."""

    def __init__(self, neighbours: Neighbours) -> None:
        self._neighbours = neighbours
        self._modules: dict[str, Module] = {}

    async def resolve(self, request: PlaybookRequest, caller: str, tenant: str | None) -> Resolved:
        if (path := request.path) is None:
            raise InputError("`syspool run` has no catalog: give a `path`, not a `catalog_id`")
        if path not in self._modules:
            self._modules[path] = Module(self._neighbours.find(path).wasm)
        return Resolved(self._modules[path])

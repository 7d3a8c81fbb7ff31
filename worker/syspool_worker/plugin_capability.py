"""The host's side of NoETL's plug-ins: finding them, and carrying out their three calls.

The worker makes these requests with its own token, so all that confines a plug-in is here: the
execution and the tenant come from the `Job`, never from the plug-in.
"""

import base64
from collections.abc import Collection
from typing import Any, NamedTuple, Protocol
from urllib.parse import quote

from pydantic import ValidationError

from syspool_protocol import exact_json, wire
from syspool_protocol.abi import PLUGIN_CAPABILITIES, Capability, Job
from syspool_protocol.effects import Outcome
from syspool_protocol.errors import InvalidModule, SyspoolError
from syspool_protocol.manifest import Calling, Manifest
from syspool_protocol.plugin_effects import ObjectPut, PluginRequest, PluginWrite, ResultPut
from syspool_protocol.plugin_wire import PutResult, is_own_plugin
from syspool_worker.errors import (
    Denied,
    EffectFailed,
    InvalidRequest,
    ServerRefused,
    ServerUnavailable,
)
from syspool_worker.native_code import NativeCode
from syspool_worker.resolver import Resolved
from syspool_worker.sandbox import Module

_LONGEST_EVENT = 100 * 2**10
# The platform's own events, which end an execution or make up its audit trail.
_RESERVED_EVENTS = ("command.", "playbook.", "workflow.", "execution.", "effect.")


class Plugin(NamedTuple):
    code: NativeCode
    tenant: str | None = None  # its owner


class PluginBackend(Protocol):
    """The server in a worker, files in `syspool run`. Its methods raise `SyspoolError`."""

    async def load(self, path: str, version: int) -> Plugin: ...

    async def send(self, method: str, route: str, body: bytes) -> None: ...


class PluginCapability:
    def __init__(self, backend: PluginBackend | None) -> None:
        self._backend = backend

    async def resolve(
        self, request: PluginRequest, granted: Collection[Capability], tenant: str | None
    ) -> Resolved:
        """`granted` is what the calling playbook declares, and its grant allows."""
        if not is_own_plugin(request.path, tenant):
            raise Denied(f"the plug-in {request.path}", f"the tenant's own are under {tenant}/")
        manifest = Manifest(
            path=request.path,
            source_digest="",
            capabilities=tuple(PLUGIN_CAPABILITIES.intersection(granted)),
            supplied=Calling(abi="plugin", entry=request.entry),
        )
        try:
            plugin = await self._reachable().load(request.path, request.version)
            return Resolved(Module(plugin.code, manifest), plugin.tenant)
        except InvalidModule as error:
            raise EffectFailed("wasm", "INVALID_MODULE", f"{request.path}: {error}") from error
        except SyspoolError as error:
            raise _failure("wasm", "NOT_FOUND", error) from error

    async def write(self, call: PluginWrite, body: bytes, plugin: Manifest, job: Job) -> Outcome:
        capability = call.capability
        if capability not in plugin.capabilities:
            remedy = "list it in `executor.capabilities`, and allow it in the policy"
            raise Denied(f"the capability {capability}", remedy)
        if isinstance(call, ObjectPut):
            query = f"?tenant={job.tenant}" if job.tenant else ""
            request = "PUT", f"/api/internal/objects/{quote(call.key)}{query}", body
        elif isinstance(call, ResultPut):
            route = f"/api/result/{_execution_id(job)}"
            request = "PUT", route, _result(call.key, body, plugin.path)
        else:
            request = "POST", "/api/events", _event(body, plugin.path, job)
        try:
            await self._reachable().send(*request)
        except SyspoolError as error:
            raise _failure(capability, "REFUSED", error) from error
        return Outcome({})

    def _reachable(self) -> PluginBackend:
        if self._backend is None:
            raise ServerRefused(404, "this host has no server for plug-ins")
        return self._backend


def _failure(kind: str, code: str, error: SyspoolError) -> EffectFailed:
    if isinstance(error, ServerUnavailable):
        return EffectFailed(kind, "UNAVAILABLE", str(error), retryable=True)
    return EffectFailed(kind, code, str(error))


def _execution_id(job: Job) -> str:
    if job.execution_id == Job().execution_id:
        raise InvalidRequest("this run is no execution that a server knows of")
    return job.execution_id


def _result(key: str, body: bytes, plugin: str) -> bytes:
    try:
        data = exact_json.loads(body)
    except exact_json.MalformedJson:
        data = {"_bytes_b64": base64.b64encode(body).decode()}
    return exact_json.dumps(PutResult(name=key, data=data, source_step=plugin))


def _event(body: bytes, plugin: str, job: Job) -> bytes:
    """Only the name, step, payload and meta are taken over, and `meta` says whose they are."""
    if len(body) > _LONGEST_EVENT:
        raise InvalidRequest(f"the event is larger than the limit of {_LONGEST_EVENT >> 10} KiB")
    try:
        fields: Any = exact_json.loads(body)
    except exact_json.MalformedJson as error:
        raise InvalidRequest(f"the event is malformed: {error}") from None
    if not isinstance(fields, dict):
        raise InvalidRequest("the event must be a JSON object")
    execution_id = _execution_id(job)
    if str(fields.get("execution_id") or "0") not in ("0", execution_id):
        raise Denied("an event of another execution", "leave `execution_id` out")
    given = {name: value for name, value in fields.items() if value is not None}
    try:
        event = wire.Event.model_validate({"node_name": plugin, **given})
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidRequest(f"the event's {fault['loc'][0]}: {fault['msg']}") from None
    if event.name.lower().startswith(_RESERVED_EVENTS):
        raise Denied(f"the event {event.name}", "such names are the platform's; choose another")
    return wire.encode(
        wire.EventRequest(
            execution_id=int(execution_id),
            step=event.step,
            name=event.name,
            payload=event.payload,
            meta={**(event.meta or {}), "plugin": plugin},
        )
    )

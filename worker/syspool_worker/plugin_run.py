"""One run of a module with NoETL's plug-in ABI: the calls that it queued, and its result.

A plug-in returns before any of its calls is carried out. They then leave its `Instance` as
ordinary requests, one at a time so that they keep their order, and their outcomes are counted
here. So whatever drives, limits or replays an instance needs to know nothing about plug-ins.
"""

import base64
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

from syspool_protocol import exact_json
from syspool_protocol.abi import Answer, Capability, GuestEvent, HostStatus, outcome_head
from syspool_protocol.errors import InvalidModule
from syspool_protocol.manifest import Manifest
from syspool_protocol.module_interface import EMIT

MOST_CALLS = 1000  # of any import, whatever it returned
MOST_QUEUED_BYTES = 16 * 2**20

_U32 = 0xFFFF_FFFF
_COUNTERS = {
    Capability.RESULT_PUT: "results_stored",
    Capability.OBJECT_PUT: "objects_stored",
    Capability.EVENT_PUBLISH: "events_published",
}


class Call(NamedTuple):
    capability: Capability
    id: int
    head: bytes
    body: bytes


class PluginRun:
    def __init__(self, manifest: Manifest) -> None:
        self.output = b""
        self._manifest = manifest
        self._calls_made = 0
        self._bytes_read = 0
        self._queue: deque[Call] = deque()
        self._denied: set[Capability] = set()
        self._emitted: list[GuestEvent] = []
        self._flush: dict[str, Any] = {**dict.fromkeys(_COUNTERS.values(), 0), "errors": []}

    def serve(
        self,
        name: str,
        arguments: tuple[int, ...],
        read: Callable[[int, int], bytes],
        stop: Callable[[str], None],
    ) -> HostStatus:
        """Answer an import. A bad pointer is the plug-in's to handle, but a flood ends it."""
        self._calls_made += 1
        if self._calls_made > MOST_CALLS:
            stop(f"the limit of {MOST_CALLS} calls by a plug-in was exceeded")
            return HostStatus.DENIED
        if name == EMIT:
            self._emitted.append(GuestEvent(name="log", step=EMIT, message=str(arguments[0])))
            return HostStatus.DONE
        capability, numbers = Capability(name), [number & _U32 for number in arguments]
        try:
            *keys, body = map(read, numbers[::2], numbers[1::2])
            self._bytes_read += sum(numbers[1::2])
            if self._bytes_read > MOST_QUEUED_BYTES:
                stop(f"the limit of {MOST_QUEUED_BYTES >> 20} MiB queued by a plug-in was exceeded")
                return HostStatus.DENIED
            head = orjson.dumps({"key": keys[0].decode()} if keys else {})
        except (InvalidModule, UnicodeDecodeError):
            return HostStatus.OUT_OF_BOUNDS
        if capability in self._manifest.capabilities:
            self._queue.append(Call(capability, self._calls_made, head, body))
            return HostStatus.DONE
        if capability not in self._denied:
            # The host denies it again, which puts the denial in `errors` and in the audit trail.
            self._denied.add(capability)
            self._queue.append(Call(capability, self._calls_made, head, b""))
        return HostStatus.DENIED

    def next_call(self) -> Call | None:
        return self._queue[0] if self._queue else None

    def settle(self, frame: bytes) -> None:
        """Count the outcome of the call that was handed over last."""
        call = self._queue.popleft()
        error = orjson.loads(outcome_head(frame)).get("error")
        if error is None:
            self._flush[_COUNTERS[call.capability]] += 1
        else:
            what = f"{call.capability} {orjson.loads(call.head).get('key', '')[:200]}".strip()
            self._flush["errors"].append(f"{what}: {error['message'][:500]}")

    def finish(self) -> tuple[Answer, bytes]:
        events = tuple(self._emitted)
        completed = Answer(status="completed", events=events)
        if self._manifest.supplied and self._manifest.supplied.result == "json":
            if errors := self._flush["errors"]:  # this result has no place for them
                return Answer(status="failed", error=errors[0], events=events), b"null"
            try:
                return completed, exact_json.dumps(exact_json.loads(self.output))
            except exact_json.MalformedJson as error:
                raise InvalidModule(f"its output is malformed: {str(error)[:200]}") from error
        output = base64.b64encode(self.output).decode()
        return completed, orjson.dumps({"output_b64": output, "flush": self._flush})

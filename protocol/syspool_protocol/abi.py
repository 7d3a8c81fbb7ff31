"""The calling convention between a compiled playbook and its host. `docs/abi.md` has the prose.

A module is a resumable state machine. `run` and `resume` compute until nothing more can be done
without the outside world, hand the queued effects to the host (one import call per capability,
however many effects there are) and return an `Answer`. The host performs the effects and gives
their outcomes to `resume`, any number at a time and in any order.

Exports, where `packed` is an i64 holding `pointer << 32 | length` of an answer in JSON:

    memory
    alloc(length) -> pointer        room for the input of the next call
    set_job(pointer, length)        optional, before `run`: a `Job` in JSON
    run(pointer, length) -> packed  the payload, a JSON object
    resume(pointer, length) -> packed   outcome frames
    trap_info() -> i64              after a trap: `TrapCause << 32 | site`, where site is 0
                                    (unknown) or 1 + an index into the manifest's `source_map`

Every import is `noetl.<capability>(pointer, length) -> HostStatus`. A queued capability is given
request frames. An immediate one fills the buffer before it returns.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum, StrEnum
from typing import Literal, NamedTuple

from pydantic import BaseModel

from syspool_protocol.errors import InvalidModule

ABI_VERSION = 1
IMPORT_MODULE = "noetl"


class Capability(StrEnum):
    """What a module may ask of its host. The value is the name of the import."""

    HTTP = "http"
    NATS = "nats"
    SUBSCRIPTION = "subscription"
    PLAYBOOK = "playbook"
    WASM = "wasm"
    JWT = "jwt"
    CREDENTIAL = "credential"
    QUEUE = "queue"
    TIMER = "timer"
    CLOCK = "clock"  # immediate: nanoseconds since 1970 UTC, as a little-endian i64
    RANDOM = "random"  # immediate: random bytes
    EVENT_PUBLISH = "event_publish"
    RESULT_PUT = "result_put"
    OBJECT_PUT = "object_put"


# These reach nothing outside the execution, so a playbook need not declare them.
AMBIENT_CAPABILITIES = frozenset({Capability.TIMER, Capability.CLOCK, Capability.RANDOM})
# The imports of NoETL's plug-in ABI. A playbook holds them for the plug-ins that it calls.
PLUGIN_CAPABILITIES = frozenset(
    {Capability.EVENT_PUBLISH, Capability.RESULT_PUT, Capability.OBJECT_PUT}
)


class HostStatus(IntEnum):
    """What an import returns. The numbers are those of NoETL's plug-in interface."""

    DONE = 0
    NO_MEMORY = 1
    OUT_OF_BOUNDS = 2
    DENIED = 3


class TrapCause(IntEnum):
    """Why the guest trapped on purpose."""

    UNKNOWN = 0
    OUT_OF_MEMORY = 1
    BAD_INPUT = 2  # the host broke the ABI or refused an import call


class Job(BaseModel, frozen=True):
    """Facts about one execution that its payload cannot forge. Templates read them as `job`."""

    execution_id: str = "0"
    tenant: str | None = None  # on whose behalf it runs
    resident: bool = False
    shards: tuple[int, ...] = (0,)  # the shards that this execution is to serve
    shard_count: int = 1
    return_step: str | None = None  # answer with this step's result instead of the last one's


class GuestEvent(BaseModel, frozen=True):
    """A step that ended, or a line that a step printed."""

    name: Literal["step.done", "step.failed", "step.skipped", "log"]
    step: str
    message: str | None = None


class Answer(BaseModel, frozen=True):
    """What `run` and `resume` return, less the result: see `parse_answer`."""

    status: Literal["suspended", "completed", "failed"]
    error: str | None = None  # names the step and the line
    step: str | None = None
    line: int | None = None
    events: tuple[GuestEvent, ...] = ()  # those since the previous answer
    events_dropped: int = 0  # a run reports a bounded number of events, and counts the rest


_RESULT_MARK = b',\n"result":'


def parse_answer(raw: bytes) -> tuple[Answer, bytes]:
    """Split an answer into its envelope and the JSON text of its result.

    The result is the last member and follows the first line break. It stays text because
    decoding it would round long decimals.
    """
    envelope, mark, rest = raw.partition(_RESULT_MARK)
    result = b"null"
    if mark:
        envelope += b"}"
        result = rest.removesuffix(b"}")
    try:
        return Answer.model_validate_json(envelope), result
    except ValueError as error:
        raise InvalidModule(f"the module's answer is malformed: {error}") from error


# Frames keep bodies apart from the JSON that describes them, so the host never decodes a body.
# All numbers are little-endian u32.
#   request:  id, head length, body length, head, body
#   outcome:  id, head length, body count, head, then a length and the bytes of each body
_FRAME_HEADER = struct.Struct("<III")
_BODY_LENGTH = struct.Struct("<I")


class RequestFrame(NamedTuple):
    """One effect that the guest asks for. `head` is one of the requests in `effects`."""

    id: int
    head: bytes
    body: bytes


def read_requests(frames: bytes) -> Iterator[RequestFrame]:
    """Decode what a module passed to a queued capability."""
    offset = 0
    while offset < len(frames):
        head_start = offset + _FRAME_HEADER.size
        if head_start > len(frames):
            raise InvalidModule("an effect frame ends inside its header")
        effect_id, head_length, body_length = _FRAME_HEADER.unpack_from(frames, offset)
        body_start = head_start + head_length
        offset = body_start + body_length
        if offset > len(frames):
            raise InvalidModule("an effect frame is longer than its buffer")
        yield RequestFrame(effect_id, frames[head_start:body_start], frames[body_start:offset])


_SITE = re.compile(rb',?"site":([0-9]{1,9})}\Z')


def split_site(head: bytes) -> tuple[bytes, int]:
    """A request's head without its optional last member `site`, and that: as in `trap_info`."""
    found = _SITE.search(head, max(len(head) - 20, 0))
    return (head, 0) if found is None else (head[: found.start()] + b"}", int(found[1]))


def outcome_id(frame: bytes) -> int:
    """The effect that an outcome frame answers."""
    return int(_FRAME_HEADER.unpack_from(frame)[0])


def outcome_head(frame: bytes) -> bytes:
    _, head_length, _ = _FRAME_HEADER.unpack_from(frame)
    return frame[_FRAME_HEADER.size : _FRAME_HEADER.size + head_length]


def readdressed(frame: bytes, effect_id: int) -> bytes:
    """The same outcome, for another effect."""
    return (
        _FRAME_HEADER.pack(effect_id, *_FRAME_HEADER.unpack_from(frame)[1:])
        + frame[_FRAME_HEADER.size :]
    )


def outcome_frame(effect_id: int, head: bytes, bodies: Sequence[bytes] = ()) -> bytes:
    """Encode one outcome, whose head is described in `effects`. `resume` takes them joined."""
    parts = [_FRAME_HEADER.pack(effect_id, len(head), len(bodies)), head]
    for body in bodies:
        parts += (_BODY_LENGTH.pack(len(body)), body)
    return b"".join(parts)

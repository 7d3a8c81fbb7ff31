"""Writes an execution's journal as it runs.

It sees only what crosses into and out of the guest, and a secret never does.
"""

import hashlib
import os
import re
import time

import orjson

from syspool_protocol.abi import Job, split_site
from syspool_protocol.journal import Asked, Journal, JournalTurn
from syspool_protocol.manifest import Manifest
from syspool_worker.grant import MIB, Limits
from syspool_worker.sandbox import Request, Turn

MAX_JOURNAL_BYTES = 2 * MIB

_SUMMARY_FIELDS = ("method", "url", "operation", "subject", "stream", "bucket", "queue", "path")
_SUMMARY_CHARACTERS = 200
_BYTES_PER_ENTRY = 24  # about what one takes in the JSON beyond its content
_BYTES_PER_REQUEST = 400
# Where a playbook might put a key of its own: user info, query and fragment.
_PRIVATE_IN_URL = re.compile(r"(?<=//)[^/]*@|[?#].*", re.DOTALL)


class Recorder:
    def __init__(self) -> None:
        self._job: Job | None = None
        self._limits = Limits()
        self._turns: list[JournalTurn] = []
        self._clock: list[int] = []
        self._random: list[bytes] = []
        self._room = MAX_JOURNAL_BYTES
        self._last_error: str | None = None

    def begin(self, job: Job, limits: Limits) -> None:
        self._job, self._limits = job, limits

    def clock(self) -> int:
        now = time.time_ns()
        if self._fits(_BYTES_PER_ENTRY):
            self._clock.append(now)
        return now

    def random(self, size: int) -> bytes:
        drawn = os.urandom(size)
        if self._fits(size + _BYTES_PER_ENTRY):
            self._random.append(drawn)
        return drawn

    def add_turn(self, outcomes: list[bytes], turn: Turn, manifest: Manifest) -> None:
        self._last_error = turn.answer.error
        size = sum(len(frame) + _BYTES_PER_ENTRY for frame in outcomes)
        if self._fits(size + _BYTES_PER_REQUEST * len(turn.requests)):
            asked = [describe(request, manifest) for request in turn.requests]
            self._turns.append(JournalTurn(outcomes=outcomes, asked=asked))

    def drop_content(self) -> None:
        """For a report that has no room for it."""
        self._turns, self._clock, self._random, self._room = [], [], [], -1

    def journal(self, error: str | None) -> Journal | None:
        """`error` is what the execution ended with. One that never began has no journal."""
        if self._job is None:
            return None
        return Journal(
            job=self._job,
            limits=self._limits.model_dump(mode="json"),
            turns=self._turns,
            clock=self._clock,
            random=self._random,
            truncated=self._room < 0,
            interrupted=error != self._last_error,
        )

    def _fits(self, size: int) -> bool:
        """Once something has not fitted nothing does, so a journal has no gaps."""
        self._room -= size
        return self._room >= 0


def describe(request: Request, manifest: Manifest) -> Asked:
    head, site_number = split_site(request.head)
    site = manifest.site(site_number)
    digest = hashlib.sha256(b"%s %d " % (request.capability.encode(), len(head)) + head)
    digest.update(request.body)
    return Asked(
        id=request.id,
        capability=request.capability,
        summary=_summary(head),
        digest=digest.hexdigest()[:16],
        step=site.step[:_SUMMARY_CHARACTERS] if site and site.step else None,
        line=site.line if site else None,
    )


def _summary(head: bytes) -> str:
    try:
        fields = orjson.loads(head)
    except orjson.JSONDecodeError:
        return ""
    if not isinstance(fields, dict):
        return ""
    if isinstance(fields.get("url"), str):
        fields["url"] = _PRIVATE_IN_URL.sub("", fields["url"][:4096])
    named = (fields.get(name) for name in _SUMMARY_FIELDS)
    return " ".join(value for value in named if isinstance(value, str))[:_SUMMARY_CHARACTERS]

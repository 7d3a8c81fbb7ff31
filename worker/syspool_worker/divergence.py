"""Compares a replay with what was recorded, and says where they part."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

from syspool_protocol.abi import split_site
from syspool_worker.execution import RunResult
from syspool_worker.replay import Effect, Recording, Replayed, replay
from syspool_worker.sandbox import Module

_STEPS_COMPARED = 40  # each costs two more replays
_EXCERPT_BYTES = 400
_ERROR_CHARACTERS = 7000  # a stored error is cut somewhat later
_PLACE = re.compile(r"^(step `.*?`, )?line \d+: ", re.DOTALL)


class Divergence(NamedTuple):
    reason: str
    step: str | None = None
    line: int | None = None  # in the playbook that was replayed
    recorded: str | None = None
    replayed: str | None = None


def find_mismatch(module: Module, recording: Recording) -> Divergence | None:
    """Whether the module that made a recording gives the same again."""
    return _mismatch(replay(module, recording), recording)


def find_divergence(original: Module, edited: Module, recording: Recording) -> Divergence | None:
    """The first place where `edited` would have done something else than `original` did."""
    before, after = replay(original, recording), replay(edited, recording)
    if mismatch := _mismatch(before, recording):
        return mismatch._replace(
            reason=f"the original does not replay: {mismatch.reason}", line=None
        )
    left_out = _left_out(before.effects, after.effects)
    if (extra := after.unrecorded) is not None:
        step = extra.asked.step
        counterpart = next((effect for effect in left_out if effect.asked.step == step), None)
        if counterpart is not None:
            return _other_request(counterpart, extra)
        if before.ended is None and not left_out:
            return None  # it only gets further than the host let the original get
        reason = "it asks for an effect that the recorded execution did not"
        return Divergence(reason, step, extra.asked.line, None, _request_text(extra))
    # A new failure explains the effects that it leaves out better than they do.
    if left_out and (after.ended is None or after.ended.ok):
        step = left_out[0].asked.step
        reason = "it never asks for an effect that the recorded execution had"
        return Divergence(reason, step, _line_of(edited, step), _request_text(left_out[0]))
    expected = before.ended or recording.ended
    if not left_out and (before.ended is None or (after.ended and _alike(expected, after.ended))):
        return None
    step = _first_differing_step(original, edited, recording, before, after)
    line = _line_of(edited, step)
    if after.ended is not None and after.ended.step is not None:
        step, line = after.ended.step, after.ended.line
    return _other_ending(expected, after.ended)._replace(step=step, line=line)


def _mismatch(replayed: Replayed, recording: Recording) -> Divergence | None:
    if (extra := replayed.unrecorded) is not None:
        if recording.journal.interrupted and _all_asked(replayed, recording):
            return None
        reason = "it asks for an effect that the journal does not have"
        return Divergence(reason, extra.asked.step, extra.asked.line, None, _request_text(extra))
    if not _all_asked(replayed, recording):
        return Divergence("it does not ask for all the effects that the journal has")
    if recording.journal.interrupted:
        return None
    if replayed.ended is not None and _alike(recording.ended, replayed.ended):
        return None
    return _other_ending(recording.ended, replayed.ended)


def _all_asked(replayed: Replayed, recording: Recording) -> bool:
    return len(replayed.effects) == sum(len(turn.asked) for turn in recording.journal.turns)


def _left_out(before: Iterable[Effect], after: Iterable[Effect]) -> list[Effect]:
    repeated = Counter(effect.asked.digest for effect in after)
    left_out = []
    for effect in before:
        repeated[effect.asked.digest] -= 1
        if repeated[effect.asked.digest] < 0:
            left_out.append(effect)
    return left_out


def _alike(first: RunResult, second: RunResult) -> bool:
    """An error may move: an edit shifts lines, and a CPU limit strikes anywhere in a loop."""
    if first.error is None or second.error is None:
        return first.error == second.error and first.result == second.result
    return _cause(first.error) == _cause(second.error)


def _cause(error: str) -> str:
    return _PLACE.sub("", error, count=1).replace("\0", "\ufffd")[:_ERROR_CHARACTERS]


def _first_differing_step(
    original: Module, edited: Module, recording: Recording, before: Replayed, after: Replayed
) -> str | None:
    """The first step that takes another's place or gives another result, or else the last."""
    compared: set[str] = set()
    for was, now in zip_longest(before.steps, after.steps):
        if was != now:
            return str(now or was)
        if now not in compared and len(compared) < _STEPS_COMPARED:
            compared.add(now)
            first, second = (replay(each, recording, now).ended for each in (original, edited))
            if first and second and first.ok and second.ok and first.result != second.result:
                return str(now)
    return after.steps[-1] if after.steps else None


def _line_of(module: Module, step: str | None) -> int | None:
    lines = (site.line for site in module.manifest.source_map if step and site.step == step)
    return min(lines, default=None)


def _other_request(recorded: Effect, replayed: Effect) -> Divergence:
    asked = replayed.asked
    texts = _excerpts(_whole_request(recorded), _whole_request(replayed))
    return Divergence("it asks for another effect", asked.step, asked.line, *texts)


def _other_ending(recorded: RunResult, replayed: RunResult | None) -> Divergence:
    if replayed is None:
        reason = "it is left waiting for an effect that never ended"
        return Divergence(reason, recorded=_excerpt(_ending_text(recorded)))
    texts = _excerpts(_ending_text(recorded), _ending_text(replayed))
    return Divergence("it ends differently", replayed.step, replayed.line, *texts)


def _ending_text(ended: RunResult) -> bytes:
    return ended.result if ended.error is None else f"FAILED: {ended.error}".encode()


def _whole_request(effect: Effect) -> bytes:
    request = effect.request
    return b" ".join(
        [request.capability.encode(), split_site(request.head)[0], request.body]
    ).strip()


def _request_text(effect: Effect) -> str:
    return _excerpt(_whole_request(effect))


def _excerpts(first: bytes, second: bytes) -> tuple[str, str]:
    """The part of each around the first difference."""
    pairs = enumerate(zip_longest(first, second))
    differs_at = next((at for at, (a, b) in pairs if a != b), 0)
    start = max(differs_at - _EXCERPT_BYTES // 2, 0)
    return _excerpt(first, start), _excerpt(second, start)


def _excerpt(text: bytes, start: int = 0) -> str:
    end = start + _EXCERPT_BYTES
    shown = text[start:end].decode(errors="replace")
    return ("..." if start else "") + shown + ("..." if end < len(text) else "")

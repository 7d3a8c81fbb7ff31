"""`syspool replay`: fetch what an execution left, and run it again in this process."""

from pathlib import Path

from syspool._client import connect
from syspool._compiling import compile_file
from syspool._console import answer, answer_json, note
from syspool._errors import ApiError
from syspool._files import display_name
from syspool_protocol import exact_json, wire
from syspool_protocol.journal import read_journal
from syspool_protocol.manifest import digest
from syspool_worker import Divergence, Module, Recording, RunResult, find_divergence, find_mismatch


def replay(execution_id: int, against: Path | None, *, as_json: bool) -> bool:
    """Return whether it went the same way."""
    execution, module, recording = _fetch(execution_id)
    if against is None:
        name = f"{execution.path} version {execution.version}"
        divergence = find_mismatch(module, recording)
    else:
        name = display_name(against)
        divergence = find_divergence(module, Module(compile_file(against).wasm), recording)
    effects = sum(len(turn.asked) for turn in recording.journal.turns)
    if as_json:
        found = divergence and divergence._asdict()
        answer_json(exact_json.dumps({"same": not found, "effects": effects, "divergence": found}))
    elif divergence is not None:
        answer(_describe(name, divergence))
    else:
        counted = f"{effects:,} effect{'' if effects == 1 else 's'}"
        answer(f"same: {name} ends as it did, {execution.status}, after {counted}")
    if recording.journal.interrupted:
        note(f"the replay stops where the host ended the execution: {recording.ended.error}")
    return divergence is None


def _fetch(execution_id: int) -> tuple[wire.Execution, Module, Recording]:
    route = f"/api/executions/{execution_id}"
    with connect() as client:
        journal = read_journal(client.call("GET", f"{route}/journal"))
        if journal.truncated:
            raise ApiError(
                f"execution {execution_id} cannot be replayed: its journal reached the size limit"
            )
        execution, result = client.execution(execution_id)
        payload = client.call("GET", f"{route}/payload")
        wasm = client.call("GET", f"{route}/module")
    if digest(wasm) != execution.digest:
        raise ApiError(f"the module of execution {execution_id} does not match its digest")
    return execution, Module(wasm), Recording(payload, journal, RunResult(result, execution.error))


def _describe(name: str, divergence: Divergence) -> str:
    place = name if divergence.line is None else f"{name}:{divergence.line}"
    at_step = "" if divergence.step is None else f" at step `{divergence.step}`"
    lines = [f"{place}: diverges{at_step}: {divergence.reason}"]
    if divergence.recorded is not None:
        lines.append(f"  recorded: {divergence.recorded}")
    if divergence.replayed is not None:
        lines.append(f"  replayed: {divergence.replayed}")
    return "\n".join(lines)

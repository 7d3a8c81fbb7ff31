"""`syspool check`: a playbook's faults, and what a policy would make of it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from syspool._compiling import compile_file
from syspool._console import answer, note_error
from syspool._errors import InputError
from syspool_compiler import CompiledPlaybook, CompileError

if TYPE_CHECKING:
    from syspool_worker import Policy


def check(files: Sequence[Path], policy_file: Path | None) -> bool:
    """Return whether all of them compile, and need nothing that is sure to be denied."""
    policy = None
    if policy_file is not None:
        from syspool_worker import Policy

        policy = Policy.of_any_worker(os.environ, policy_file)
    all_sound = True
    for file in files:
        try:
            playbook = compile_file(file)
        except (CompileError, InputError) as error:
            note_error(error)
            all_sound = False
            continue
        denials = 0 if policy is None else _show_needs(file, playbook, policy)
        answer(f"{file}: {denials} denied" if denials else f"{file}: ok")
        all_sound &= not denials
    return all_sound


def _show_needs(file: Path, playbook: CompiledPlaybook, policy: "Policy") -> int:
    """Return how many are denied."""
    from syspool_worker import needs_of

    needs = needs_of(playbook, policy)
    for need in needs:
        place = f"{need.file or file}:{need.line}:{need.column}"
        answer(f"{place}: {need.verdict}: {' '.join(need.what.split())}")
        if need.reason:
            answer(f"    {need.reason}")
    return sum(need.verdict == "denied" for need in needs)

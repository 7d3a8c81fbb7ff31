"""`syspool check` and `syspool compile`."""

from collections.abc import Sequence
from pathlib import Path

from syspool._console import answer, note, note_error
from syspool._errors import InputError
from syspool._files import display_name, read_bytes, write_bytes
from syspool_compiler import CompiledPlaybook, CompileError, compile_playbook


def compile_file(file: Path) -> CompiledPlaybook:
    """Compile a file, and show its warnings."""
    playbook = compile_playbook(read_bytes(file), display_name(file))
    for warning in playbook.warnings:
        note(warning.render())
    return playbook


def check(files: Sequence[Path]) -> bool:
    """Return whether all of them compile."""
    all_sound = True
    for file in files:
        try:
            compile_file(file)
        except (CompileError, InputError) as error:
            note_error(error)
            all_sound = False
        else:
            answer(f"{file}: ok")
    return all_sound


def compile_to(file: Path, output: Path) -> None:
    playbook = compile_file(file)
    if output.exists() and output.samefile(file):
        raise InputError(f"{output} is the playbook itself; name another file for the module")
    write_bytes(output, playbook.wasm)
    imports = ", ".join(playbook.manifest.capabilities) or "nothing"
    note(f"wrote {output}: {len(playbook.wasm):,} bytes, imports {imports}")

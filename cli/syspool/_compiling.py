"""Compiling a user's file, and `syspool compile`."""

from pathlib import Path

from syspool._console import note
from syspool._errors import InputError
from syspool._files import beside, display_name, read_bytes, write_bytes
from syspool_compiler import CompiledPlaybook, compile_playbook


def compile_file(file: Path) -> CompiledPlaybook:
    """Compile a file, and show its warnings."""
    playbook = compile_playbook(read_bytes(file), display_name(file), beside(file))
    for warning in playbook.warnings:
        note(warning.render())
    return playbook


def compile_to(file: Path, output: Path) -> None:
    playbook = compile_file(file)
    if output.exists() and output.samefile(file):
        raise InputError(f"{output} is the playbook itself; name another file for the module")
    write_bytes(output, playbook.wasm)
    imports = ", ".join(playbook.manifest.capabilities) or "nothing"
    note(f"wrote {output}: {len(playbook.wasm):,} bytes, imports {imports}")

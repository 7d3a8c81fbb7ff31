"""`syspool dag validate`, `show` and `export`."""

from pathlib import Path

from syspool import _dag_drawing
from syspool._compiling import compile_file
from syspool._console import answer
from syspool._errors import InputError
from syspool_compiler import CompiledPlaybook
from syspool_protocol import dag_plan

_DRAWINGS = {
    "text": _dag_drawing.as_text,
    "dot": _dag_drawing.as_dot,
    "mermaid": _dag_drawing.as_mermaid,
    "json": _dag_drawing.as_json,
}


def compile_composition(file: Path) -> CompiledPlaybook:
    compiled = compile_file(file)
    if compiled.kind != dag_plan.KIND:
        kind = compiled.document["kind"]
        raise InputError(f"{file} is a {kind}, not a Composition; use `syspool check` or `run`")
    return compiled


def validate(file: Path) -> None:
    compile_composition(file)
    answer("CROSS_REF_OK")


def draw(file: Path, format_: str) -> None:
    compiled = compile_composition(file)
    graph = _dag_drawing.Graph(compiled.manifest.path, dag_plan.read_plan(compiled.wasm))
    answer("\n".join(_DRAWINGS[format_](graph)))

"""Compiled templates and Python against Jinja2 and CPython, and the memory of long loops.

Each run of a playbook includes making its instance, and passing in and out its JSON.
"""

import json
import time
from collections.abc import Callable, Iterator

import jinja2

from benchmarks import Figure, Options
from syspool import compile_playbook
from syspool_worker import Grant, Instance, Limits, Module

_MIB = 1024 * 1024
_RUN_FOR_SECONDS = 0.2

_TEMPLATE = "rows | selectattr('status', 'equalto', 'open') | map(attribute='id') | list"
_NUMERIC_LOOPS = {
    "Integer": "t = 0\nfor i in range(1000000):\n    t = (t * 31 + i * i) % 1000003\nreturn t",
    "Float": "t, x = 0.0, 0.5\nwhile x < 1000000:\n    t += 4 / (1 + x * x)\n    x += 1\nreturn t",
}
_STRING_LOOP = "for i in range(rounds):\n    text = 'row-' + str(i)\nresult = text"
_STEP_LOOP = [
    {
        "step": "count",
        "set": {"ctx.n": "{{ ctx.n | default(0) + 1 }}", "ctx.text": "round {{ ctx.n }}"},
        "next": [{"step": "count", "when": "{{ ctx.n < rounds }}"}],
    }
]


def measure(options: Options) -> Iterator[Figure]:
    for name, note in (("150 B", "short"), ("1 KB", "a longer note, " * 58)):
        yield _template_figure(name, note, options)
    for name, body in _NUMERIC_LOOPS.items():
        yield _numeric_figure(name, body, options)
    strings = [
        {
            "step": "loop",
            "tool": {"kind": "python", "code": _STRING_LOOP, "input": {"rounds": "{{ rounds }}"}},
        }
    ]
    yield _memory_figure("Step loop", _STEP_LOOP, 1_000_000)
    yield _memory_figure("String loop", strings, 5_000_000)


def _load(workflow: object) -> Module:
    playbook = {"apiVersion": "noetl.io/v2", "kind": "Playbook", "metadata": {"name": "bench"}}
    return Module(compile_playbook(json.dumps({**playbook, "workflow": workflow})).wasm)


def _run(module: Module, payload: bytes, memory_bytes: int = 256 * _MIB) -> bytes | None:
    with Instance(module, Grant(limits=Limits(memory_bytes=memory_bytes))) as instance:
        turn = instance.run(payload)
    return turn.result if turn.answer.status == "completed" else None


def _rate(work: Callable[[], object]) -> float:
    runs, started = 0, time.thread_time()
    while (elapsed := time.thread_time() - started) < _RUN_FOR_SECONDS:
        work()
        runs += 1
    return runs / elapsed


def _compared(
    name: str,
    ours: Callable[[], bytes | None],
    theirs: Callable[[], object],
    options: Options,
    at_least: float,
) -> Figure:
    if json.loads(ours() or "null") != theirs():
        raise AssertionError(f"{name}: the two answers differ")
    rates, baseline = zip(
        *((_rate(ours), _rate(theirs)) for _ in range(options.repeats)), strict=True
    )
    return Figure(name, "runs/s", rates, baseline, at_least=at_least)


def _template_figure(size: str, note: str, options: Options) -> Figure:
    rows = [
        {
            "id": 700100200300400000 + n,
            "status": ("open", "closed")[n % 2],
            "amount": n * 1.25,
            "owner": {"name": f"user-{n}", "team": n % 7},
            "tags": ["a", "b"],
            "note": note,
        }
        for n in range(1000)
    ]
    payload = json.dumps({"rows": rows}).encode()
    module = _load([{"step": "pick", "tool": {"kind": "noop", "result": f"{{{{ {_TEMPLATE} }}}}"}}])
    expression = jinja2.Environment().compile_expression(_TEMPLATE)
    name = f"Template over 1,000 JSON rows of {size}"
    return _compared(
        name, lambda: _run(module, payload), lambda: expression(json.loads(payload)), options, 10
    )


def _numeric_figure(name: str, body: str, options: Options) -> Figure:
    # In a function, where CPython's variables are at their fastest.
    code = "def main():\n    " + body.replace("\n", "\n    ")
    module = _load([{"step": "loop", "tool": {"kind": "python", "code": code}}])
    defined: dict[str, Callable[[], object]] = {}
    exec(code, defined)
    return _compared(
        f"{name} loop in Python", lambda: _run(module, b"{}"), defined["main"], options, 1
    )


def _memory_figure(name: str, workflow: object, rounds: int) -> Figure:
    module = _load(workflow)

    def least_memory(rounds: int) -> int:
        payload = json.dumps({"rounds": rounds}).encode()
        return next(mib for mib in (2, 3, 4, 8, 16, 64, 256) if _run(module, payload, mib * _MIB))

    title = f"{name}: memory limit that {rounds:,} rounds fit in, against 1,000"
    return Figure(title, "MiB", [least_memory(rounds)], [least_memory(1000)], at_most=1)

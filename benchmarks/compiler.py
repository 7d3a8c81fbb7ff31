"""How long compiling takes, and how that grows with the playbook."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import Figure, Options
from syspool import compile_playbook
from syspool_worker import Module

_PUBLISHER = Path(__file__).parents[1] / "playbooks" / "system" / "outbox_publisher.yaml"


def measure(options: Options) -> Iterator[Figure]:
    repeats = range(options.repeats)
    source = _PUBLISHER.read_bytes()
    wasm = compile_playbook(source).wasm  # the first compilation also reads the guest library
    compiling = [_milliseconds(partial(compile_playbook, source)) for _ in repeats]
    yield Figure("Compile the outbox publisher", "ms", compiling, at_most=100)
    yield Figure(
        "Its native code (Cranelift)", "ms", [_milliseconds(partial(Module, wasm)) for _ in repeats]
    )
    yield Figure("Its module", "KB", [len(wasm) / 1000])
    pairs = [
        [_milliseconds(partial(compile_playbook, _chain(n))) for n in (1000, 100)] for _ in repeats
    ]
    long, short = zip(*pairs, strict=True)
    yield Figure("Compile 1,000 steps, against 100", "ms", long, short, at_most=13)


def _milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000


def _chain(steps: int) -> str:
    lines = ["apiVersion: noetl.io/v2", "kind: Playbook", "metadata: {name: chain}", "workflow:"]
    for n in range(steps):
        lines += [
            f"  - step: s{n}",
            "    tool:",
            "      kind: noop",
            f"      result: {{n: '{{{{ s{max(n - 1, 0)}.n | default(0) + {n} }}}}'}}",
            f"    next: {{arcs: [{{step: s{(n + 1) % steps}, when: '{{{{ s{n}.n < 0 }}}}'}}]}}",
        ]
    return "\n".join(lines)

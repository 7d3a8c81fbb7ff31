"""Compiles a stranger's playbook in a child process, with limits on CPU time and memory.

With aliases, a file of a few KiB can take minutes and gigabytes to compile, and a thread can be
neither stopped nor capped. Starting a child takes longer than most compilations, so one that has
come to no harm is kept for the next.
"""

import atexit
import os
import pickle
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple, NoReturn, cast

from syspool_compiler.beside import Beside
from syspool_compiler.compiled import CompiledPlaybook
from syspool_compiler.diagnostics import CompileError, Diagnostic
from syspool_compiler.pipeline import compile_playbook
from syspool_protocol import module_trial
from syspool_protocol.errors import InvalidModule

# About half of this is the runtime. So little code of our own making needs no trial.
_UNTRIED_BYTES = 256 * 2**10
_LONG_SECONDS = 1
_OUT_OF_MEMORY = 3


class _Question(NamedTuple):
    source: bytes | str
    file: str
    beside: Beside
    cpu_seconds: float


class _Answer(NamedTuple):
    outcome: CompiledPlaybook | tuple[Diagnostic, ...]
    has_grown: bool  # a long compilation takes memory, which Python seldom gives back


class _Child:
    def __init__(self) -> None:
        serve = f"from {__name__} import serve; serve({module_trial.MEMORY_BYTES})"
        # It ends with its input, so it needs none of the signals that are meant for its parent.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", serve],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def ask(self, question: _Question) -> _Answer | None:
        """None if the child has ended instead."""
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
            self.process.stdin.write(pickle.dumps(question))
            self.process.stdin.flush()
            return cast(_Answer, pickle.load(self.process.stdout))
        return None

    def close(self) -> int:
        """Return its exit status."""
        with suppress(BrokenPipeError), self.process:  # which closes its pipes
            pass
        return self.process.wait()


_idle: list[_Child] = []


def compile_confined(source: bytes | str, file: str, beside: Beside) -> CompiledPlaybook:
    """As `compile_playbook`, but too costly a file is an error too. `beside` must pickle."""
    child = _take_child()
    answer = child.ask(_Question(source, file, beside, module_trial.CPU_SECONDS))
    if answer is None:
        status = child.close()
        if status not in (_OUT_OF_MEMORY, -signal.SIGPROF, -signal.SIGKILL):
            raise RuntimeError(f"the compiler ended with status {status}")
        _refuse(file, f"compiling the playbook takes more than {module_trial.limits_in_words()}")
    if answer.has_grown:
        child.close()
    else:
        _idle.append(child)
    if not isinstance(playbook := answer.outcome, CompiledPlaybook):
        raise CompileError(playbook)
    if playbook.manifest.supplied is None and len(playbook.wasm) > _UNTRIED_BYTES:
        try:
            module_trial.try_compiling(playbook.wasm)
        except InvalidModule as error:
            _refuse(file, str(error))
    return playbook


def _take_child() -> _Child:
    with suppress(IndexError):
        while (child := _idle.pop()).process.poll() is not None:
            child.close()
        return child
    return _Child()


def _refuse(file: str, message: str) -> NoReturn:
    raise CompileError([Diagnostic("error", file, 1, 1, message, "split it into sub-playbooks")])


@atexit.register
def _close_idle() -> None:
    while _idle:
        _idle.pop().close()


def serve(memory_bytes: int) -> None:
    """The child's side."""
    module_trial.lower_limits({resource.RLIMIT_DATA: memory_bytes, resource.RLIMIT_CORE: 0})
    try:
        while True:
            sys.stdout.buffer.write(pickle.dumps(_answer(pickle.load(sys.stdin.buffer))))
            sys.stdout.buffer.flush()
    except (EOFError, BrokenPipeError):
        return
    except MemoryError:
        os._exit(_OUT_OF_MEMORY)  # an orderly exit needs memory too


def _answer(question: _Question) -> _Answer:
    signal.setitimer(signal.ITIMER_PROF, question.cpu_seconds)  # its signal ends the process
    outcome: CompiledPlaybook | tuple[Diagnostic, ...]
    try:
        outcome = compile_playbook(question.source, question.file, question.beside)
    except CompileError as error:
        outcome = error.diagnostics
    seconds_left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
    return _Answer(outcome, has_grown=question.cpu_seconds - seconds_left > _LONG_SECONDS)

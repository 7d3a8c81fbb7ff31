"""A process of the embedded stack: started, watched and stopped, and never left behind."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil

from syspool._errors import StackError

_LAUNCHER = Path(__file__).with_name("_launch.py")
_POLL_SECONDS = 0.02
_START_SECONDS = 120  # Postgres may have a crash to recover from
_STOP_SECONDS = 20
_ABORT_SECONDS = 10
_LOG_ROTATION_BYTES = 16 << 20


class Child:
    """A program with its output in `<run_folder>/<name>.log` and its id in `<name>.pid`.

    It has a session of its own, so that Ctrl-C reaches only its parent, which can then stop its
    children in order. On Linux it gets `abort_signal` when the thread that started it ends.
    """

    stop_signal = signal.SIGTERM  # asks it to finish its work
    abort_signal = signal.SIGKILL  # ends it at once, with any processes of its own
    refuses_root = False

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        *,
        env: Mapping[str, str],
        cwd: Path,
        run_folder: Path,
    ) -> None:
        self.name = name
        self.log_file = run_folder / f"{name}.log"
        self._pid_file = run_folder / f"{name}.pid"
        self._command = command
        self._env = env
        self._cwd = cwd
        self._process: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def pid(self) -> int:
        return self._spawned().pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def is_ready(self) -> bool:
        """Whether it can do its job yet."""
        return self.running

    def start(self) -> None:
        self.spawn()
        self.wait_ready()

    def spawn(self) -> None:
        """Start it, without waiting until it is ready."""
        self._pid_file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self.log_file.exists() and self.log_file.stat().st_size > _LOG_ROTATION_BYTES:
            self.log_file.replace(self.log_file.with_suffix(".log.1"))
        launcher = [sys.executable, "-I", "-S", str(_LAUNCHER), str(os.getpid())]
        launcher += [str(self.abort_signal.value), "not-root" if self.refuses_root else "same-user"]
        with self.log_file.open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                [*launcher, *self._command],
                env=self._env,
                cwd=self._cwd,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        with contextlib.suppress(psutil.NoSuchProcess):
            born = psutil.Process(self.pid).create_time()
            self._pid_file.write_text(f"{self.pid} {born} {self.abort_signal.value}\n")

    def wait_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not self.is_ready():
            if not self.running:
                raise StackError(self.describe_exit())
            if time.monotonic() > deadline:
                raise StackError(f"{self.name} was not ready in {_START_SECONDS} s{self._tail()}")
            time.sleep(_POLL_SECONDS)

    def send_signal(self, number: signal.Signals) -> None:
        if self._process is not None:
            self._process.send_signal(number)  # does nothing once it has ended

    def wait(self, timeout: float | None = None) -> int:
        """Wait for it to end, and return its exit status."""
        status = self._spawned().wait(timeout)
        self._pid_file.unlink(missing_ok=True)
        return status

    def stop(self) -> None:
        """Ask it to finish, and end it if it does not."""
        self.send_signal(self.stop_signal)
        self.await_stop()

    def await_stop(self) -> None:
        """The second half of `stop`, for a caller that has signalled several children at once."""
        if not self._ends_within(_STOP_SECONDS):
            self.kill()

    def kill(self) -> None:
        """End it at once, as a crash would."""
        self.send_signal(self.abort_signal)
        if not self._ends_within(_ABORT_SECONDS):
            self.send_signal(signal.SIGKILL)
            self.wait()

    def log(self) -> str:
        """What it has written since it was last started."""
        with self.log_file.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def describe_exit(self) -> str:
        status = self.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return f"{self.name} {how}{self._tail()}"

    def _tail(self) -> str:
        lines = self.log().strip().splitlines()[-5:]
        return "\n    ".join([f"; the end of {self.log_file}:", *lines]) if lines else ""

    def _ends_within(self, seconds: float) -> bool:
        try:
            if self._process is not None:
                self.wait(seconds)
        except subprocess.TimeoutExpired:
            return False
        return True

    def _spawned(self) -> "subprocess.Popen[bytes]":
        if self._process is None:
            raise StackError(f"{self.name} has not been started")
        return self._process


def end_leftovers(run_folder: Path) -> None:
    """End the children of an earlier run that was killed, and wait until they are gone.

    Process ids are reused, so a process counts as ours only if its start time matches as well.
    """
    for pid_file in run_folder.glob("*.pid"):
        with contextlib.suppress(ValueError, psutil.NoSuchProcess, psutil.AccessDenied):
            pid, born, abort_signal = pid_file.read_text().split()
            process = psutil.Process(int(pid))
            if process.create_time() == float(born):
                _end(process, int(abort_signal))
        pid_file.unlink()


def _end(process: psutil.Process, abort_signal: int) -> None:
    for number in (abort_signal, signal.SIGKILL):
        process.send_signal(number)
        process.resume()  # a stopped process handles no signal
        deadline = time.monotonic() + _ABORT_SECONDS
        while time.monotonic() < deadline:
            # In a container with no init process, an orphan stays a zombie for ever.
            if not process.is_running() or process.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(_POLL_SECONDS)

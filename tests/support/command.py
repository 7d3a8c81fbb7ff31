"""The `syspool` command as a user runs it, in a home folder of the test's own."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import httpx
import psutil

from syspool._stack import running_stack
from tests.support.cluster import Database, api_client
from tests.support.waiting import wait_until

SYSPOOL = (sys.executable, "-m", "syspool")


@functools.cache
def _data_after_one_start() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="syspool-tests-"))
    atexit.register(shutil.rmtree, folder)
    with running_stack(folder, workers=0):
        return folder


class Shell:
    """Runs commands in `home`, where they see neither the developer's stack nor its variables.

    Keyword arguments are environment variables.
    """

    def __init__(self, home: Path, program: Sequence[str] = SYSPOOL) -> None:
        self.home = home
        self.program = program
        # No PATH to speak of: the command must find its servers' binaries without one.
        self.env = {"HOME": str(home), "PATH": os.defpath, "LANG": "C.UTF-8"}
        self._started: list[subprocess.Popen[bytes]] = []

    def run(self, *arguments: object, **env: str) -> subprocess.CompletedProcess[str]:
        """Whatever the arguments, the command must not print a traceback."""
        ended = subprocess.run(
            [*self.program, *map(str, arguments)],
            env=self.env | env,
            cwd=self.home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=150,
        )
        assert "Traceback" not in ended.stderr, ended.stderr
        return ended

    def spawn(self, *arguments: object, **env: str) -> tuple[subprocess.Popen[bytes], Path]:
        """Start a command as the leader of a process group. Returns it, and its output's file."""
        output = self.home / f"output-{len(self._started)}.log"
        with output.open("wb") as file:
            process = subprocess.Popen(
                [*self.program, *map(str, arguments)],
                env=self.env | env,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._started.append(process)
        return process, output

    def up(self, data: Path, *flags: object, **env: str) -> "Up":
        """Start `syspool up` on free ports, and wait until it says that it is ready."""
        process, output = self.spawn("up", "--data", data, "--port", 0, *flags, **env)
        wait_until(
            lambda: "is ready" in output.read_text() or process.poll() is not None,
            "syspool up",
            timeout=120,
        )
        assert process.poll() is None, output.read_text()
        return Up(process, output, data)

    def used_data(self) -> Path:
        """A folder in which `up` has run once, which spares it initdb and the compiling."""
        ignored = shutil.ignore_patterns("run")
        return shutil.copytree(_data_after_one_start(), self.home / "data", ignore=ignored)

    def write(self, name: str, text: str) -> Path:
        file = self.home / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
        return file

    def close(self) -> None:
        for process in self._started:
            process.terminate()
        for process in self._started:
            process.wait()


class Up(Database):
    """A running `syspool up`."""

    def __init__(self, process: subprocess.Popen[bytes], output: Path, data: Path) -> None:
        self.process = process
        self.output = output
        self.data = data
        self.env = dict(line.split("=", 1) for line in (data / "env").read_text().splitlines())
        super().__init__(self.env["SYSPOOL_DATABASE_URL"])

    def api(self) -> httpx.Client:
        return api_client(self.env["NOETL_SERVER_URL"], self.env["NOETL_INTERNAL_API_TOKEN"])

    def child(self, name: str) -> psutil.Process:
        """`postgres`, `nats`, `server`, `worker-system-1` and so on."""
        return psutil.Process(int((self.data / "run" / f"{name}.pid").read_text().split()[0]))

    def descendants(self) -> list[psutil.Process]:
        return psutil.Process(self.process.pid).children(recursive=True)


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

"""The whole system on one machine: Postgres, NATS, the server and the workers, as processes."""

import asyncio
import contextlib
import os
import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from syspool._child import Child, end_leftovers
from syspool._console import note
from syspool._data_folder import DataFolder, StackState
from syspool._errors import StackError
from syspool._nats import Nats
from syspool._ports import LOOPBACK, free_port, why_unusable
from syspool._postgres import Postgres
from syspool._service import (
    DATABASE_VARIABLE,
    KEYCHAIN_VARIABLE,
    TOKEN_VARIABLE,
    Service,
    inherited_aliases,
    inherited_environment,
)

_WATCH_SECONDS = 0.2
_STEADY_SECONDS = 10  # a child that lasts this long is restarted at once when it dies
_MAX_PAUSE_SECONDS = 8


@dataclass
class _Restarts:
    started_at: float
    pause: float = 0
    due_at: float | None = None


class Stack:
    """Use `running_stack` to get one."""

    def __init__(
        self,
        folder: DataFolder,
        state: StackState,
        workers: int,
        policy: Path | None = None,
        bootstrap: Path | None = None,
    ) -> None:
        self._policy = policy
        self.folder = folder
        self.token = state.token
        self.url = f"http://{LOOPBACK}:{state.ports['server']}"
        self.postgres = Postgres(
            folder.postgres,
            run_folder=folder.run,
            port=state.ports["postgres"],
            password=state.postgres_password,
        )
        self.nats = Nats(
            folder.nats,
            run_folder=folder.run,
            port=state.ports["nats"],
            password=state.nats_password,
        )
        self.server = Service(
            "server",
            ["server", "--host", LOOPBACK, "--port", str(state.ports["server"])],
            env=inherited_environment() | self.variables(),
            run_folder=folder.run,
        )
        flags = [] if bootstrap is None else ["--bootstrap", str(bootstrap.absolute())]
        self.workers = [self.worker("system", number, *flags) for number in range(1, workers + 1)]
        if workers:
            self.workers.append(self.worker("shared", 1))
        # Each tier needs those before it.
        self._tiers: list[list[Child]] = [
            [self.nats, self.postgres],
            [self.server],
            [*self.workers],
        ]

    def variables(self) -> dict[str, str]:
        """What a process needs in order to use this stack. No value needs quoting in a shell."""
        return {
            "NOETL_SERVER_URL": self.url,
            "NATS_URL": self.nats.url,
            TOKEN_VARIABLE: self.token,
            KEYCHAIN_VARIABLE: ",".join([TOKEN_VARIABLE, *inherited_aliases()]),
            DATABASE_VARIABLE: self.postgres.url(),
        }

    def start(self) -> None:
        for tier in self._tiers:
            for child in tier:
                child.spawn()
            for child in tier:
                child.wait_ready()

    def stop(self) -> None:
        for tier in reversed(self._tiers):
            for child in tier:
                child.send_signal(child.stop_signal)
            for child in tier:
                child.await_stop()

    def supervise(self) -> None:
        """Restart any child that dies, until interrupted. Its peers reconnect by themselves."""
        children = {child: _Restarts(time.monotonic()) for tier in self._tiers for child in tier}
        while True:
            time.sleep(_WATCH_SECONDS)
            for child, restarts in children.items():
                if not child.running:
                    _restart_when_due(child, restarts)

    def worker(self, pool: str, number: int, *flags: str) -> Service:
        """A worker for this stack, not yet started."""
        name = f"worker-{pool}-{number}"
        env = inherited_environment() | _policy_secrets(self._policy) | self.variables()
        env |= {"WORKER_ID": name, "WORKER_METRICS_BIND": f"{LOOPBACK}:0"}
        env.setdefault("SYSPOOL_DRAIN_SECONDS", "10")  # so that it ends before it would be killed
        del env[DATABASE_VARIABLE]
        arguments = ["worker", "--pool", pool, *flags]
        if self._policy is not None:
            arguments += ["--policy", str(self._policy.absolute())]
        return Service(name, arguments, env=env, run_folder=self.folder.run)


@contextlib.contextmanager
def running_stack(
    path: Path,
    *,
    port: int = 0,
    workers: int = 1,
    policy: Path | None = None,
    bootstrap: Path | None = None,
) -> Iterator[Stack]:
    """A stack that is ready for work, and is stopped in order on leaving. Port 0 is a free one."""
    _policy_secrets(policy)  # a fault in the file stops the start here
    if bootstrap is not None:
        from syspool_worker import BootstrapFile

        BootstrapFile(bootstrap)  # and so does one in this
    folder = DataFolder(path)
    with folder.locked() as state:
        folder.env_file.unlink(missing_ok=True)
        end_leftovers(folder.run)
        state.ports = _choose_ports(port, state.ports)
        folder.save(state)
        stack = Stack(folder, state, workers, policy, bootstrap)
        try:
            stack.start()
            yield stack
        finally:
            folder.env_file.unlink(missing_ok=True)
            stack.stop()


def interrupt_on_termination() -> None:
    """Make SIGTERM and a hang-up unwind as Ctrl-C does, and let no second signal cut that short."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        try:
            # Between tasks, if any are running, so that they are cancelled rather than broken.
            asyncio.get_running_loop().call_soon_threadsafe(_raise_interrupt)
        except RuntimeError:
            _raise_interrupt()

    for number in numbers:
        signal.signal(number, interrupt)


def _raise_interrupt() -> None:
    raise KeyboardInterrupt


def _policy_secrets(file: Path | None) -> dict[str, str]:
    """The variables that a policy names, which reach the workers whatever they are called."""
    if file is None:
        return {}
    from syspool_worker import Policy

    names = Policy(os.environ, file=file).variables
    return {name: value for name, value in os.environ.items() if name in names}


def _choose_ports(server_port: int, last_time: dict[str, int]) -> dict[str, int]:
    if server_port and (reason := why_unusable(server_port)):
        raise StackError(
            f"cannot listen on port {server_port}: {reason}; "
            "choose another with --port, or any free one with --port 0"
        )
    ports = {"server": server_port or free_port(last_time.get("server"))}
    for name in ("postgres", "nats"):
        ports[name] = free_port(last_time.get(name), avoid=ports.values())
    return ports


def _restart_when_due(child: Child, restarts: _Restarts) -> None:
    now = time.monotonic()
    if restarts.due_at is None:
        if now - restarts.started_at > _STEADY_SECONDS:
            restarts.pause = 0
        note(child.describe_exit())
        restarts.due_at = now + restarts.pause
    if now < restarts.due_at:
        return
    note(f"restarting {child.name}")
    restarts.pause = min(_MAX_PAUSE_SECONDS, max(0.5, 2 * restarts.pause))
    try:
        child.spawn()
    except OSError as error:  # a full disk, say: the others may still be of use
        note(f"cannot restart {child.name}: {error}")
        restarts.due_at = now + restarts.pause
    else:
        restarts.started_at, restarts.due_at = now, None

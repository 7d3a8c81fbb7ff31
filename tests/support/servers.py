"""The embedded Postgres and NATS, with what a test needs in order to misuse them."""

import asyncio
import itertools
import secrets
import shutil
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import asyncpg

from syspool._nats import Nats
from syspool._ports import free_port
from syspool._postgres import Postgres

T = TypeVar("T")


def run_apart(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run it in a thread, so as to leave the test's own event loop alone."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


class PostgresServer(Postgres):
    """A cluster without fsync that hands out empty databases."""

    def __init__(self, folder: Path) -> None:
        password = secrets.token_hex(16)
        super().__init__(
            folder, run_folder=folder, port=free_port(), password=password, durable=False
        )
        self._numbers = itertools.count(1)

    def start(self) -> None:
        is_new = not self._data.exists()
        super().start()
        if is_new:
            # Hashing the password 4,096 times would be most of the cost of a test's connections.
            password = f"ALTER ROLE syspool PASSWORD '{self._password}'"
            self._execute(f"SET scram_iterations = 1; {password}")

    def create_database(self, template: str = "template1") -> str:
        """Make a database, by default an empty one, and return its name."""
        name = f"test_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY FILE_COPY")
        return name

    def drop_database(self, name: str) -> None:
        self._execute(f"DROP DATABASE {name} WITH (FORCE)")

    def _execute(self, statement: str) -> None:
        async def execute() -> None:
            connection = await asyncpg.connect(self.url())
            try:
                await connection.execute(statement)
            finally:
                await connection.close()

        run_apart(execute())


class NatsServer(Nats):
    """A broker that keeps its `url` through `stop`, `kill`, `wipe` and `start`.

    To change a setting such as `max_payload`, put it in `config` and restart.
    """

    def __init__(self, folder: Path) -> None:
        password = secrets.token_hex(16)
        super().__init__(folder, run_folder=folder, port=free_port(), password=password)

    def wipe(self) -> None:
        """Lose every stream and consumer."""
        assert not self.running, "stop the broker before wiping it"
        shutil.rmtree(self.folder / "jetstream")

    def restart(self, *, wipe: bool = False) -> None:
        self.stop()
        if wipe:
            self.wipe()
        self.start()

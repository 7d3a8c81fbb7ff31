"""Brings a database up to this release's schema with the numbered files in `migrations/`.

A migration that has been released is never edited: a change is a new file.
"""

import asyncio
import ssl
import time
from importlib.resources import files
from typing import NamedTuple

import asyncpg

from syspool_protocol.logs import get_logger
from syspool_server.database import CONNECT_TIMEOUT, Connection, load_queries
from syspool_server.errors import StartupError

log = get_logger(__name__)
_SQL = load_queries("migrate")

_PATIENCE_SECONDS = 10  # for a Postgres that is starting beside the server
# The parser's own message can quote the password.
_BAD_URL = "SYSPOOL_DATABASE_URL is not of the form postgresql://user:password@host:port/name"


class Migration(NamedTuple):
    version: int
    name: str
    sql: str


def _migrations() -> list[Migration]:
    return sorted(
        Migration(int(file.name[:4]), file.name, file.read_text(encoding="utf-8"))
        for file in (files("syspool_server") / "migrations").iterdir()
        if file.name.endswith(".sql")
    )


async def migrate(database_url: str) -> None:
    """Apply what is missing, in one transaction. Any number of servers may do so at once."""
    connection = await _connect(database_url)
    try:
        async with connection.transaction(isolation="read_committed"):
            await connection.execute(_SQL["lock"])
            await _apply_missing(connection)
    except (asyncpg.PostgresError, asyncpg.InterfaceError, OSError) as error:
        raise StartupError(f"cannot migrate the database: {error}") from error
    finally:
        connection.terminate()


async def _connect(database_url: str) -> Connection:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return await asyncpg.connect(database_url, timeout=CONNECT_TIMEOUT)
        except ssl.SSLError as error:
            raise StartupError(f"no TLS with Postgres at SYSPOOL_DATABASE_URL: {error}") from error
        except asyncpg.ClientConfigurationError as error:
            if str(error).startswith("invalid"):
                raise StartupError(_BAD_URL) from error
            raise StartupError(f"SYSPOOL_DATABASE_URL: {error}") from error
        except (OSError, asyncpg.CannotConnectNowError, asyncpg.PostgresConnectionError) as error:
            if time.monotonic() > deadline:
                raise StartupError(
                    f"cannot reach Postgres at SYSPOOL_DATABASE_URL: {error!r}"
                ) from error
        except asyncpg.PostgresError as error:
            raise StartupError(f"Postgres refused SYSPOOL_DATABASE_URL: {error}") from error
        except (ValueError, OverflowError, asyncpg.InterfaceError) as error:
            raise StartupError(_BAD_URL) from error
        await asyncio.sleep(0.25)


async def _apply_missing(connection: Connection) -> None:
    [state] = await connection.fetch(_SQL["inspect"])
    if state["encoding"] != "UTF8":
        raise StartupError(f"the database's encoding is {state['encoding']}; it must be UTF8")
    # `if not exists` would ask for the right to create, even where there is nothing to create.
    if not state["has_schema"]:
        await connection.execute(_SQL["create_schema"])
    if not state["has_history"]:
        await connection.execute(_SQL["create_history"])

    migrations = _migrations()
    current = await connection.fetchval(_SQL["current_version"])
    if current > migrations[-1].version:
        raise StartupError(
            f"the database has schema version {current}, from a newer release of syspool; "
            f"this one knows versions up to {migrations[-1].version}"
        )
    for migration in migrations:
        if migration.version > current:
            await connection.execute(migration.sql)
            await connection.execute(_SQL["record"], migration.version, migration.name)
            log.info("migrated", migration=migration.name)

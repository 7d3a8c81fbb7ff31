"""The embedded Postgres and NATS are real, guarded, and able to come back."""

import asyncpg
import nats
import pytest

from syspool._postgres import installed_programs


async def test_postgres_speaks_utf8(database_url):
    connection = await asyncpg.connect(database_url)
    assert await connection.fetchval("SELECT upper('žluť😀')") == "ŽLUŤ😀"
    await connection.close()


async def test_postgres_asks_everyone_for_the_password(postgres):
    with pytest.raises(asyncpg.InvalidPasswordError):
        await asyncpg.connect(postgres.url(), password="wrong")

    connection = await asyncpg.connect(postgres.url())
    methods = await connection.fetch("SELECT DISTINCT auth_method FROM pg_hba_file_rules")
    assert [row["auth_method"] for row in methods] == ["scram-sha-256"]
    assert await connection.fetchval("SHOW unix_socket_directories") == ""
    assert await connection.fetchval("SHOW listen_addresses") == "127.0.0.1"
    await connection.close()


async def test_nats_refuses_a_client_without_credentials(nats_server):
    client = nats.NATS()
    with pytest.raises(nats.errors.Error, match="Authorization"):
        await client.connect(f"nats://127.0.0.1:{nats_server.port}", allow_reconnect=False)
    await client.close()


async def test_nats_keeps_its_streams_until_it_is_wiped(nats_server):
    async def stream_names():
        async with await nats.connect(nats_server.url) as client:
            return [stream.config.name for stream in await client.jetstream().streams_info()]

    async with await nats.connect(nats_server.url) as client:
        await client.jetstream().add_stream(name="kept")

    nats_server.restart()
    assert await stream_names() == ["kept"]
    nats_server.restart(wipe=True)
    assert await stream_names() == []


@pytest.mark.parametrize(
    ("version", "programs", "is_preferred"),
    [
        ("18.6", ["postgres", "initdb"], True),
        ("17.2", ["postgres", "initdb"], False),
        ("18.6", ["postgres"], False),
        ("18.6", [], False),
    ],
)
def test_an_installed_postgres_is_preferred_if_it_fits(tmp_path, version, programs, is_preferred):
    for name in programs:
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{name} (PostgreSQL) {version}'\n")
        (tmp_path / name).chmod(0o755)
    assert installed_programs(str(tmp_path)) == (tmp_path if is_preferred else None)

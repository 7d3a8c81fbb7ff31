"""Migrations, and the streams and consumers that the server keeps in place."""

import asyncio
from dataclasses import replace

import asyncpg
import pytest

from syspool_protocol import subjects
from syspool_protocol.errors import SyspoolError
from syspool_server import migrate
from syspool_server.errors import StartupError
from tests.support.waiting import async_wait_until


async def consumers(broker):
    jetstream = broker.jetstream()
    return {
        consumer.name: consumer.config.filter_subject
        for stream in await jetstream.streams_info()
        for consumer in await jetstream.consumers_info(stream.config.name)
    }


async def shard_count(server):
    return (await server.post("internal/catalog/heads", paths=[]))["shard_count"]


async def test_replicas_migrate_at_once_and_refuse_a_newer_schema(database_url):
    await asyncio.gather(*(migrate(database_url) for _ in range(4)))
    sql = await asyncpg.connect(database_url)
    versions = [row[0] for row in await sql.fetch("select version from noetl.schema_migration")]
    assert versions == list(range(1, len(versions) + 1))
    await sql.execute("insert into noetl.schema_migration values (9999, 'future')")
    await sql.close()
    with pytest.raises(StartupError, match="version 9999, from a newer release"):
        await migrate(database_url)


async def test_settings_that_cannot_work_are_named(start, server, postgres):
    for changes, message in [
        ({"port": int(server.url.rpartition(":")[2])}, "cannot listen on"),
        ({"database_url": postgres.url("absent")}, 'database "absent" does not exist'),
        ({"database_url": "mysql://a"}, "SYSPOOL_DATABASE_URL is not of the form"),
        ({"nats_url": "nats://127.0.0.1:port"}, "NATS_URL must read"),
    ]:
        with pytest.raises(SyspoolError, match=message):
            await start(**changes)


async def test_wrong_broker_credentials_do_not_stop_the_server(start, nats_server, caplog):
    server = await start(nats_url=f"nats://nobody:wrong@127.0.0.1:{nats_server.port}")
    assert await server.get("ready") == {"status": "ok", "database": True, "broker": False}

    def errors():  # the broker's hanging up can be reported too, before or after its refusal
        return [r.fields["error"] for r in caplog.records if r.message == "broker_error"]

    await async_wait_until(lambda: any("Authorization" in error for error in errors()))
    assert len(errors()) == len(set(errors()))


async def test_consumers_exist_before_any_worker_does(start, broker):
    await start(projector_shards=2)
    assert await consumers(broker) == {
        "noetl_worker_pool_system": "noetl.commands.system.>",
        "noetl_worker_pool_shared": "noetl.commands.shared.>",
        "system-projector-0": "noetl.events.>",
        "system-projector-1": "noetl.events.*.*.*.1",
    }


async def test_what_vanishes_comes_back_and_what_was_tuned_stays(server, broker):
    jetstream = broker.jetstream()
    before = await consumers(broker)
    await jetstream.update_stream(replace(subjects.events_stream(), duplicate_window=5))
    await jetstream.delete_consumer(subjects.EVENTS_STREAM, "system-projector-0")
    await jetstream.delete_stream(subjects.COMMANDS_STREAM)

    async def restored():
        return await consumers(broker) == before

    await async_wait_until(restored)
    assert (await jetstream.stream_info(subjects.EVENTS_STREAM)).config.duplicate_window == 5


async def test_there_are_never_fewer_shards_than_there_have_been(start, broker):
    jetstream = broker.jetstream()
    await jetstream.add_stream(subjects.events_stream())
    await jetstream.add_consumer(subjects.EVENTS_STREAM, subjects.projector_consumer(1))
    small = await start(projector_shards=1)
    assert await shard_count(small) == 2
    await start(projector_shards=3)
    assert await shard_count(small) == 3

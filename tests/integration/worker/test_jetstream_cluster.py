"""What differs when JetStream is a cluster of three. `make chaos` takes its leader away."""

import contextlib

import pytest

from syspool_protocol.jetstream_queues import JetStreamQueues
from syspool_protocol.queue_backend import Target
from syspool_protocol.queues import Queue, consumer_name
from syspool_server import ServerSettings
from syspool_worker.broker import Broker
from syspool_worker.deliveries import pull
from tests.support.control_plane import TOKEN, control_plane
from tests.support.nats_cluster import nats_cluster
from tests.support.waiting import async_wait_until


@pytest.fixture
def nats_url(tmp_path):
    nodes = nats_cluster(tmp_path, 3)
    with contextlib.ExitStack() as stack:
        for node in nodes:
            stack.callback(node.kill)
            node.start()
        yield ",".join(node.url for node in nodes)


async def test_all_streams_are_replicated_and_pulls_lose_nothing(database_url, nats_url, tmp_path):
    settings = ServerSettings(
        database_url=database_url,
        nats_url=nats_url,
        token=TOKEN,
        port=0,
        stream_replicas=3,
        shipped_playbooks=tmp_path / "none",
    )
    settings.shipped_playbooks.mkdir()
    async with control_plane(settings) as server:

        async def has_streams():
            return (await server.get("ready"))["broker"]

        await async_wait_until(has_streams)

    broker, queue = Broker(nats_url, "NATS_URL"), Queue("flow:test:replicated")
    link = await broker.link()
    try:
        queues = JetStreamQueues(link.client)
        await queues.create(Target(queue))
        await queues.create(Target(queue, "reader"))
        streams = await link.client.jetstream().streams_info()
        assert [stream.config.num_replicas for stream in streams] == [3] * 4

        for number in range(10):
            await queues.send(queue, b"%d" % number, {})
        pulled = []
        for batch in (1, 1, 3, 100):  # those that it fills, and one that it does not
            pulled += await pull(link, queue.stream(), consumer_name("reader"), batch, 5)
        assert [int(message.data) for message in pulled] == list(range(10))
    finally:
        await broker.close()

"""More than the server can take is refused with a 429, and does not hold up anyone else."""

import asyncio
import contextlib
from urllib.parse import urlsplit

from syspool_server import admission
from syspool_server.http_protocol import MAX_HEAD_BYTES
from tests.support.control_plane import playbook
from tests.support.tenants import refusal_of, tenants_of
from tests.support.waiting import async_wait_until

MIB = 2**20


class Crowd:
    """Requests on bare sockets, which cost far less than httpx's and can stop halfway."""

    def __init__(self):
        self.answers = []
        self._writers = []
        self._readers = []

    async def send(self, client, route, body=b"{}", *, times=1, withheld=0):
        address = urlsplit(client.url)
        head = (
            f"POST /api/{route} HTTP/1.1\r\nHost: test\r\n"
            f"Authorization: {client.http.headers['Authorization']}\r\n"
            f"Content-Length: {len(body) + withheld}\r\n\r\n"
        )
        for _ in range(times):
            reader, writer = await asyncio.open_connection(address.hostname, address.port)
            writer.write(head.encode() + body)
            self._writers.append(writer)
            self._readers.append(asyncio.create_task(self._read(reader)))

    async def _read(self, reader):
        self.answers.append(int((await reader.readline()).split()[1]))

    async def await_answers(self, count):
        await async_wait_until(lambda: len(self.answers) >= count, f"{count} answers")

    def close(self):
        for reader, writer in zip(self._readers, self._writers, strict=True):
            reader.cancel()
            writer.transport.abort()


async def accepts(client, route="catalog/list", **body):
    return (await client.try_post(route, **body)).is_success


async def test_a_tenants_flood_is_refused_and_leaves_room_for_others(server, tenants):
    acme, acme_again = await tenants.create("acme"), await tenants.create("acme")
    other = await tenants.create("other")
    most = admission.room_of_tenant("acme").requests
    with contextlib.closing(Crowd()) as crowd:
        await crowd.send(acme, "catalog/list", times=most + 20, withheld=1)
        await crowd.await_answers(20)

        async def second_token_is_refused():
            return not await accepts(acme_again)

        await async_wait_until(second_token_is_refused)
        refused = await acme_again.try_post("catalog/list")
        assert "256 requests of the tenant acme" in refusal_of(refused, 429)
        assert refused.headers["Retry-After"] == "1"
        assert await accepts(other) and await accepts(server)
        assert set(crowd.answers) == {429}
    await async_wait_until(lambda: accepts(acme), "the places to be given up")


async def test_clients_that_wait_for_postgres_are_bounded_and_workers_pass_them(
    server, monkeypatch
):
    monkeypatch.setattr(admission, "OPERATOR", admission.OPERATOR._replace(requests=50))
    with contextlib.closing(Crowd()) as crowd:
        async with server.sql.transaction():
            await server.sql.execute("lock table noetl.config")
            await crowd.send(server, "config/get", times=80)
            await crowd.await_answers(30)
            assert await accepts(server, "internal/outbox/claim")
            assert crowd.answers == [429] * 30
        await crowd.await_answers(80)
        assert crowd.answers[30:] == [200] * 50


async def test_bodies_under_way_are_bounded_and_small_ones_still_pass(server):
    body = b" " * (16 * MIB - 1)
    most = admission.OPERATOR.body_bytes // len(body)
    with contextlib.closing(Crowd()) as crowd:
        await crowd.send(server, "catalog/list", body, times=most + 2, withheld=1)
        await crowd.await_answers(2)
        assert set(crowd.answers) == {429}
        assert await accepts(server)
    await async_wait_until(lambda: accepts(server, padding="x" * MIB), "the bytes to be given up")


async def test_unfinished_executions_are_bounded_for_each_tenant(start, nats_url):
    server = await start(max_unfinished=3)

    async def fill(client, path, most):
        """A count that overlaps a start can see it twice, so the last places may come late."""
        await client.post("catalog/register", content=playbook(path))
        accepted = []

        async def is_full():
            starts = (client.try_post("execute", path=path) for _ in range(most + 5))
            replies = await asyncio.gather(*starts)
            accepted.extend(each.json()["execution_id"] for each in replies if each.is_success)
            return len(accepted) >= most

        await async_wait_until(is_full)
        assert len(accepted) == most
        return accepted

    async with tenants_of(server, nats_url) as tenants:
        acme = await tenants.create("acme")
        first, _, _ = await fill(acme, "acme/hello", 3)
        refused = await acme.try_post("execute", path="acme/hello")
        assert "the tenant acme has 3 unfinished executions" in refusal_of(refused, 429)
        await fill(server, "shop/hello", 30)

        await acme.post(f"executions/{first}/cancel")
        await async_wait_until(lambda: accepts(acme, "execute", path="acme/hello"), "room for one")
        assert not await accepts(acme, "execute", path="acme/hello")


async def test_endless_headers_are_cut_off(server):
    address = urlsplit(server.url)
    reader, writer = await asyncio.open_connection(address.hostname, address.port)
    with contextlib.closing(writer):
        writer.write(b"GET /api/health HTTP/1.1\r\nCookie: " + b"x" * MAX_HEAD_BYTES)
        assert (await reader.readline()).startswith(b"HTTP/1.1 431")
    long_enough = {"Cookie": "x" * (MAX_HEAD_BYTES // 2)}
    for _ in range(3):  # on one connection
        assert (await server.http.get("/api/health", headers=long_enough)).is_success

"""The config store: what it keeps, its one version, its pages and its change notices."""

import asyncio
import json

import pytest

from syspool_protocol.config_wire import CHANGED_SUBJECT
from tests.support.control_plane import faulty_fields
from tests.support.waiting import async_wait_until


async def put(server, workspace, values, **options):
    return await server.post("config/put", workspace=workspace, values=values, **options)


async def read(server, **query):
    """Every page, as a list of lists of (workspace, type, key, value)."""
    pages, after = [], None
    while not pages or after:
        page = await server.post("config/get", after=after, **query)
        pages.append([(e["workspace"], e["type"], e["key"], e["value"]) for e in page["entries"]])
        after = page["next"]
    return pages


@pytest.fixture
async def notices(broker):
    heard = []

    async def hear(message):
        heard.append(json.loads(message.data))

    await broker.subscribe(CHANGED_SUBJECT, cb=hear)
    await broker.flush()
    return heard


async def test_values_and_names_come_back_as_they_were_put(server):
    value = b'{"z":1.10000000000000000001,"a":[123456789012345678901234,"\\u0000",null]}'
    body = (
        b'{"workspace":"w","values":{"t":{"exact":%b,"text":"{\\"a\\": 1}","none":null}}}' % value
    )
    assert (await server.post_raw("config/put", body)).json() == {"version": 1, "changed": 3}
    assert value in (await server.try_post("config/get", workspace="w", key="exact")).content
    [[_, none, text]] = await read(server, workspace="w")
    assert (none[3], text[3]) == (None, '{"a": 1}')

    odd = "a.b/*> '\"; drop %_\\ é😀"
    await put(server, odd, {odd: {odd: 1}})
    assert await read(server, workspace=odd, type=odd, key=odd) == [[(odd, odd, odd, 1)]]


async def test_one_version_counts_the_writes_that_change_something(server, notices):
    assert await put(server, "a", {"t": {"k": 1}, "u": {"k": 1}}) == {"version": 1, "changed": 2}
    assert await put(server, "a", {"t": {"k": 1}}) == {"version": 1, "changed": 0}
    absent_only = await put(server, "a", {"t": {"k": 2}, "u": {"new": 2}}, overwrite=False)
    assert absent_only == {"version": 2, "changed": 1}
    deleted = await server.post("config/delete", workspace="a", type="u", keys=["k", "absent"])
    assert deleted == {"version": 3, "changed": 1}
    assert await read(server) == [[("a", "t", "k", 1), ("a", "u", "new", 2)]]

    racing = await asyncio.gather(*(put(server, f"w{n}", {"t": {"k": n}}) for n in range(20)))
    assert sorted(written["version"] for written in racing) == list(range(4, 24))
    await async_wait_until(lambda: len(notices) == 23)
    assert [notice["version"] for notice in notices] == list(range(1, 24))
    assert [notice["changes"] for notice in notices[:3]] == [
        {"t": ["a"], "u": ["a"]},
        {"u": ["a"]},
        {"u": ["a"]},
    ]


async def test_reserved_workspaces_are_stored_but_neither_announced_nor_listed(server, notices):
    await put(server, "__template__", {"t": {"k": 1, "gone": 2}})
    await server.post("config/delete", workspace="__template__", type="t", keys=["gone"])
    await server.post("internal/config/copy", source="__template__", workspace="_private")
    await put(server, "open", {"t": {"k": 3}})
    assert await async_wait_until(lambda: notices) == [{"version": 4, "changes": {"t": ["open"]}}]
    assert await read(server) == [[("open", "t", "k", 3)]]
    assert await read(server, workspace="_private") == [[("_private", "t", "k", 1)]]


async def test_a_notice_outlasts_an_outage_of_the_broker(server, nats_server, broker):
    jetstream = broker.jetstream()  # a stream hears it however late this client reconnects
    await jetstream.add_stream(name="HEARD", subjects=[CHANGED_SUBJECT])
    await asyncio.to_thread(nats_server.stop)
    await async_wait_until(lambda: broker_is_ready(server, False))
    await put(server, "w", {"t": {"k": 1}})
    await asyncio.to_thread(nats_server.start)
    await async_wait_until(lambda: broker.is_connected)

    async def heard():
        return (await jetstream.stream_info("HEARD")).state.messages

    await async_wait_until(heard)
    notice = json.loads((await jetstream.get_msg("HEARD", 1)).data)
    assert notice == {"version": 1, "changes": {"t": ["w"]}}


async def broker_is_ready(server, expected):
    return (await server.get("ready"))["broker"] is expected


async def test_neither_pages_nor_notices_grow_without_bound(server, notices):
    await put(server, "large", {"t": {f"k{n}": "x" * 1_000_000 for n in range(7)}})
    await put(server, "many", {f"type-{n:04}-{'x' * 40}": {"k": n} for n in range(1001)})
    assert [len(page) for page in await read(server, workspace="large")] == [5, 2]
    assert [len(page) for page in await read(server, workspace="large", limit=1)] == [1] * 7
    pages = await read(server, key="k")
    assert [len(page) for page in pages] == [1000, 1]
    assert [entry[3] for page in pages for entry in page] == list(range(1001))
    await async_wait_until(lambda: len(notices) == 2)
    assert notices[1] == {"version": 2, "changes": None}


async def test_flows_are_neither_written_nor_copied(server):
    for prefix in ("config", "internal/config"):
        for type_ in ("flow", "processor:split"):
            values = {"fine": {"k": 1}, type_: {"k": 1}}
            refused = await server.try_post(f"{prefix}/put", workspace="w", values=values)
            assert faulty_fields(refused) == [f"body.values.{type_}.[key]"]
            refused = await server.try_post(f"{prefix}/delete", workspace="w", type=type_, keys=[])
            assert "only by starting and stopping flows" in refused.text
    assert await read(server) == [[]]

    await server.sql.execute(
        "insert into noetl.config select 'w', unnest(array['flow', 'processor:p']), 'f', '1', 0"
    )
    empty = await server.try_post("internal/config/copy", source="w", workspace="copy")
    assert (empty.status_code, "holds nothing to copy" in empty.text) == (404, True)
    await put(server, "w", {"flow-blueprint": {"b": 1}})
    await server.post("internal/config/copy", source="w", workspace="copy")
    assert await read(server, workspace="copy") == [[("copy", "flow-blueprint", "b", 1)]]


async def test_bad_names_and_large_values_are_refused_by_field(server):
    for workspace, values, field in [
        ("", {}, "body.workspace"),
        ("a\0b", {}, "body.workspace"),
        ("é" * 257, {}, "body.workspace"),
        ("w", {"t": {"a\nb": 1}}, "body.values.t.a\nb.[key]"),
        ("w", {"t": {"k": "x" * 2**20}}, "body.values.t.k"),
        ("w", {"t": [1]}, "body.values.t"),
    ]:
        refused = await server.try_post("config/put", workspace=workspace, values=values)
        assert faulty_fields(refused) == [field]


async def test_reads_do_not_wait_for_a_writer(server):
    await put(server, "w", {"t": {"k": 1}})
    async with server.sql.transaction():
        await server.sql.execute("update noetl.config_version set version = version + 1")
        await server.sql.execute("update noetl.config set value = '2'")
        assert await read(server, workspace="w") == [[("w", "t", "k", 1)]]


async def test_a_tenant_reaches_only_the_workspace_with_its_name(server, tenants):
    acme = await tenants.create("acme")
    for workspace in ("other", "__template__"):
        await put(server, workspace, {"t": {"k": "secret"}})
        for operation in ("get", "put", "delete"):
            body = {"workspace": workspace, "type": "t", "keys": ["k"], "values": {"t": {"k": 1}}}
            assert (await acme.try_post(f"config/{operation}", **body)).status_code == 404
        assert await read(server, workspace=workspace) == [[(workspace, "t", "k", "secret")]]
    await put(acme, "acme", {"t": {"k": 1}})
    assert await read(acme) == [[("acme", "t", "k", 1)]]

    viewer = await tenants.create("acme", roles=["viewer"])
    assert await read(viewer) == await read(acme)
    copy = {"source": "__template__", "workspace": "acme"}
    for refused in [
        await viewer.try_post("config/put", workspace="acme", values={}),
        await acme.try_post("internal/config/copy", **copy),
        await acme.try_post("internal/config/get", **copy),
        await acme.http.get("/api/bootstrap/status"),
    ]:
        assert refused.status_code == 403

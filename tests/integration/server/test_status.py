"""`GET /api/status` tells the truth, whoever changed the rows."""

import pytest

from syspool_protocol import subjects
from syspool_protocol.status_wire import Status
from tests.support.control_plane import playbook
from tests.support.waiting import async_wait_until


async def status(server):
    return Status.model_validate(await server.get("status"))


async def test_the_outbox_figures_follow_routes_and_edits_by_hand(server):
    async def figures():
        outbox = (await status(server)).outbox
        return outbox.pending, outbox.parked, outbox.published_total

    assert await figures() == (0, 0, 0)
    assert (await status(server)).outbox.oldest_seconds is None
    await server.sql.execute(
        """insert into noetl.outbox (event_id, payload, created_at)
           select n, '{}', now() - interval '1 hour' / n from generate_series(1, 10) as n"""
    )
    await server.post("internal/outbox/claim", limit=6)
    assert await figures() == (10, 0, 0)
    for _ in range(2):
        await server.post("internal/outbox/mark-published", outbox_ids=[1, 2, 3])
    await server.post("internal/outbox/mark-failed", outbox_id=4, error="no", attempts=1, park=True)
    await server.post("internal/outbox/mark-failed", outbox_id=5, error="no", attempts=9)
    assert await figures() == (6, 1, 3)
    assert (await status(server)).outbox.oldest_seconds == pytest.approx(3600 / 5, abs=60)

    for statement, expected in [
        ("update noetl.outbox set created_at = '-infinity'", (6, 1, 3)),
        ("update noetl.outbox set status = 'PENDING' where outbox_id = 1", (7, 1, 3)),
        ("delete from noetl.outbox where status = 'PUBLISHED'", (7, 1, 3)),
        ("update noetl.outbox set status = 'PARKED' where outbox_id > 8", (5, 3, 3)),
        ("delete from noetl.outbox where outbox_id = 4", (5, 2, 3)),
    ]:
        await server.sql.execute(statement)
        assert await figures() == expected, statement
    folded = "select count(*) = 1 from noetl.outbox_tally"
    await async_wait_until(lambda: server.sql.fetchval(folded), "the tally to be folded")
    assert await figures() == (5, 2, 3)


async def test_lag_counts_events_until_they_are_acknowledged(start, broker):
    server = await start(projector_shards=2)
    jetstream = broker.jetstream()
    for shard in (0, 1, 1):
        await jetstream.publish(f"noetl.events.default.default.7.{shard}", b"{}")
    reader = await jetstream.pull_subscribe_bind("system-projector-1", subjects.EVENTS_STREAM)
    messages = await reader.fetch(2)

    projection = (await status(server)).projection
    assert (projection.lag, [shard.lag for shard in projection.shards]) == (3, [3, 2])
    assert 0 < projection.shards[1].oldest_seconds < 60
    for message in messages:
        await message.ack_sync()
    shard = (await status(server)).projection.shards[1]
    assert (shard.lag, shard.oldest_seconds) == (0, None)


async def test_without_nats_the_rest_is_still_told(server, nats_server):
    nats_server.kill()
    found = await status(server)
    assert (found.projection, found.outbox.pending) == (None, 0)


async def test_pools_show_their_workers_and_commands(server):
    held = [{"path": "shop/hello", "version": 1, "resident": False}]
    for name, labels, meta in [
        ("ours", {"pool": "shared"}, {"playbooks": held}),
        ("foreign", ["gpu"], {"playbooks": "all of them"}),
        ("stopped", {"pool": "shared"}, None),
        ("forgotten", {"pool": "shared"}, None),
    ]:
        await server.post("worker/pool/register", name=name, labels=labels, meta=meta)
    await server.post("worker/pool/deregister", name="stopped")
    await server.sql.execute(
        "update noetl.runtime set heartbeat = now() - interval '1 hour' where name = 'forgotten'"
    )
    await server.post("catalog/register", content=playbook())
    for _ in range(3):
        await server.post("execute", path="shop/hello")
    event_id = await server.sql.fetchval("select min(event_id) from noetl.command")
    await server.post(f"commands/{event_id}/claim", worker_id="ours")

    found = await server.get("status")
    assert [(w["name"], w["pool"], w["online"], w["playbooks"]) for w in found["workers"]] == [
        ("ours", "shared", True, held),
        ("stopped", "shared", False, []),
        ("foreign", None, True, []),
    ]
    assert [(p["name"], p["workers"], p["waiting"], p["running"]) for p in found["pools"]] == [
        ("system", 0, 0, 0),
        ("shared", 1, 2, 1),
    ]
    assert 0 < found["pools"][1]["oldest_seconds"] < 60


async def test_a_scrape_reports_an_outage_and_leaves_out_what_it_cannot_know(
    server, nats_server, postgres
):
    async def samples():
        text = (await server.http.get("/metrics")).raise_for_status().text
        return dict(line.rsplit(" ", 1) for line in text.splitlines() if line[0] != "#")

    await server.sql.execute(
        """insert into noetl.outbox (event_id, payload, status)
           values (1, '{}', 'PARKED'), (2, '{}', 'PENDING'), (3, '{}', 'FAILED')"""
    )
    await server.post("internal/events/project", events=[{"event_id": "x"}], set_aside=True)
    found = await samples()
    assert (found["syspool_outbox_pending_rows"], found["syspool_outbox_parked_rows"]) == (
        "2.0",
        "1.0",
    )
    assert found["syspool_server_events_set_aside_total"] == "1.0"
    assert found['syspool_projection_lag_events{shard="0"}'] == "0.0"

    async def is_down(dependency):
        return (await samples())[
            f'syspool_server_dependency_up{{dependency="{dependency}"}}'
        ] == "0.0"

    nats_server.kill()
    await async_wait_until(lambda: is_down("nats"))
    assert 'syspool_projection_lag_events{shard="0"}' not in await samples()
    postgres.stop()
    try:
        assert await is_down("postgres")
        assert "syspool_outbox_pending_rows" not in await samples()
    finally:
        postgres.start()

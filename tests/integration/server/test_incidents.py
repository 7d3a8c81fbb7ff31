"""The record of incidents, with the test in place of workers and of system/notify_alert."""

import asyncio

import pytest

from syspool_server import upkeep
from tests.support.control_plane import playbook
from tests.support.waiting import async_wait_until

PARK = "insert into noetl.outbox (event_id, payload, status) values (1, '{}', 'PARKED')"


@pytest.fixture(autouse=True)
def quick_chores(monkeypatch):
    monkeypatch.setattr(upkeep, "_PERIOD_SECONDS", 0.03)


async def join(server, name="one", alerts=True):
    await server.post(
        "worker/pool/register", name=name, labels={"pool": "system", "alerts": alerts}
    )


async def run(server, path, outcome, tenant=None):
    await server.post("catalog/register", content=playbook(path))
    execution_id = (await server.post("execute", path=path))["execution_id"]
    await server.sql.execute(
        "update noetl.execution set tenant = $2 where execution_id = $1", int(execution_id), tenant
    )
    await server.post("events", execution_id=execution_id, step="s", name=f"command.{outcome}")


async def report(server, worker_id, failures):
    body = {"path": "system/x", "worker_id": worker_id, "failures": failures, "error": "a\0b"}
    await server.post("internal/incidents/resident", **body)


async def await_record(server, *expected):
    """Every incident so far, as its subject, its count and whether it is open."""

    async def recorded():
        query = "select subject, count, cleared_at is null from noetl.incident order by incident_id"
        return tuple(map(tuple, await server.sql.fetch(query))) == expected

    await async_wait_until(recorded, str(expected))


async def claim(server):
    return (await server.post("internal/incidents/claim"))["incidents"]


async def test_nothing_is_tracked_without_a_webhook(server):
    await join(server, alerts=False)
    await run(server, "system/x", "failed")
    await report(server, "one", 9)
    await server.sql.execute(PARK)
    assert await server.get("internal/incidents") == {"alerting": False, "incidents": []}
    await join(server, "two")
    await await_record(server, ("noetl.outbox", 1, True))

    # The last workers speak for a pool at zero, and those long gone do not.
    await server.sql.execute("update noetl.runtime set heartbeat = now() - interval '1 day'")
    assert (await server.get("internal/incidents"))["alerting"]
    await join(server, alerts=False)
    assert not (await server.get("internal/incidents"))["alerting"]


async def test_parked_rows_are_one_incident_that_one_claimant_gets(start):
    servers = [await start() for _ in range(2)]
    server = servers[0]
    await join(server)
    await server.sql.execute(PARK)
    await await_record(server, ("noetl.outbox", 1, True))
    claims = await asyncio.gather(*map(claim, servers * 3))
    [[incident]] = filter(None, claims)
    assert incident["seconds"] == 0
    await server.post("internal/incidents/settle", incident_id=incident["incident_id"], sent=True)
    await server.sql.execute(PARK)
    await await_record(server, ("noetl.outbox", 2, True))
    assert await claim(server) == []

    # No server can see the gap between these two.
    await server.sql.execute(f"delete from noetl.outbox; {PARK}")
    await await_record(server, ("noetl.outbox", 2, False), ("noetl.outbox", 1, True))


async def test_failed_commands_count_in_a_row_and_only_for_the_system(server):
    await join(server)
    await run(server, "shop/x", "failed")
    for tenant in (None, "acme"):
        await run(server, "system/x", "failed", tenant)
    await run(server, "system/x", "completed", "acme")
    await run(server, "system/x", "failed")
    await await_record(server, ("system/x", 2, True))
    await run(server, "system/x", "completed")
    await run(server, "system/x", "failed")
    await await_record(server, ("system/x", 2, False), ("system/x", 1, True))


async def test_a_resident_fails_until_its_last_worker_recovers_or_falls_silent(server):
    await join(server)
    await report(server, "one", 2)
    await await_record(server, ("system/x", 2, True))
    await report(server, "two", 3)
    await await_record(server, ("system/x", 5, True))
    await report(server, "one", 0)
    await await_record(server, ("system/x", 3, True))
    await server.sql.execute("update noetl.failure_streak set reported_at = '2020-01-01'")
    await await_record(server, ("system/x", 3, False))


async def test_an_incident_is_due_at_its_threshold_and_stays_due_after_it_clears(server):
    await join(server)
    await report(server, "one", 1)
    [incident] = await async_wait_until(lambda: claim(server))
    await server.post("internal/incidents/settle", incident_id=incident["incident_id"], due_count=3)
    assert await claim(server) == []
    await report(server, "one", 3)
    await await_record(server, ("system/x", 3, True))
    await report(server, "one", 0)
    await await_record(server, ("system/x", 3, False))
    [owed] = (await server.get("internal/incidents"))["incidents"]
    assert (owed["error"], await claim(server)) == ("a\ufffdb", [owed])

    await server.sql.execute("update noetl.incident set leased_until = now()")  # its worker died
    assert await claim(server) == [owed]

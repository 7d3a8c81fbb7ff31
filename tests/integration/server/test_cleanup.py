"""Retention's routes, on rows whose times have been moved back."""

from tests.support.control_plane import faulty_fields, playbook

DAY = 86_400
AGE = """
    update noetl.execution
    set start_time = now() - interval '40 days', end_time = end_time - interval '40 days';
    update noetl.command
    set created_at = now() - interval '40 days', completed_at = completed_at - interval '40 days';
"""


async def sweep_all(server, records, days=7, **fields):
    """Return the count of each batch."""
    counts, after = [], None
    while after or not counts:
        body = {"records": records, "older_than_seconds": days * DAY, "after": after, **fields}
        swept = await server.post("internal/cleanup/sweep", **body)
        counts.append(swept["rows"])
        after = swept["next"]
    return counts


async def column(server, query):
    return sorted(row[0] for row in await server.sql.fetch(query))


async def execution(server, *, ended, **fields):
    await server.post("catalog/register", content=playbook())
    execution_id = int((await server.post("execute", path="shop/hello", **fields))["execution_id"])
    if ended:
        await server.post("events", execution_id=execution_id, step="s", name="command.completed")
    return execution_id


async def test_only_old_published_rows_leave_the_outbox_and_a_dry_run_counts_the_same(server):
    await server.sql.execute("""
        insert into noetl.outbox
            (execution_id, event_id, payload, status, created_at, updated_at, published_at)
        select 1, n, '{}',
               (array['PUBLISHED', 'PENDING', 'FAILED', 'PARKED', 'IN_FLIGHT'])[n % 5 + 1],
               now() - interval '1 year', now() - interval '1 year',
               now() - case when n % 2 = 0 then interval '8 days' else interval '6 days' end
        from generate_series(1, 5000) as n
    """)
    pending = await server.get("internal/outbox/pending-count")
    dry = await sweep_all(server, "outbox", limit=2000, dry_run=True)
    assert await server.sql.fetchval("select count(*) from noetl.outbox") == 5000
    assert await sweep_all(server, "outbox", limit=2000) == dry == [200, 200, 100]
    kept = await column(server, "select event_id from noetl.outbox")
    assert kept == [n for n in range(1, 5001) if n % 10]
    assert await server.get("internal/outbox/pending-count") == pending == {"pending": 3000}
    # The pair of ids is free again.
    await server.sql.execute(
        "insert into noetl.outbox (execution_id, event_id, payload) values (1, 10, '{}')"
    )


async def test_what_runs_keeps_its_records_its_parent_and_its_children(server):
    done, running = await execution(server, ended=True), await execution(server, ended=False)
    child = await execution(server, ended=True, parent_execution_id=running)
    parent = await execution(server, ended=True)
    orphan = await execution(server, ended=False, parent_execution_id=parent)
    await server.sql.execute(AGE)
    recent = await execution(server, ended=True)
    await server.sql.execute("""
        insert into noetl.journal (execution_id, content, created_at)
        select execution_id, '', start_time from noetl.execution;
        insert into noetl.event (execution_id, event_id, created_at)
        select execution_id, n, start_time from noetl.execution, generate_series(1, 3) as n
    """)
    for records, table, deleted, kept in [
        ("events", "event", 9, [running, orphan, recent]),
        ("journals", "journal", 3, [running, orphan, recent]),
        ("commands", "command", 3, [running, orphan, recent]),
        ("executions", "execution", 1, [running, child, parent, orphan, recent]),
    ]:
        assert sum(await sweep_all(server, records, limit=2, dry_run=True)) == deleted
        assert sum(await sweep_all(server, records, limit=2)) == deleted
        assert await column(server, f"select distinct execution_id from noetl.{table}") == kept
    assert (await server.http.get(f"/api/executions/{done}")).status_code == 404


async def test_an_execution_still_answers_after_its_command_has_gone(server):
    ended = await execution(server, ended=True)
    event_id = await server.sql.fetchval("select event_id from noetl.command")
    await server.sql.execute(AGE)
    assert await sweep_all(server, "commands") == [1]
    assert (await server.get(f"executions/{ended}"))["status"] == "COMPLETED"
    assert (await server.get(f"executions/{ended}/status"))["completed"]
    late = await server.try_post("events", execution_id=ended, step="s", name="command.failed")
    assert (late.status_code, late.json()["detail"]["code"]) == (409, "already_terminal")
    claim = await server.try_post(f"commands/{event_id}/claim", worker_id="late")
    assert claim.status_code == 404


async def test_set_aside_events_go_and_so_do_incidents_whose_alert_is_not_owed(server):
    await server.sql.execute("""
        insert into noetl.event_set_aside (fingerprint, reason, body, created_at)
        values ('a', 'old', '', '2020-01-01'), ('b', 'new', '', now());
        insert into noetl.incident (kind, subject, count, cleared_at, sent_at, due_count) values
            ('failing_commands', 'sent', 3, '2020-01-01', '2020-01-01', 0),
            ('failing_commands', 'minor', 1, '2020-01-01', null, 3),
            ('failing_commands', 'owed', 3, '2020-01-01', null, 0),
            ('failing_commands', 'recent', 3, now(), now(), 0)
    """)
    assert await sweep_all(server, "set_aside") == [1]
    assert await sweep_all(server, "incidents") == [2]
    assert await column(server, "select reason from noetl.event_set_aside") == ["new"]
    assert await column(server, "select subject from noetl.incident") == ["owed", "recent"]


async def test_noetls_purge_has_its_defaults_and_leaves_the_outbox_alone(server):
    await execution(server, ended=True)
    await server.sql.execute(f"""{AGE}
        update noetl.outbox set status = 'PUBLISHED', published_at = '2020-01-01';
        insert into noetl.event (execution_id, event_id, created_at) values (1, 1, '2020-01-01');
        insert into noetl.runtime (name, status, heartbeat)
        select n, 'ready', now() - n * interval '61 minutes' from generate_series(0, 2500) as n
    """)
    nothing = {
        "commands_purged": 0,
        "runtime_purged": 0,
        "events_purged": 0,
        "event_rows_purged": 0,
    }
    skipping = {"command_retention_days": 0, "runtime_stale_minutes": -1}
    assert await server.post("internal/cleanup/purge", **skipping) == nothing
    bodiless = await server.http.post("/api/internal/cleanup/purge")
    assert bodiless.json() == nothing | {"commands_purged": 1, "runtime_purged": 2500}
    asked = await server.post("internal/cleanup/purge", event_retention_days=30)
    assert asked == nothing | {"event_rows_purged": 1}
    assert await server.sql.fetchval("select count(*) from noetl.outbox")
    assert await server.post("internal/cleanup/purge", command_retention_days=1e308) == nothing


async def test_a_period_that_would_take_everything_is_refused(server):
    for period in (0, -1, True, None, "soon"):
        reply = await server.try_post(
            "internal/cleanup/sweep", records="outbox", older_than_seconds=period
        )
        assert faulty_fields(reply) == ["body.older_than_seconds"]


async def test_whatever_refers_to_an_execution_goes_with_it_by_an_index(server):
    assert not await server.sql.fetch(
        """select conname from pg_constraint
        where contype = 'f' and confrelid = 'noetl.execution'::regclass and (
            confdeltype not in ('c', 'n')
            or not exists (select from pg_index where indrelid = conrelid and indkey[0] = conkey[1])
        )"""
    )

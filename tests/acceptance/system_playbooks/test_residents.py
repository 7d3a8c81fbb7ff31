"""Playbooks that a worker keeps running: at rest, and while their versions change."""

import itertools
import re
from pathlib import Path

import nats
import psutil
import pytest

from syspool_protocol.subjects import catalog_changed_subject
from tests.support.playbook_text import one_step
from tests.support.pool import Pool, Row, probe
from tests.support.servers import run_apart
from tests.support.waiting import wait_until

PUBLISHER = "system/outbox_publisher"
SHIPPED = (Path(__file__).parents[3] / "playbooks" / f"{PUBLISHER}.yaml").read_text()


def tagged(tag):
    """The shipped publisher, with one more header on each message."""
    return re.sub(r"( +)(Nats-Msg-Id:)", rf"\1X-Tag: {tag}\n\1\2", SHIPPED)


def passes(worker):
    counts = re.findall(r'_count\{kind="resident".*\} (.*)', probe(worker, "/metrics").text)
    return sum(map(float, counts))


def test_an_idle_pool_writes_nothing_and_logs_nothing(cluster):
    pool = Pool(cluster)
    worker = cluster.start_worker()
    assert pool.execute(PUBLISHER)["status"] == "COMPLETED"
    pool.insert(
        Row(n, n, payload=f'{{"event_id": {n}, "pad": "{"x" * 1000}"}}') for n in range(5000)
    )
    wait_until(lambda: pool.count("event") == pool.count("outbox") and pool.pending() == 0)

    def state():
        tables = ("outbox", "event", "command", "execution")
        return [pool.count(table) for table in tables], len(pool.stream()), worker.log()

    before, passes_before = state(), passes(worker)
    wait_until(lambda: passes(worker) > passes_before + 12)
    assert state() == before
    assert psutil.Process(worker.pid).memory_info().rss < 200 * 1000 * 1000


def test_versions_change_over_between_batches_with_no_row_lost(cluster):
    pool = Pool(cluster)
    worker = cluster.start_worker()
    numbers = itertools.count()

    def write_until_published_with(tag):
        def arrived():
            pool.insert(Row(n, n % 5) for n in itertools.islice(numbers, 50))
            last = pool.jetstream(lambda jetstream: jetstream.get_last_msg("NOETL_EVENTS", ">"))
            return last.headers.get("X-Tag") == tag

        wait_until(arrived, f"a row from version {tag}")

    pool.insert([Row(next(numbers))])
    pool.await_count("event", 1)
    pool.register(tagged("second"))
    write_until_published_with("second")

    broken = tagged("broken").replace("next: claim", "next: clam")
    assert pool.api.post("/api/catalog/register", json={"content": broken}).status_code == 422
    pool.register(tagged("third"))
    write_until_published_with("third")

    written = next(numbers)
    pool.await_count("event", written)
    assert len(pool.stream()) == written
    assert pool.count("outbox where attempts <> 1") == 0
    versions = [r["version"] for r in worker.records("resident_version") if r["path"] == PUBLISHER]
    assert versions == [1, 2, 3]

    pool.server.stop()
    pool.server.start()
    pool.insert([Row(written)])
    pool.await_count("event", written + 1)
    assert pool.stream()[-1].headers["X-Tag"] == "third"


def test_a_worker_answers_an_announcement(cluster):
    Pool(cluster)
    cluster.start_worker("--resident", PUBLISHER)

    async def announce(path):
        async with await nats.connect(cluster.nats.url) as broker:
            return await broker.request(catalog_changed_subject(path), timeout=30)

    assert run_apart(announce(PUBLISHER)).data == b""
    with pytest.raises(nats.errors.NoRespondersError):  # so that register need not wait
        run_apart(announce("system/projector"))


def test_a_failing_version_is_logged_once_and_replaced_without_a_restart(cluster):
    pool = Pool(cluster)
    pool.register(one_step(PUBLISHER, "{kind: noop, result: '{{ 1 // workload.value }}'}"))
    worker = cluster.start_worker("--resident", PUBLISHER)
    pool.insert([Row(1)])
    wait_until(lambda: passes(worker) >= 3)
    [failure] = worker.records("resident_failed")
    assert (failure["version"], "line 7" in failure["error"]) == (2, True)

    pool.register(SHIPPED)
    pool.await_count("outbox where status = 'PUBLISHED'", 1)
    wait_until(lambda: worker.records("resident_recovered"))


def test_a_resident_starts_when_it_is_registered_even_if_no_announcement_comes(cluster):
    pool = Pool(cluster)
    worker = cluster.start_worker("--resident", "acme/greeter")
    assert worker.records("resident_unavailable")
    cluster.nats.stop()
    pool.register(one_step("acme/greeter", "{kind: python, code: 'print(\"hello\")'}"))
    [output, *_] = wait_until(lambda: worker.records("resident_output"))
    assert output["message"] == "hello"

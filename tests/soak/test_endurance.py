"""A worker's memory and open files stay flat over 1,000,000 events and 500 hot reloads."""

import statistics
from typing import NamedTuple

import psutil
import pytest

from syspool_protocol.shipped import shipped_playbooks
from tests.support.playbook_text import one_step
from tests.support.pool import SUBJECT, Pool, probe
from tests.support.waiting import wait_until

RELOADS = 500
EVENTS_PER_RELOAD = 2000
RESIDENTS = ("outbox_publisher", "projector")

INSERT = """
    insert into noetl.outbox (execution_id, event_id, subject, payload)
    select n % 100, n, $3,
           jsonb_build_object('execution_id', n % 100, 'event_id', n,
                              'context', jsonb_build_object('text', repeat(md5(n::text), 8)))
    from generate_series($1::bigint, $2) as n
"""


class Usage(NamedTuple):
    megabytes: float
    open_files: float
    threads: float
    mappings: float  # a module's native code that was never freed would show here first


# What the last fifth of the run may use above the second. The first is for warming up.
# A leak of 10 bytes for each event, or of one file in every 100 reloads, is more.
ALLOWED_GROWTH = Usage(megabytes=5, open_files=2, threads=2, mappings=30)


def usage_of(service):
    process = psutil.Process(service.pid)
    megabytes = process.memory_info().rss / 1e6
    mappings = len(process.memory_maps(grouped=False))
    return Usage(megabytes, process.num_fds(), process.num_threads(), mappings)


def medians_by_fifth(samples):
    size = len(samples) // 5
    fifths = (samples[start : start + size] for start in range(0, 5 * size, size))
    return [Usage(*map(statistics.median, zip(*fifth, strict=True))) for fifth in fifths]


def reload_under_load(pool, worker, number):
    name = RESIDENTS[number % len(RESIDENTS)]
    last_id = (number + 1) * EVENTS_PER_RELOAD
    pool.cluster.execute(INSERT, last_id - EVENTS_PER_RELOAD + 1, last_id, SUBJECT)
    source = (shipped_playbooks() / f"{name}.yaml").read_text()
    version = pool.register(f"{source}# reload {number}\n")
    running = f'resident_version{{path="system/{name}"}} {version}.0'
    wait_until(lambda: running in probe(worker, "/metrics").text, f"version {version} of {name}")
    assert pool.execute("system/echo", value=number)["result"] == number
    pool.await_count(f"event where execution_id = 0 and event_id = {last_id}", 1)


@pytest.mark.timeout(3600)
def test_a_million_events_and_five_hundred_reloads_leave_usage_flat(cluster):
    pool = Pool(cluster)
    worker = cluster.start_worker()
    pool.register(one_step("system/echo", "{kind: noop, result: '{{ value }}'}"))
    samples = {worker: [], pool.server: []}
    for number in range(RELOADS):
        reload_under_load(pool, worker, number)
        for service, usages in samples.items():
            usages.append(usage_of(service))
    pool.await_count("event where execution_id < 100", RELOADS * EVENTS_PER_RELOAD)

    grown = []
    for service, usages in samples.items():
        fifths = medians_by_fifth(usages)
        for index, measure in enumerate(Usage._fields):
            figures = [fifth[index] for fifth in fifths]
            print(f"{service.name} {measure}:", *(f"{figure:.0f}" for figure in figures))
            if figures[-1] - figures[1] > ALLOWED_GROWTH[index]:
                grown.append(f"{service.name} {measure}")
    assert not grown

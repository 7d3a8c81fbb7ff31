"""Long runs of compositions. `make soak` runs them."""

import random
from collections import Counter

import pytest

from tests.support.compositions import composition, gets, task
from tests.support.dag_pools import DagPools
from tests.support.recording_site import RecordingSite
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def pools(cluster):
    with RecordingSite() as site:
        yield DagPools(cluster, site, shared_slots=4)


def test_a_cursor_that_fans_out_over_694_drives_leaves_no_row_of_them(pools):
    # However the ends of its items are batched, a page takes two drives.
    drives = pools.check_paging(pages=347, page_size=3, timeout=1100)
    print(f"{drives} drives")
    assert drives >= 694


def test_a_run_goes_on_through_kills_and_repeats_only_tasks_that_were_under_way(pools):
    size, width, chance = 240, 4, random.Random(0)
    tasks = [
        task(f"t{n}", *[f"t{n - width}"][: n // width], tool=gets(f"/t{n}")) for n in range(size)
    ]
    run_id = pools.start(composition({"f": tasks}))
    victims = [pools.server, pools.system, pools.shared] * 3
    for number, victim in enumerate(victims):
        calls = 20 * number + chance.randint(1, 15)
        wait_until(lambda calls=calls: len(pools.site.received) >= calls, "progress", timeout=120)
        victim.kill()
        victim.start()
    assert pools.ending(run_id, timeout=600)["status"] == "COMPLETED"

    executions = "select count(*) from noetl.execution where parent_execution_id = $1"
    assert pools.cluster.fetchval(executions, run_id) == size
    hits = Counter(hit.target for hit in pools.site.received)
    print(f"{len(victims)} kills, {hits.total() - size} requests repeated")
    assert len(hits) == size and hits.total() - size <= width * len(victims)
    for lane in range(width):
        order = [int(hit.target[2:]) for hit in pools.site.received]
        assert (own := [n for n in order if n % width == lane]) == sorted(own)

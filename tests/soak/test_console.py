"""The console with 100,000 executions, and with a graph of 1,000 tasks. It prints its times."""

import contextlib
import time

import pytest
from playwright.sync_api import expect

from tests.support.browser import CHROMIUM, Tab, chromium
from tests.support.compositions import composition, task
from tests.support.shop import open_shop

EXECUTIONS = """
    insert into noetl.execution (execution_id, catalog_id, tenant, status, payload, end_time)
    select n, $1, 'acme', case when n % 1000 = 0 then 'FAILED' else 'COMPLETED' end, '{}', now()
    from generate_series(1, 100000) as n
"""


@contextlib.contextmanager
def timed(view):
    started = time.perf_counter()
    yield
    print(f"{view}: {time.perf_counter() - started:.2f} s")


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
@pytest.mark.timeout(600)
def test_long_lists_come_by_the_page_and_a_large_graph_is_drawn_whole(tmp_path):
    tasks = [task(f"t{n}", *([f"t{n - 20}"] if n >= 20 else [])) for n in range(1000)]
    with open_shop(tmp_path) as shop:
        shop.stack.execute(EXECUTIONS, int(shop.restock["catalog_id"]))
        shop.register(composition({"all": tasks}, path="acme/large"))
        run = shop.run("acme/large")
        with chromium() as browser:
            tab = Tab(browser, shop.url)
            tab.sign_in(shop.token, "parked")
            ids = tab.main.locator("td[data-heading=Id]")
            with timed("the failed ones of 100,000 executions"):
                tab.open("executions?status=FAILED&path=acme/restock")
                expect(ids).to_have_text([str(n) for n in range(100_000, 50_000, -1000)])
            with timed("a run of 1,000 tasks"):
                tab.open(f"executions/{run}")
                expect(tab.page.locator(".graph .node[aria-label$=': completed']")).to_have_count(
                    1000
                )
            with timed("the overview"):
                tab.open()
                expect(tab.page.locator("td[data-heading=Worker]")).to_have_count(2)
            assert tab.faults == []

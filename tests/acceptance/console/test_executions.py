"""Finding an execution, reading what it did, and watching a composition run."""

import re

from playwright.sync_api import expect

from tests.support.control_plane import playbook
from tests.support.shop import RESTOCK, line_of


def test_the_list_is_filtered_and_paged_with_no_gap_or_repeat(shop, tab):
    catalog_id = shop.register(playbook("acme/often"))["catalog_id"]
    shop.stack.execute(
        "insert into noetl.execution (execution_id, catalog_id, tenant, status, payload) "
        "select n, $1, 'acme', case when n % 40 = 0 then 'FAILED' else 'COMPLETED' end, '{}' "
        "from generate_series(1, 101) as n",
        int(catalog_id),
    )
    tab.sign_in(shop.token, "executions")
    tab.page.get_by_label("Whole path").fill("acme/often")
    tab.page.keyboard.press("Enter")
    ids = tab.main.locator("td[data-heading=Id]")
    for newest, oldest in [(101, 52), (51, 2)]:
        expect(ids).to_have_text([str(each) for each in range(newest, oldest - 1, -1)])
        tab.link("Older").click()
    expect(ids).to_have_text(["1"])
    expect(tab.link("Older")).to_have_count(0)

    tab.link("Failed").click()
    expect(ids).to_have_text(["80", "40"])
    tab.page.go_back()
    expect(ids).to_have_text(["1"])


def test_a_denial_and_an_error_stand_at_their_lines(shop, tab, denied):
    def expect_fault(line, text):
        row = tab.card("Source").locator(".line[data-tone]")
        expect(row).to_have_attribute("data-line", str(line))
        expect(row.locator("+ .remark")).to_contain_text(text)

    tab.sign_in(shop.acme_token, f"executions/{denied}")
    timeline = tab.card("Timeline")
    expect(timeline.locator(".entry strong")).to_have_text(["count", "pick", "order"])
    expect(timeline).to_contain_text("2 of 3 shelves are low")
    stock = [f"GET {shop.site.url}/stock/{shelf}" for shelf in ("tea", "coffee", "cocoa")]
    order = re.compile("POST https://supplier.example/ordersDenied")
    expect(timeline.locator(".effects li")).to_contain_text([*stock, order])
    expect_fault(line_of("      kind: http"), "under namespaces.acme.http")

    tab.open(f"executions/{shop.run('acme/restock', shelves=['unheard-of'])}")
    expect_fault(line_of('s["left"]'), "KeyError: 'left'")
    expect(timeline).to_contain_text("KeyError: 'left'")


def test_a_replay_does_no_io_and_shows_where_a_new_version_would_diverge(shop, tab):
    source = RESTOCK.replace("acme/restock", "acme/recount")
    shop.register(source)
    execution_id = shop.run("acme/recount", floor=0)
    shop.register(source.replace("/stock/", "/v2/stock/"))
    requests = len(shop.site.received)

    tab.sign_in(shop.acme_token, f"executions/{execution_id}")
    tab.button("Replay").click()
    expect(tab.main).to_contain_text("Version 1 goes the same way")
    expect(tab.main).to_contain_text("3 recorded effects")
    tab.button("Would version 2 do the same?").click()
    expect(tab.main).to_contain_text("Version 2 diverges at the step count")
    expect(tab.fact("Replayed")).to_contain_text("/v2/stock/tea")
    assert len(shop.site.received) == requests


def test_a_running_execution_is_cancelled(shop, tab):
    shop.site.gate("/stock/never")
    tab.sign_in(shop.acme_token, f"executions/{shop.start('acme/restock', shelves=['never'])}")
    expect(tab.card("Timeline")).to_contain_text("Running.")
    tab.button("Cancel").click()
    tab.confirm("Cancel it")
    expect(tab.card("Timeline")).to_contain_text("Cancelled by token:")
    expect(tab.button("Run again")).to_be_visible()


def test_a_compositions_graph_changes_colour_as_it_runs(shop, tab):
    def colour(name):
        return tab.node(name).locator("rect").evaluate("rect => getComputedStyle(rect).fill")

    prices = shop.site.gate("/slow/prices")
    run = shop.start("acme/open_store", shop=f"{shop.site.url}/slow")
    tab.sign_in(shop.acme_token, f"executions/{run}")
    running, pending = colour("store::prices: running"), colour("store::doors: pending")
    prices.set()
    completed = colour("store::prices: completed")
    assert len({running, pending, completed}) == 3
    assert colour("store::doors: completed") == completed
    expect(tab.card("Tasks").locator("header .badge")).to_have_text(["9 completed", "1 skipped"])


def test_a_failed_task_leads_to_its_execution_and_its_run_is_retried(shop, tab):
    run = shop.run("acme/open_store", shop=f"{shop.site.url}/closed")
    tab.sign_in(shop.acme_token, f"executions/{run}")
    expect(tab.card("Source").locator(".line[data-tone]")).to_contain_text("/prices")
    tab.node("store::prices: failed").click()
    expect(tab.card("Tasks")).to_contain_text("answered 500: no price list")
    tab.fact("Latest execution").get_by_role("link").click()
    expect(tab.card("Timeline").locator(".effects")).to_contain_text("/closed/pricesFailed")

    tab.fact("Parent").get_by_role("link").click()
    tab.button("Retry").click()
    tab.confirm("Retry")
    expect(tab.fact("Retry of")).to_have_text(run)

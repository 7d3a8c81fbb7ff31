"""The operator's overview, and the parked rows that it points to."""

import re

from playwright.sync_api import expect

from tests.support.waiting import wait_until


def test_it_shows_the_installation_and_follows_it(shop, tab):
    tab.sign_in(shop.token)
    system_worker = tab.card("Workers").get_by_role("row").filter(has_text="worker-system-1")
    expect(system_worker).to_contain_text("Online")
    expect(system_worker).to_contain_text("system/outbox_publisher v1")
    expect(tab.card("Bootstrap")).to_contain_text("Converged")
    expect(tab.card("Bootstrap").get_by_role("row").last).to_have_text("default-flowv1Done")
    expect(tab.card("Flows")).to_contain_text("words in default")
    expect(tab.page.get_by_role("group", name="Projection lag")).to_contain_text("up to date")

    shop.stack.execute(
        "insert into noetl.outbox (event_id, subject, payload, available_at) "
        "select noetl.snowflake_id(), 'noetl.events.later', '{}', now() + interval '1 day' "
        "from generate_series(1, 400)"
    )
    depth, rate = (tab.card(name).get_by_role("img") for name in ("Outbox depth", "Publish rate"))
    expect(depth).to_have_accessible_name(re.compile(r"at most 4\d\d "))
    shop.stack.execute(
        "update noetl.outbox set available_at = now() where subject = 'noetl.events.later'"
    )
    expect(tab.card("Outbox depth")).to_contain_text(re.compile(r"depth0 rows"))
    expect(rate).to_have_accessible_name(re.compile(r"at most [1-9]"))


def test_it_names_what_is_down_and_says_when_it_is_out_of_date(shop, tab):
    """The shared stack must stay up, so here the browser is given the status of a broken one."""
    status = shop.get("status")
    pools = [pool | {"workers": 0, "waiting": 3} for pool in status["pools"]]
    broken = status | {"workers": [], "pools": pools, "projection": None}
    tab.page.clock.install()
    tab.page.route("**/api/status", lambda route: route.fulfill(json=broken))
    tab.sign_in(shop.token)
    expect(tab.main.locator(".notice strong")).to_have_text(
        ["NATS does not answer", "The system pool has no worker", "The shared pool has no worker"]
    )

    tab.page.unroute("**/api/status")
    tab.page.context.set_offline(True)
    tab.page.clock.fast_forward(2000)
    warning = tab.page.get_by_text("This page is out of date")
    expect(warning).to_be_visible()
    tab.page.context.set_offline(False)
    tab.page.clock.fast_forward(2000)
    expect(warning).to_be_hidden()
    expect(tab.main.locator(".notice")).to_have_count(0)


def test_a_parked_row_shows_its_error_and_is_published_once_it_is_mended(shop, tab):
    row, other = shop.park("orders paid"), shop.park("orders lost")
    event_id = shop.stack.fetchval("select event_id from noetl.outbox where outbox_id = $1", row)
    tab.sign_in(shop.token)
    tab.page.get_by_role("group", name="Parked").get_by_role("link").click()
    shown = tab.page.get_by_role("row").filter(has_text="orders paid")
    expect(shown).to_contain_text("'orders paid' is not a subject")
    expect(shown).to_contain_text(f"event {event_id}")  # a double would round it

    shop.stack.execute(
        "update noetl.outbox set subject = 'noetl.events.paid' where outbox_id = any($1)",
        [row, other],
    )
    tab.button(f"Retry row {row}").click()
    expect(tab.button(f"Retry row {row}")).to_have_count(0)
    wait_until(lambda: shop.outbox_status(row) == "PUBLISHED", "the row to be published")
    assert shop.outbox_status(other) == "PARKED"

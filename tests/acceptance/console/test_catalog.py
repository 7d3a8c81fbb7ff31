"""Reading a playbook in the console, and changing which version runs."""

from playwright.sync_api import expect

from tests.support.control_plane import playbook
from tests.support.shop import line_of
from tests.support.tenants import override


def test_a_step_and_a_denied_need_each_lead_to_their_line(shop, tab):
    tab.sign_in(shop.acme_token, "catalog")
    tab.page.get_by_label("Filter by path").fill("RESTOCK")
    expect(tab.main.locator("tbody tr")).to_contain_text(["Orders whatever has run low."])
    tab.link("acme/restock").click()
    expect(tab.card("Steps").locator(".node .name")).to_have_text(
        ["count", "pick", "order", "rest"]
    )
    expect(tab.card("Steps").locator(".edge")).to_have_count(3)
    marked = tab.card("Source").locator(".marked")
    tab.node("rest").click()
    expect(marked).to_have_attribute("data-line", str(line_of("- step: rest")))

    tab.link("Capabilities").click()
    expect(tab.card("Granted")).to_contain_text(shop.site.url)
    denial = tab.card("Needs").get_by_role("row").filter(has_text="Denied")
    expect(denial).to_contain_text("POST https://supplier.example/orders")
    expect(denial).to_contain_text("under namespaces.acme.http")
    denial.get_by_role("link").click()
    expect(marked).to_contain_text("url: https://supplier.example/orders")
    expect(marked).to_be_in_viewport()


def test_versions_are_compared_and_one_that_is_rolled_back_to_runs(shop, tab):
    for greeting in ("hello", "howdy"):
        shop.register(playbook("acme/greet", greeting))
    tab.sign_in(shop.acme_token, "catalog/acme/greet?tab=versions")
    changes = tab.card("Changes")
    expect(changes.locator("[data-change=removed]")).to_contain_text(["greeting: hello"])
    expect(changes.locator("[data-change=added]")).to_contain_text(["greeting: howdy"])

    tab.button("Roll back to version 1").click()
    tab.confirm("Roll back")
    expect(tab.card("Versions")).to_contain_text("Version 3copy of 1")
    changes.get_by_label("From").select_option("1")
    expect(changes).to_contain_text("The sources have the same lines")

    tab.button("Run").click()
    for payload, complaint in [("{oops", "is not JSON"), ("[1]", "must be a JSON object")]:
        tab.page.get_by_label("Payload, as JSON").fill(payload)
        tab.confirm("Run")
        expect(tab.page.get_by_role("dialog")).to_contain_text(complaint)
    tab.page.get_by_label("Payload, as JSON").fill('{"z": 9007199254740993, "1": 0.10}')
    tab.confirm("Run")
    expect(tab.card("Result")).to_contain_text('"greeting": "hello"')
    expect(tab.fact("Version")).to_have_text("3")
    as_typed = ["{", '"z": 9007199254740993,', '"1": 0.10', "}"]
    expect(tab.card("Payload").locator(".line")).to_have_text(as_typed)


def test_the_operator_finds_an_override_and_removes_it(shop, tab):
    shop.token_of("initech")
    shop.register(override("initech/system/rbac", "return {}"))
    tab.sign_in(shop.token, "catalog")
    expect(tab.card("System playbooks")).to_contain_text("system/rbac1 override")
    tab.link("system/rbac").click()
    tab.link("Overrides").click()
    tab.button("Remove initech/system/rbac").click()
    tab.confirm("Remove")
    expect(tab.main).to_contain_text("No tenant overrides it")
    assert shop.get("catalog/versions", path="initech/system/rbac") == {"versions": []}

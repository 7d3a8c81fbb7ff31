"""Tokens: where they go and where they do not, and how much of the console each one opens."""

from playwright.sync_api import expect

from tests.support.control_plane import playbook


def test_a_token_is_checked_and_reaches_no_url_log_or_lasting_store(shop, tab):
    tab.open("catalog")
    expect(tab.page.get_by_label("Token")).to_have_attribute("type", "password")
    tab.submit_token("t\u00f6ken")
    expect(tab.page.get_by_role("alert")).to_contain_text("only ASCII")
    tab.submit_token("a-wrong-token")
    expect(tab.page.get_by_role("alert")).to_have_text("The server does not accept this token.")

    tab.submit_token(shop.token)
    expect(tab.link("acme/restock")).to_be_visible()  # the view that the link named
    tab.page.reload()
    expect(tab.link("acme/restock")).to_be_visible()

    logs = [file.read_text() for file in (shop.stack.data / "run").glob("*.log")]
    assert logs
    for text in (*logs, *tab.requested, tab.page.content(), str(tab.page.context.storage_state())):
        assert shop.token not in text
        assert "a-wrong-token" not in text

    tab.button("Sign out").click()
    expect(tab.page.get_by_label("Token")).to_be_empty()
    assert tab.page.evaluate("sessionStorage.length") == 0


def test_a_role_that_may_not_act_is_told_so_and_a_revoked_token_is_signed_out(shop, tab):
    token = shop.token_of("acme", "viewer")
    tab.sign_in(token, "catalog/acme/restock")
    tab.button("Run").click()
    tab.confirm("Run")
    expect(tab.page.get_by_role("dialog")).to_contain_text("it takes the role admin or runner")

    shop.post("tokens/revoke", token=token)
    tab.confirm("Run")
    expect(tab.page.get_by_role("alert")).to_have_text("The server no longer accepts your token.")
    expect(tab.page.get_by_role("dialog")).to_have_count(0)


def test_a_tenant_sees_its_own_and_nothing_of_another(shop, tab, denied):
    token = shop.token_of("globex")
    tab.sign_in(token)
    expect(tab.card("Latest executions")).to_contain_text("Nothing has run yet")
    expect(tab.card("Flows")).to_contain_text("No flows are running")
    expect(tab.card("Workers")).to_have_count(0)
    tab.open("catalog")
    expect(tab.main).to_contain_text("No playbooks yet")

    shop.register(playbook("globex/hello"))
    shop.park("the subject of globex", shop.run("globex/hello"))
    shop.park("the subject of acme", denied)
    shop.park("the subject of the platform")
    for route, own in [
        ("executions?children=true", "globex/hello"),
        ("parked", "the subject of globex"),
        ("catalog", "globex/hello"),
    ]:
        tab.open(route)
        expect(tab.main.locator("tbody tr")).to_contain_text([own])
        expect(tab.main.locator("tbody tr")).to_have_count(1)
    for route, answer in [
        (f"executions/{denied}", "Not found"),
        ("executions?tenant=acme", "No execution matches"),
        ("catalog/acme/restock", "Not found"),
        ("executions?path=acme/restock", "No execution matches"),
        ("catalog/system/rbac?tab=needs", "Not found"),
    ]:
        tab.open(route)
        expect(tab.main).to_contain_text(answer)
    assert not [url for url in tab.requested if "/api/internal/" in url]

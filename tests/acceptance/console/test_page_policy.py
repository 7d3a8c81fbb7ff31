"""What users wrote stays text, and the pages' policy would hold even if it did not."""

import http.client
import json

from playwright.sync_api import expect

from tests.support.recording_site import Reply

MARKUP = "<img src=x onerror=alert(1)></code><marquee>&lt;"


def document(path, kind, **fields):
    metadata = {"name": MARKUP, "path": path, "description": MARKUP}
    head = {"apiVersion": "noetl.io/v2", "kind": kind, "metadata": metadata}
    return json.dumps(head | fields, indent=1)


def test_markup_in_names_errors_and_results_stays_text(shop, tab):
    shop.site.routes["/markup"] = Reply(MARKUP.encode(), 500)
    fetch = {"kind": "http", "url": f"{shop.site.url}/markup"}
    speak = {"kind": "python", "code": f"print({MARKUP!r})\nresult = {{{MARKUP!r}: 1}}"}
    arc = {"step": "fetch", "when": f"{{{{ workload.mode == {MARKUP!r} }}}}"}
    steps = [{"step": MARKUP, "tool": speak, "next": [arc]}, {"step": "fetch", "tool": fetch}]
    for mode in ("first", "second"):
        workload = {"mode": f"{mode} {MARKUP}"}
        shop.register(document("acme/markup", "Playbook", workload=workload, workflow=steps))
    passed, failed = shop.run("acme/markup"), shop.run("acme/markup", mode=MARKUP)
    shop.park(MARKUP, passed)

    tab.sign_in(shop.token)
    for route, places in {
        "catalog": [tab.card("Playbooks")],
        f"catalog/{MARKUP}": [tab.page.get_by_role("alert")],
        "catalog/acme/markup": [tab.card("Steps"), tab.card("Source")],
        "catalog/acme/markup?tab=versions": [tab.card("Changes")],
        "executions?path=acme/markup": [tab.main.get_by_role("table")],
        f"executions/{passed}": [tab.card("Result"), tab.card("Timeline")],
        f"executions/{failed}": [tab.card("Payload"), tab.main.locator(".remark")],
        "parked": [tab.main.get_by_role("table")],
    }.items():
        tab.open(route)
        for place in places:
            expect(place).to_contain_text(MARKUP)
        assert tab.main.locator("img, marquee").count() == 0, route


def test_the_policy_stops_markup_inline_styles_and_other_origins(shop, tab):
    tab.open()
    breaches = tab.page.evaluate(
        """async (elsewhere) => {
            const breached = [];
            const three = new Promise((done) => {
                document.addEventListener("securitypolicyviolation", (event) => {
                    if (breached.push(event.effectiveDirective) === 3) done();
                });
            });
            try { document.body.innerHTML = "<b>bold</b>"; } catch {}
            document.body.setAttribute("style", "color: red");
            await fetch(elsewhere).catch(() => {});
            await three;
            return breached;
        }""",
        f"{shop.site.url}/elsewhere",
    )
    assert breaches == ["require-trusted-types-for", "style-src-attr", "connect-src"]
    assert tab.page.locator("b").count() == 0
    assert shop.site.hits("/elsewhere") == []
    tab.close()
    tab.faults.clear()  # these breaches were meant


def test_only_the_consoles_own_files_are_served(shop):
    def get(target):
        """Unlike httpx, this sends the path as it is."""
        connection = http.client.HTTPConnection(shop.url.removeprefix("http://"))
        connection.request("GET", target)
        reply = connection.getresponse()
        connection.close()
        return reply

    for target in ("/", "/docs", "/console/main.js", "/console/index.html"):
        assert get(target).getheader("Content-Security-Policy").startswith("default-src 'none'; ")
    for name in ("../app.py", "%2e%2e/app.py", "/etc/passwd", "lib", "", "a%00", "a" * 5000):
        assert get(f"/console/{name}").status == 404, name


def test_the_api_reference_lists_every_route_without_a_token(shop, tab):
    paths = shop.api.get("/openapi.json").json()["paths"]
    tab.page.goto(f"{shop.url}/docs")
    expect(tab.main.locator("details")).to_have_count(sum(map(len, paths.values())))
    rollback = tab.main.locator("details").filter(has_text="/api/catalog/rollback")
    rollback.locator("summary").click()
    expect(rollback.get_by_role("row").filter(has_text="restored_from")).to_be_visible()

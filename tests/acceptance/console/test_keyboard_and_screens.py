"""The console with no mouse, on a phone, and in the dark."""

import pytest
from playwright.sync_api import expect

from tests.support.shop import line_of

# The texts whose contrast with what lies behind them is under WCAG's 4.5 to 1.
FAINT_TEXTS = """() => {
    const paint = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
    const luminance = (colours) => {
        for (const colour of colours) {
            paint.fillStyle = colour;
            paint.fillRect(0, 0, 1, 1);
        }
        const [red, green, blue] = [...paint.getImageData(0, 0, 1, 1).data]
            .map((byte) => byte / 255)
            .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4));
        return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
    };
    const grounds = (element) => element
        ? [...grounds(element.parentElement), getComputedStyle(element).backgroundColor]
        : [];
    const hasText = (element) => [...element.childNodes].some((node) => node.data?.trim());
    return [...document.querySelectorAll("body :not(svg *)")]
        .filter((element) => hasText(element) && element.checkVisibility())
        .filter((element) => {
            const behind = grounds(element);
            const ink = getComputedStyle(element).color;
            const ratio = luminance(behind) / luminance([...behind, ink]);
            return Math.max(ratio, 1 / ratio) < 4.5;
        })
        .map((element) => element.textContent);
}"""


def tab_to(tab, target):
    expect(target).to_be_visible()
    for _ in range(30):
        tab.page.keyboard.press("Tab")
        if target.evaluate("element => element.matches(':focus-visible')"):
            return
    pytest.fail(f"the Tab key does not reach {target}")


def test_a_playbook_is_found_read_and_run_by_keyboard_alone(shop, tab):
    keyboard = tab.page.keyboard
    tab.open()
    expect(tab.page.get_by_label("Token")).to_be_focused()
    keyboard.insert_text(shop.acme_token)
    keyboard.press("Enter")
    expect(tab.page.get_by_role("heading", name="Overview")).to_be_focused()
    keyboard.type("gc")
    expect(tab.page.get_by_role("heading", name="Catalog")).to_be_focused()
    keyboard.type("/restock")
    tab_to(tab, tab.link("acme/restock"))
    keyboard.press("Enter")

    tab_to(tab, tab.node("count"))
    keyboard.press("ArrowDown")
    expect(tab.node("pick")).to_be_focused()
    keyboard.press("Enter")
    marked = tab.card("Source").locator(".marked")
    expect(marked).to_have_attribute("data-line", str(line_of("- step: pick")))

    tab_to(tab, tab.button("Run"))
    keyboard.press("Enter")
    keyboard.press("Escape")
    expect(tab.button("Run")).to_be_focused()
    keyboard.press("Enter")
    keyboard.press("ControlOrMeta+a")
    keyboard.insert_text('{"floor": 0}')
    keyboard.press("Control+Enter")
    expect(tab.card("Result")).to_contain_text('"ordered": []')


def test_the_focus_stays_on_its_row_when_the_list_moves(shop, tab, denied):
    tab.page.clock.install()
    tab.sign_in(shop.token, "executions?path=acme/restock")
    link = tab.main.locator(f"a[href$='{denied}']")
    link.focus()
    newer = shop.start("acme/restock", floor=0)
    tab.page.clock.fast_forward(2000)
    expect(tab.main).to_contain_text(newer)
    expect(link).to_be_focused()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_every_view_fits_a_phone_and_is_legible(shop, new_tab, denied, scheme):
    tab = new_tab(viewport={"width": 360, "height": 740}, color_scheme=scheme)
    tab.sign_in(shop.token)
    for route, shown in {
        "": tab.card("Workers"),
        "catalog": tab.card("Playbooks"),
        "catalog/acme/open_store": tab.card("Tasks"),
        "catalog/acme/restock?tab=needs": tab.card("Needs"),
        "catalog/acme/restock?tab=versions": tab.card("Versions"),
        "executions": tab.page.get_by_label("Whole path"),
        f"executions/{denied}": tab.card("Timeline"),
        "parked": tab.page.get_by_role("heading", name="Parked rows"),
        "nowhere": tab.page.get_by_text("The console has no such page."),
    }.items():
        tab.open(route)
        expect(shown).to_be_visible()
        assert tab.page.evaluate("document.documentElement.scrollWidth") == 360, route
        assert tab.page.evaluate(FAINT_TEXTS) == [], route

    def is_dark():
        ground = tab.page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(ground.removeprefix("rgb(").split(",")[0]) < 128

    assert is_dark() == (scheme == "dark")
    tab.button("Switch between light and dark").click()
    tab.page.reload()
    assert is_dark() == (scheme == "light")

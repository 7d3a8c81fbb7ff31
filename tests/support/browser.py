"""Chromium, and a tab with the console in it that notes whatever should never happen."""

import contextlib
import shutil
from collections.abc import Iterator
from typing import Any

from playwright.sync_api import Browser, Locator, expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

_PATIENCE_MS = 15_000
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    """While this is open, its thread has a running event loop, and cannot start another."""
    expect.set_options(timeout=_PATIENCE_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET) as browser,
    ):
        yield browser


class Tab:
    """`faults` has uncaught errors, breaches of the page's policy, and requests to other hosts."""

    def __init__(self, browser: Browser, url: str, **options: Any) -> None:
        usual = {
            "viewport": {"width": 1280, "height": 800},
            "locale": "en-GB",
            "timezone_id": "UTC",
        }
        self.url = url
        self.page = browser.new_page(**usual | options)
        self.page.set_default_timeout(_PATIENCE_MS)
        self.faults: list[str] = []
        self.requested: list[str] = []
        self.page.on("pageerror", lambda error: self.faults.append(error.stack or error.message))
        self.page.on("console", lambda message: self._note_message(message.type, message.text))
        self.page.on("request", lambda request: self._note_request(request.url))

    def _note_message(self, kind: str, text: str) -> None:
        # A refusal from the API is logged too, and is no fault of the page's.
        if kind == "error" and not text.startswith("Failed to load resource"):
            self.faults.append(text)

    def _note_request(self, url: str) -> None:
        self.requested.append(url)
        if not url.startswith(f"{self.url}/"):
            self.faults.append(f"a request to {url}")

    def open(self, route: str = "") -> None:
        self.page.goto(f"{self.url}/#/{route}")

    def submit_token(self, token: str) -> None:
        self.page.get_by_label("Token").fill(token)
        self.page.keyboard.press("Enter")

    def sign_in(self, token: str, route: str = "") -> None:
        self.open(route)
        self.submit_token(token)
        self.page.get_by_role("navigation", name="Sections").wait_for()

    def card(self, title: str) -> Locator:
        return self.page.get_by_role("region", name=title, exact=True)

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name: str) -> Locator:
        return self.page.get_by_role("link", name=name, exact=True)

    def confirm(self, label: str) -> None:
        self.page.get_by_role("dialog").get_by_role("button", name=label, exact=True).click()

    def fact(self, label: str) -> Locator:
        return self.page.locator(f"dt:text-is('{label}') + dd")

    def node(self, name: str) -> Locator:
        """A graph's node. In a run, its name ends with its state: `store::tills: running`."""
        return self.page.locator(".graph").get_by_role("button", name=name, exact=True)

    @property
    def main(self) -> Locator:
        return self.page.get_by_role("main")

    def close(self) -> None:
        self.page.close()

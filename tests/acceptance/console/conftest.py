"""The stack is shared, so a test that changes something does so under a path of its own."""

from collections.abc import Callable, Iterator
from typing import Any

import pytest
from playwright.sync_api import Browser

from tests.support.browser import CHROMIUM, Tab, chromium
from tests.support.shop import Shop, open_shop


@pytest.fixture(scope="package")
def shop(tmp_path_factory: pytest.TempPathFactory, pytestconfig: pytest.Config) -> Iterator[Shop]:
    bootstrap = pytestconfig.rootpath / "examples" / "bootstrap" / "bootstrap.yml"
    with open_shop(tmp_path_factory.mktemp("shop"), "--bootstrap", bootstrap) as shop:
        yield shop


@pytest.fixture(scope="package")
def denied(shop: Shop) -> str:
    """An execution of `acme/restock` that was denied its supplier."""
    return shop.run("acme/restock")


@pytest.fixture(scope="package")
def browser() -> Iterator[Browser]:
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture
def new_tab(browser: Browser, shop: Shop) -> Iterator[Callable[..., Tab]]:
    """Whatever a test does, its tabs throw nothing and speak to no other host."""
    tabs: list[Tab] = []

    def new_tab(**options: Any) -> Tab:
        tabs.append(Tab(browser, shop.url, **options))
        return tabs[-1]

    yield new_tab
    for tab in tabs:
        tab.close()
    assert [fault for tab in tabs for fault in tab.faults] == []


@pytest.fixture
def tab(new_tab: Callable[..., Tab]) -> Tab:
    return new_tab()

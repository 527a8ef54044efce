"""A headless Chromium, in which the tests open the pages."""

from types import SimpleNamespace

import pytest
from playwright.sync_api import sync_playwright

from tests.support import PATIENCE_S, program

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program("chromium"), args=QUIET, timeout=1000 * PATIENCE_S
        )


@pytest.fixture
def visit(browser):
    """Opens an address. The test fails if the page logs an error or asks for anything but pages."""
    seen = SimpleNamespace(problems=[], tabs=[])

    def open_tab(address, width=1300):
        tab = browser.new_page(viewport={"width": width, "height": 900})
        tab.set_default_timeout(1000 * PATIENCE_S)
        tab.on("console", lambda message: seen.problems.append(message.text))
        tab.on("pageerror", seen.problems.append)
        tab.on(
            "request", lambda request: request.url.startswith(address) or seen.problems.append(request.url)
        )
        tab.goto(address)
        tab.wait_for_function(
            "() => [...document.querySelectorAll('.plot')].every(p => p.querySelector('.ytick'))"
        )
        seen.tabs.append(tab)
        return tab

    yield open_tab
    for tab in seen.tabs:
        tab.close()
    assert seen.problems == []

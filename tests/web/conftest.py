import contextlib
import os
import shutil

import pytest

from deblur_cli.web.choices import Start
from deblur_cli.web.server import serving
from deblur_cli.web.tuning import open_tuning

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture
def tune(deblur):
    """Serves a picture in the test's folder, and gives the page's address."""
    with contextlib.ExitStack() as stack:

        def start(image, config=None, **flags):
            tuning = stack.enter_context(open_tuning(Start(str(image), flags, config), 2))
            return stack.enter_context(serving(tuning, 0))[0]

        yield start


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        (pytest.fail if os.environ.get("DEBLUR_REQUIRE_BROWSER") else pytest.skip)("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser):
    """No script may fail, and nothing may be fetched from elsewhere."""
    page, faults, own = (
        browser.new_page(viewport={"width": 1000, "height": 760}),
        [],
        ("http://127.0.0.1:", "blob:", "data:", "file:"),
    )
    page.set_default_timeout(20_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    yield page
    page.close()
    assert faults == []

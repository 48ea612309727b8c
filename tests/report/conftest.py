import shutil

import pytest

import appf_uq as uq
from appf_uq.report import write_report
from tests.report.browser import SETTLED
from tests.report.results import result_of

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def tab():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        pytest.skip(f"none of {', '.join(BROWSERS)} is installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=path, args=["--disable-background-networking", "--disable-gpu"]
        )
        yield browser.new_page(offline=True, has_touch=True)
        browser.close()


@pytest.fixture
def visit(tab, tmp_path):
    """Opens a result's report, and fails the test on any error, dialog or further request."""
    path, problems = tmp_path / "report.html", []
    listeners = {
        "console": lambda message: problems.append(message.text),
        "pageerror": lambda error: problems.append(error.stack),
        "dialog": lambda dialog: (problems.append(dialog.message), dialog.dismiss()),
        "request": lambda request: request.url == path.as_uri() or problems.append(request.url),
    }

    def open_report(kind, width=1200, height=800, **options):
        result = result_of(kind) if isinstance(kind, str) else kind
        write = write_report if isinstance(result, uq.Result) else type(result).report
        write(result, path, overwrite=True, **options)
        tab.set_viewport_size({"width": width, "height": height})
        tab.goto(path.as_uri())
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_report
    tab.evaluate(SETTLED)
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert problems == []

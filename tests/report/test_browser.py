"""The page in a real, headless browser."""

import os
import shutil
from types import SimpleNamespace

import pytest

from support.reports import TITLE, WALL

pytestmark = pytest.mark.browser

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")


def missing(what):
    give_up = pytest.fail if os.environ.get("H2FLOW_REQUIRE_BROWSER") == "1" else pytest.skip
    give_up(f"{what} is missing")


@pytest.fixture(scope="module")
def browser():
    names = [os.environ["H2FLOW_BROWSER"]] if "H2FLOW_BROWSER" in os.environ else BROWSERS
    path = next(filter(None, map(shutil.which, names)), None) or missing(" or ".join(names))
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("playwright")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        with playwright.chromium.launch(executable_path=path, args=flags) as running:
            yield running


@pytest.fixture(params=[False, True], ids=["with-policy", "without-policy"])
def visit(request, browser, channel, tmp_path):
    """The page, away from its folder. Its security policy must not be what hides a fault."""
    address = shutil.copy(channel.folder / "report.html", tmp_path / "alone.html").as_uri()
    with browser.new_context(offline=True, bypass_csp=request.param) as context:
        page, requests, trouble = context.new_page(), [], []
        page.on("request", lambda sent: requests.append(sent.url))
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: trouble.append(what))
        page.goto(address, wait_until="networkidle")
        yield SimpleNamespace(page=page, address=address, requests=requests, trouble=trouble)


def test_every_figure_loads_and_nothing_is_requested(visit, channel):
    decode = "images => Promise.all(images.map(i => i.decode().then(() => i.naturalWidth)))"
    widths = visit.page.locator("img").evaluate_all(decode)
    assert len(widths) == len(list(channel.folder.glob("figures/*.png"))) >= 12
    assert min(widths) > 500
    assert [url for url in visit.requests if not url.startswith("data:")] == [visit.address]
    assert not visit.trouble


def test_markup_in_a_title_stays_text(visit):
    page = visit.page
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("script, h1 *").count() == 0
    assert WALL in page.locator("th").all_inner_texts()


def test_the_answer_is_on_the_first_screen_and_the_page_fits(visit):
    page = visit.page
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 720})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        box = page.locator(".verdict").first.bounding_box()
        assert box["y"] + box["height"] < 720
    assert page.pdf().count(b"/Subtype /Image") >= 12

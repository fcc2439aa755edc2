"""Open a report in Chromium, on a laptop's screen, and read what it shows."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np

SCREEN = {"width": 1366, "height": 768}


@contextmanager
def opened(chromium, report):
    """The page, which must log no error and request nothing but itself."""
    url, faults = Path(report).as_uri(), []
    with chromium.new_page(offline=True, viewport=SCREEN) as page:
        page.set_default_timeout(60_000)
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url == url or faults.append(request.url))
        page.goto(url)
        page.wait_for_selector("#recording[aria-busy=false]")
        yield page
    assert faults == []


def click(page, target):
    target.click()
    page.wait_for_selector("#recording[aria-busy=false]")


def assert_fits_the_screen(page):
    for selector, least in ((".scroll", 40), ("#plot .main-svg >> nth=0", 400)):
        box = page.locator(selector).bounding_box()
        assert box["y"] >= 0
        assert least <= box["height"] <= SCREEN["height"] - box["y"]
    assert page.evaluate("document.documentElement.scrollWidth") <= SCREEN["width"]


def column(page, heading):
    index = page.locator("#cohort th").all_text_contents().index(heading)
    return page.locator(f"#cohort tbody tr:visible td:nth-child({index + 1})").all_text_contents()


def show(page, row):
    click(page, page.locator("#cohort tbody tr").nth(row).locator("td").first)


def drawn(page):
    traces = page.evaluate("document.querySelector('#plot').data.map(({name, x, y}) => ({name, x, y}))")
    return {trace["name"]: np.array([trace["x"], trace["y"]], float) for trace in traces}


def facts(page):
    return dict(zip(*(page.locator(f"aside {tag}").all_text_contents() for tag in ("dt", "dd")), strict=True))


def spans(traces, name):
    """The starts and ends in one of the rows under the plot."""
    return traces[name][0].reshape(-1, 6)[:, :2]


def y_range(page):
    return page.evaluate("document.querySelector('#plot').layout.yaxis.range")

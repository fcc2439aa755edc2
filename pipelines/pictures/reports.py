"""Screenshots of the report, which need Chromium."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import rnsgp_pipe as rp
from pipelines.pictures.drawing import seconds_of

STUDY = """\
version: 1
entries:
  control:
    count: 3
    recording: morning
    simulated: {seed: 1, duration: 90, activity: 0.4, noise: 0.01, dropouts: 0.02, saturation: 1.35}
    metadata: {group: control}
  patient:
    count: 3
    recording: morning
    simulated: {seed: 11, duration: 90, activity: 0.2, noise: 0.01, cadence: 1.5, vigour: 0.2, dropouts: 0.01}
    metadata: {group: patient}
"""


def report() -> bytes:
    """The first screen, zoomed to a walk with repairs."""
    with tempfile.TemporaryDirectory() as scratch:
        (catalog := Path(scratch, "study.yaml")).write_text(STUDY)
        rp.run(catalog, store := Path(scratch, "study.zarr"), threads=1)

        def zoomed(page: Any) -> bytes:
            page.get_by_role("button", name="acc_z", exact=True).click()
            page.wait_for_selector("#recording[aria-busy=false]")
            page.evaluate("Plotly.relayout('plot', {'xaxis.range': [14, 26]})")
            page.wait_for_selector("#recording[aria-busy=false]")
            return page.screenshot()

        return in_browser(rp.write_report(store), zoomed)


def days() -> bytes:
    """The report's rows for a long recording."""
    with tempfile.TemporaryDirectory() as scratch:
        path = rp.write_report(rp.smooth(daily_life(3)), Path(scratch, "days.html"))
        return in_browser(path, lambda page: page.locator("#days").screenshot())


def daily_life(days: float, rate: float = 12.5) -> xr.DataArray:
    """Quiet nights, busier and calmer hours, an afternoon on a shelf, and an hour of a poor link each day."""
    settings = {"duration": 86400 * days, "rate": rate, "noise": 0.004, "gap": 0}
    life = rp.simulate(1, activity=0.5, saturation=2.0, **settings)
    hours = 9 + seconds_of(life) / 3600
    rng = np.random.default_rng(1)
    busy = rng.random(int(hours[-1]) + 1)[hours.astype(int)] * np.where(hours % 24 < 7, 0.05, 0.8)
    # Whole scenes of the simulator are kept or replaced by rest; on the shelf nothing moves at all.
    scene = (seconds_of(life) // 30).astype(int)
    still = (rng.random(scene[-1] + 1)[scene] > busy + 0.04) | ((hours > 37) & (hours < 42))
    life.values[still] = rng.normal([0.1, 0.05, 0.99], settings["noise"], (still.sum(), 3))
    life.values[(hours % 24 // 1 == 18) & (np.arange(len(hours)) % 500 < 4)] = np.nan
    return life


def in_browser(path: str, shoot: Callable[[Any], bytes]) -> bytes:
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        raise SystemExit("this picture needs Chromium on the PATH")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=["--disable-background-networking"])
        page = browser.new_page(offline=True, viewport={"width": 1366, "height": 768})
        page.goto(Path(path).as_uri())
        page.wait_for_selector("#recording[aria-busy=false]")
        return shoot(page)

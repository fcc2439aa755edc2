"""Make the pictures of the README and the docs. They need the public recordings, and those of the report Chromium.

python -m pipelines.pictures [NAME ...] [-o FOLDER]
"""

import argparse
import io
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.envelope import COLOURS
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats

ROOT = Path(__file__).resolve().parents[1]
CREDIT = "Data: ClassyGlass (github.com/MU-Smart/ClassyGlass), CC BY 4.0"
RUNNING, WALKS = "1A-User9/98_*", "2-User2/12_*"
RANGE = 2.0
LOST, EVERY = 30, 300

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


def public(pattern: str) -> xr.DataArray | None:
    """An accelerometer of the public cohort, if the public recordings are here."""
    folder = Path(os.environ.get("RNSGP_DATA") or ROOT / "data")
    return next(map(rp.read, sorted(folder.glob(f"cohort/{pattern}Accelerometer*.csv"))), None)


def damaged(truth: xr.DataArray) -> xr.DataArray:
    """As from a sensor with a smaller range, on a link that loses a tenth of its packets."""
    recording = truth.copy(data=truth.values.clip(-RANGE, RANGE))
    starts = np.arange(0, len(truth) - EVERY, EVERY)
    for start in starts + np.random.default_rng(0).integers(LOST, EVERY - 2 * LOST, len(starts)):
        recording[start : start + LOST] = np.nan
    return recording


def restoration() -> Figure:
    """A dropout and a saturated peak beside the truth. Each is the median case of its recording, not the best."""
    truth, channel, source = public(RUNNING), "acc_y", f"Running, damaged here so that the truth is known. {CREDIT}"
    if truth is None:
        truth, channel = rp.simulate(1, activity=0.8, cadence=2.6, vigour=0.9, noise=0.01, gap=0), "acc_z"
        source = "Simulated running. With the public recordings (make data) this picture shows a real one."
    result = rp.smooth(damaged(truth)).sel(channel=channel)
    t, true, y = _seconds(result), truth.sel(channel=channel).values, result["observed"].values
    plain = np.interp(t, t[np.isfinite(y)], y[np.isfinite(y)])

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    cases = (
        ("bridged", np.isnan(y), "Lost packets", "a straight line", 70),
        ("rebuilt", np.abs(y) == RANGE, f"Saturation at {RANGE:g} g", "leaving it", 25),
    )
    for ax, (kind, hit, title, peer, margin) in zip(axes, cases, strict=True):
        ours, theirs = (result["signal"].values - true) ** 2, (plain - true) ** 2
        runs = [slice(*ends) for ends in runs_of(hit).tolist() if ends[1] - ends[0] > 2]
        median = sorted(runs, key=lambda run: ours[run].sum() / theirs[run].sum())[len(runs) // 2]
        shown = slice(max(median.start - margin, 0), median.stop + margin)
        _draw_repair(ax, result.isel(time=shown), t[shown], true[shown], plain[shown])
        ratio = np.sqrt(ours[hit].sum() / theirs[hit].sum())
        print(f"{kind}: {ratio:.2f} of the error of {peer}, over {hit.sum()} samples")
        ax.set_title(f"{title}: the median case of {len(runs)}\n", loc="left", size=11, weight="bold")
        ax.text(0, 1.03, f"over the recording, {ratio:.2f} of the error of {peer}", transform=ax.transAxes)
    axes[0].set_ylabel("acceleration (g)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    _credit(figure, source)
    return figure


def _draw_repair(ax: Axes, result: xr.Dataset, t: Floats, true: Floats, plain: Floats) -> None:
    y, signal, band = result["observed"].values, result["signal"].values, rp.interval(result, 0.95)
    near = np.convolve(np.isnan(y) | (np.abs(y) == RANGE), np.ones(3), "same") > 0
    ax.plot(t, y, ".", color=COLOURS["observed"], markersize=4, label="measured", zorder=4)
    ax.plot(t, np.where(near, true, np.nan), color="black", linewidth=1.1, label="the truth", zorder=3)
    ax.plot(t, np.where(near, plain, np.nan), "--", color=COLOURS["bridged"], label="straight line", zorder=3)
    ax.plot(t, signal, color=COLOURS["signal"], linewidth=2, label="restored")
    ax.fill_between(t, band["low"], band["high"], color=COLOURS["band"], alpha=0.6, lw=0, label="95% band")
    ax.locator_params("x", nbins=6)
    _tidy(ax, "time (s)")


def plot() -> Figure:
    """What `rp.plot` draws."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    result = rp.smooth(damaged(_needed(RUNNING))).isel(time=slice(6000, 6700))
    rp.plot(result, channel="acc_y", figure=figure, title="Running, with dropouts and saturation added")
    _credit(figure, CREDIT)
    return figure


def bouts() -> Figure:
    """What `rp.bouts` finds in several short walks."""
    result = rp.smooth(_needed(WALKS))
    t, figure = _seconds(result), Figure(figsize=(10, 3), layout="constrained")
    ax = figure.subplots()
    ax.plot(t, result["signal"], linewidth=0.6, label=result["channel"].values)
    for bout in rp.bouts(result).itertuples():
        start, end = ((each - result["time"].values[0]) / np.timedelta64(1, "s") for each in (bout.start, bout.end))
        ax.axvspan(start, end, color=COLOURS["bouts"], alpha=0.15, linewidth=0)
        above: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "ha": "center", "size": 8}
        ax.text((start + end) / 2, 1.02, f"{bout.frequency:.1f} Hz", **above)
    ax.set_ylabel("acceleration (g)")
    figure.legend(loc="outside right center", frameon=False)
    _tidy(ax, "time (s)")
    _credit(figure, CREDIT)
    return figure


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

        return _in_browser(rp.write_report(store), zoomed)


def days() -> bytes:
    """The report's rows for a long recording."""
    with tempfile.TemporaryDirectory() as scratch:
        path = rp.write_report(rp.smooth(daily_life(3)), Path(scratch, "days.html"))
        return _in_browser(path, lambda page: page.locator("#days").screenshot())


def daily_life(days: float, rate: float = 12.5) -> xr.DataArray:
    """Quiet nights, busier and calmer hours, an afternoon on a shelf, and an hour of a poor link each day."""
    settings = {"duration": 86400 * days, "rate": rate, "noise": 0.004, "gap": 0}
    life = rp.simulate(1, activity=0.5, saturation=2.0, **settings)
    hours = 9 + _seconds(life) / 3600
    rng = np.random.default_rng(1)
    busy = rng.random(int(hours[-1]) + 1)[hours.astype(int)] * np.where(hours % 24 < 7, 0.05, 0.8)
    # Whole scenes of the simulator are kept or replaced by rest; on the shelf nothing moves at all.
    scene = (_seconds(life) // 30).astype(int)
    still = (rng.random(scene[-1] + 1)[scene] > busy + 0.04) | ((hours > 37) & (hours < 42))
    life.values[still] = rng.normal([0.1, 0.05, 0.99], settings["noise"], (still.sum(), 3))
    life.values[(hours % 24 // 1 == 18) & (np.arange(len(hours)) % 500 < 4)] = np.nan
    return life


def _needed(pattern: str) -> xr.DataArray:
    if (recording := public(pattern)) is None:
        raise SystemExit("this picture needs the public recordings: run `make data`, or set RNSGP_DATA")
    return recording


def _seconds(result: xr.Dataset | xr.DataArray) -> Floats:
    return (result["time"].values - result["time"].values[0]) / np.timedelta64(1, "s")


def _tidy(ax: Axes, label: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.005)
    ax.set_xlabel(label)


def _credit(figure: Figure, text: str) -> None:
    figure.supxlabel(text, x=0.01, ha="left", size=8, color="#5c6670")


def _in_browser(path: str, shoot: Callable[[Any], bytes]) -> bytes:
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


def save(picture: Figure | bytes, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    file = io.BytesIO(picture if isinstance(picture, bytes) else b"")
    if isinstance(picture, Figure):
        picture.savefig(file, dpi=130)
    Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


PICTURES: dict[str, Callable[[], Figure | bytes]] = {
    each.__name__: each for each in (restoration, plot, bouts, report, days)
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the pictures of the README and the docs.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PICTURES)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "docs/images", help="default: docs/images")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PICTURES):
        parser.error(f"no picture {min(unknown)!r}; there are {', '.join(PICTURES)}")
    _needed(RUNNING)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or PICTURES:
        save(PICTURES[name](), path := options.output / f"{name}.png")
        print(f"{path}  {path.stat().st_size / 1e3:.0f} kB", flush=True)


if __name__ == "__main__":
    main()

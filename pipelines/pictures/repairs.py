"""Real recordings with their repairs and their bouts."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rnsgp_pipe as rp
from pipelines.pictures.drawing import (
    CREDIT,
    RUNNING,
    WALKS,
    add_credit,
    public_recording,
    required_recording,
    seconds_of,
    tidy_axes,
)
from rnsgp_pipe.analysis.envelope import COLOURS
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats

# The added damage: a range in g, and so many samples lost in every so many.
RANGE = 2.0
LOST = 30
EVERY = 300


def damaged(truth: xr.DataArray) -> xr.DataArray:
    """As from a sensor with a smaller range, on a link that loses a tenth of its packets."""
    recording = truth.copy(data=truth.values.clip(-RANGE, RANGE))
    starts = np.arange(0, len(truth) - EVERY, EVERY)
    for start in starts + np.random.default_rng(0).integers(LOST, EVERY - 2 * LOST, len(starts)):
        recording[start : start + LOST] = np.nan
    return recording


def restoration() -> Figure:
    """A dropout and a saturated peak beside the truth. Each is the median case of its recording, not the best."""
    truth, channel, source = (
        public_recording(RUNNING),
        "acc_y",
        f"Running, damaged here so that the truth is known. {CREDIT}",
    )
    if truth is None:
        truth, channel = rp.simulate(1, activity=0.8, cadence=2.6, vigour=0.9, noise=0.01, gap=0), "acc_z"
        source = "Simulated running. With the public recordings (make data) this picture shows a real one."
    result = rp.smooth(damaged(truth)).sel(channel=channel)
    t, true, y = seconds_of(result), truth.sel(channel=channel).values, result["observed"].values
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
    add_credit(figure, source)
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
    tidy_axes(ax, "time (s)")


def plot() -> Figure:
    """What `rp.plot` draws."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    result = rp.smooth(damaged(required_recording(RUNNING))).isel(time=slice(6000, 6700))
    rp.plot(result, channel="acc_y", figure=figure, title="Running, with dropouts and saturation added")
    add_credit(figure, CREDIT)
    return figure


def bouts() -> Figure:
    """What `rp.bouts` finds in several short walks."""
    result = rp.smooth(required_recording(WALKS))
    t, figure = seconds_of(result), Figure(figsize=(10, 3), layout="constrained")
    ax = figure.subplots()
    ax.plot(t, result["signal"], linewidth=0.6, label=result["channel"].values)
    for bout in rp.bouts(result).itertuples():
        start, end = ((side - result["time"].values[0]) / np.timedelta64(1, "s") for side in (bout.start, bout.end))
        ax.axvspan(start, end, color=COLOURS["bouts"], alpha=0.15, linewidth=0)
        above: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "ha": "center", "size": 8}
        ax.text((start + end) / 2, 1.02, f"{bout.frequency:.1f} Hz", **above)
    ax.set_ylabel("acceleration (g)")
    figure.legend(loc="outside right center", frameon=False)
    tidy_axes(ax, "time (s)")
    add_credit(figure, CREDIT)
    return figure

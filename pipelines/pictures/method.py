"""The pictures that explain how the model, its windows and the repairs work."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import butter, find_peaks, sosfiltfilt

import rnsgp_pipe as rp
from pipelines.pictures.drawing import (
    CREDIT,
    DATA,
    DOT_CREDIT,
    RUNNING,
    WALKS,
    add_credit,
    required_recording,
    seconds_of,
    tidy_axes,
)
from rnsgp_pipe.analysis.envelope import COLOURS
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.gaps.methods import METHODS, guesses_for

COHORT_RATE_HZ = 100
IN_G = "acceleration (g)"
TIME = "time (s)"
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "label": "the truth", "zorder": 4}


def _set_title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", size=10.5, weight="bold")


def _draw_samples(ax: Axes, t: Floats, y: Floats | xr.DataArray, size: float = 4) -> None:
    ax.plot(t, y, ".", color=COLOURS["observed"], markersize=size, label="samples", zorder=3)


def _draw_signal(ax: Axes, t: Floats, result: xr.Dataset, label: str) -> None:
    interval = rp.interval(result, 0.95)
    ax.plot(t, result["signal"], color=COLOURS["signal"], linewidth=1.6, label=label, zorder=3)
    ax.fill_between(t, interval["low"], interval["high"], color=COLOURS["band"], alpha=0.7, lw=0, label="95% interval")


def model() -> Figure:
    """The start of a walk under the best fixed filter and under the model, with ℓ(t) and σ(t)."""
    # The sensor's own noise is too small to see in a picture.
    added_noise_g = 0.03
    truth = required_recording(WALKS).sel(channel="acc_x")
    noisy = truth + np.random.default_rng(0).normal(0, added_noise_g, len(truth))
    cutoff_hz = min(range(2, 45), key=lambda hz: np.std(_low_pass(noisy.values, hz) - truth.values))

    shown = slice(50, 700)
    result = rp.smooth(noisy)
    t = seconds_of(result)[shown]
    result = result.isel(time=shown)

    figure = Figure(figsize=(10, 7.2), layout="constrained")
    fixed, adaptive, length_scale, magnitude = figure.subplots(4, sharex=True, height_ratios=(2.3, 2.3, 1, 1))
    adaptive.sharey(fixed)
    _set_title(fixed, f"A fixed low-pass filter, with the cut-off that suits this recording best ({cutoff_hz} Hz)")
    fixed.plot(t, _low_pass(noisy.values, cutoff_hz)[shown], color=COLOURS["bridged"], label="filtered", zorder=4)
    _set_title(adaptive, "The model")
    _draw_signal(adaptive, t, result, "signal")
    for ax in (fixed, adaptive):
        _draw_samples(ax, t, result["observed"], size=2)
        ax.set_ylabel(IN_G)
        ax.legend(loc="lower left", ncols=3, frameon=False)

    for ax, name, label, title in (
        (length_scale, "length_scale", "ℓ (s)", "Its length-scale ℓ(t): how long the signal takes to change"),
        (magnitude, "magnitude", "σ (g)", "Its magnitude σ(t): how far the signal strays"),
    ):
        _set_title(ax, title)
        ax.plot(t, result[name], color=COLOURS[name])
        ax.axhline(float(result[f"baseline_{name}"]), color=COLOURS["observed"], ls=":", label="baseline")
        ax.set(ylabel=label, ylim=(0, None))
    length_scale.legend(loc="upper right", frameon=False)
    for ax in figure.axes:
        tidy_axes(ax, TIME if ax is magnitude else "")
    figure.align_ylabels()
    add_credit(figure, f"A rest and the start of a walk, with {added_noise_g} g of noise added. {CREDIT}")
    return figure


def _low_pass(y: Floats, cutoff_hz: float) -> Floats:
    return sosfiltfilt(butter(2, cutoff_hz, fs=COHORT_RATE_HZ, output="sos"), y)


def windows() -> Figure:
    """The three steps by which windows become one signal. The windows are small, so that their overlap shows."""
    core, overlap, count = 400, 60, 3
    recording = required_recording(WALKS).sel(channel="acc_x").isel(time=slice(core * count))
    result = rp.smooth(recording, window=core, overlap=overlap)
    t = seconds_of(result)

    figure = Figure(figsize=(10, 6.4), layout="constrained")
    samples, solve, scan, smooth = figure.subplots(4, sharex=True, height_ratios=(1.1, 1.7, 0.8, 1.1))
    _set_title(samples, "The recording")
    _draw_samples(samples, t, recording, size=2)
    _set_title(solve, "1. Find ℓ(t) and σ(t) in each window, and keep them in its core")
    _set_title(scan, "2. Sum up each core in a few numbers, and pass information both ways")
    _set_title(smooth, "3. Smooth each core, given all that came before and after it")

    core_s, overlap_s = core / COHORT_RATE_HZ, overlap / COHORT_RATE_HZ
    for number, colour in enumerate(("#0b5394", "#1b7f5c", "#8a4fa8")):
        start, stop = number * core_s, (number + 1) * core_s
        first, last = max(start - overlap_s, 0), min(stop + overlap_s, t[-1])
        middle = (start + stop) / 2
        solve.barh(-number, last - first, left=first, height=0.7, color=colour, alpha=0.3)
        solve.barh(-number, core_s, left=start, height=0.7, color=colour)
        solve.text(middle, -number, f"core of window {number + 1}", color="white", ha="center", va="center")
        box = {"boxstyle": "round,pad=0.7", "color": colour}
        scan.text(middle, 0, f"summary {number + 1}", color="white", ha="center", va="center", bbox=box)
        own = slice(number * core, (number + 1) * core + 1)
        smooth.plot(t[own], result["signal"][own], color=colour, linewidth=1.2)
        if number:
            _draw_seam(figure, scan, start)
    solve.text(core_s + overlap_s + 0.08, 0, "← overlap", va="center")

    scan.set_ylim(-1, 1)
    for ax in (solve, scan):
        ax.set_axis_off()
    for ax, label in ((samples, ""), (smooth, TIME)):
        ax.set_ylabel(IN_G)
        tidy_axes(ax, label)
    add_credit(figure, f"The windows are drawn small, with cores of {core} samples. {CREDIT}")
    return figure


def _draw_seam(figure: Figure, scan: Axes, seam_s: float) -> None:
    """A line where two cores meet, and the arrows between their summaries."""
    for ax in figure.axes:
        if ax is not scan:
            ax.axvline(seam_s, color="black", linestyle=":", linewidth=1)
    for height, direction, label, side in ((0.2, 1, "earlier samples", "bottom"), (-0.2, -1, "later samples", "top")):
        reach = 1.2 * direction
        scan.annotate("", (seam_s + reach, height), (seam_s - reach, height), arrowprops={"arrowstyle": "-|>"})
        scan.text(seam_s, 1.6 * height, label, ha="center", va=side, size=9)


def guesses() -> Figure:
    """Each method's guess for a gap in one of four sensors on the legs, and the blend that `rp.smooth` gives."""
    truth = _leg_sensors("RFemur", "RTibia", "LTibia", "Pelvis")
    gap, margin, channel = slice(180, 198), 14, 0
    recording = truth.copy()
    recording[gap, :3] = np.nan
    result = rp.smooth(recording).isel(channel=channel)

    t, y = seconds_of(recording), recording.values.astype(float)
    # No guess depends on the noise, which only sets the least width of the interval.
    window = Window(t=t, y=y, side=np.zeros(y.shape, np.int8), noise_variance=np.zeros(y.shape))
    is_lost = np.isnan(y)
    by_method = guesses_for(window, is_lost).mean[:, np.nonzero(is_lost)[1] == channel]

    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplot_mosaic([list(METHODS), ["blend"] * len(METHODS)], sharey=True, height_ratios=(1, 1.5))
    with_edges = slice(gap.start - 1, gap.stop + 1)
    for name, guess in zip(METHODS, by_method, strict=True):
        filled = y[:, channel].copy()
        filled[gap] = guess
        axes[name].plot(t[with_edges], filled[with_edges], color=COLOURS["bridged"], linewidth=2)
        _set_title(axes[name], name.capitalize())
        shown = slice(gap.start - 4, gap.stop + 4)
        _draw_samples(axes[name], t[shown], y[shown, channel])

    shown = slice(gap.start - margin, gap.stop + margin)
    _set_title(axes["blend"], "Their blend")
    _draw_samples(axes["blend"], t[shown], y[shown, channel], size=6)
    _draw_signal(axes["blend"], t[shown], result.isel(time=shown), "restored")
    for ax in axes.values():
        ax.plot(t[with_edges], truth[with_edges, channel], **TRUTH)
        tidy_axes(ax, TIME)
    for name in (METHODS[0], "blend"):
        axes[name].set_ylabel("acceleration (m/s²)")
    axes["blend"].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, frameon=False, borderaxespad=0)
    add_credit(figure, f"A gap cut into a thigh sensor's recording, so that the truth is known. {DOT_CREDIT}")
    return figure


def _leg_sensors(*places: str) -> xr.DataArray:
    """The accelerometers of some synchronised sensors, as one recording over the times that they share."""
    sensors = []
    for place in places:
        sensor = rp.read(next(DATA.glob(f"damaged/dot_legs/{place}_*.csv")))
        sensor = sensor.sel(channel=sensor["channel"].str.contains("acc"))
        sensors.append(sensor.assign_coords(channel=[f"{place}_{name}" for name in sensor["channel"].values]))
    return xr.concat(sensors, "channel", join="inner")


def saturation() -> Figure:
    """The pile of samples that reveals a sensor's limit, and a peak of the median height rebuilt beyond it."""
    range_g = 2.0
    # The sensor was worn with this axis pointing down. Turned over, its peaks point up.
    truth = -required_recording(RUNNING).sel(channel="acc_y")
    result = rp.smooth(truth.clip(max=range_g))
    t = seconds_of(result)

    figure = Figure(figsize=(10, 4), layout="constrained")
    pile, rebuilt = figure.subplots(1, 2, width_ratios=(1, 1.4))
    _set_title(pile, "Samples pile up at the limit")
    bin_g = 0.02
    edges = np.arange(1, 2.5, bin_g) - bin_g / 2
    pile.hist(result["observed"], edges, color=COLOURS["observed"])
    pile.hist(truth, edges, histtype="step", **TRUTH)
    pile.set_ylabel("number of samples")
    tidy_axes(pile, IN_G)

    peaks, _ = find_peaks(truth.values, height=range_g, distance=COHORT_RATE_HZ // 5)
    peak = peaks[np.argsort(truth.values[peaks])[len(peaks) // 2]]
    shown = slice(peak - 8, peak + 9)
    _set_title(rebuilt, "A peak is rebuilt beyond it")
    _draw_samples(rebuilt, t[shown], result["observed"][shown], size=8)
    rebuilt.plot(t[shown], truth[shown], **TRUTH)
    _draw_signal(rebuilt, t[shown], result.isel(time=shown), "rebuilt")
    rebuilt.axhline(range_g, color=COLOURS["rebuilt"], linestyle="--", linewidth=1, label="the sensor's limit")
    rebuilt.set_ylabel(IN_G)
    rebuilt.locator_params("x", nbins=4)
    tidy_axes(rebuilt, TIME)
    figure.legend(*rebuilt.get_legend_handles_labels(), loc="outside right center", frameon=False)
    add_credit(figure, f"Running, cut off at {range_g:g} g here so that the truth is known. {CREDIT}")
    return figure


def fillers() -> Figure:
    """One loss in each of its four disguises, with the samples that are flagged and what is put in their place."""
    truth = required_recording(RUNNING)
    gap, shown, channel = slice(6031, 6044), slice(5995, 6080), "acc_y"
    before, after = truth.values[gap.start - 1], truth.values[gap.stop]
    disguises = {
        "Zeros": 0.0,
        "A repeated row": before,
        "A straight line": np.linspace(before, after, gap.stop - gap.start + 2)[1:-1],
        "The code −9999, far below the plot": -9999.0,
    }
    t = seconds_of(truth)[shown]
    true = truth.sel(channel=channel).values[shown]
    bottom, top = true.min() - 0.4, true.max() + 0.4

    figure = Figure(figsize=(10, 5.4), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, (title, filler) in zip(axes.flat, disguises.items(), strict=True):
        recording = truth.copy()
        recording[gap] = filler
        with warnings.catch_warnings(action="ignore", category=rp.ReadWarning):
            result = rp.smooth(recording).sel(channel=channel).isel(time=shown)
        is_flagged = result["bridged"].values
        in_file = result["observed"].values.clip(bottom + 0.05)
        _set_title(ax, title)
        _draw_samples(ax, t[~is_flagged], in_file[~is_flagged])
        ax.plot(
            t[is_flagged], in_file[is_flagged], "x", color=COLOURS["bridged"], markersize=4, label="found to be lost"
        )
        ax.plot(t, np.where(is_flagged, true, np.nan), **TRUTH)
        _draw_signal(ax, t, result, "restored")
        ax.set(ylim=(bottom, top), ylabel=IN_G)
        tidy_axes(ax, TIME)
        ax.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    add_credit(figure, f"Running, with the losses added here so that the truth is known. {CREDIT}")
    return figure

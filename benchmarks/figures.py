"""Damage real recordings, and see how often the 95% interval of a published figure holds its undamaged value.

`python -m benchmarks.figures` prints the tables of docs/accuracy-intervals.md.
"""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import saturation
from benchmarks.recordings import ACCELEROMETER, WholeRecording, loss_pattern, whole_recordings
from benchmarks.tables import markdown
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats

LOSSES = ("DOT, 23% lost", "Shimmer, 47% lost", "50 ms", "200 ms", "500 ms")
SATURATION = "saturation"
ROWS, DRAWS = 5000, 100
# Each axis is cut where this percentage of its samples lies beyond, on either side.
SATURATED_PERCENT = 1
# A faster cadence counts steps, of which two make a stride.
FASTEST_STRIDES_HZ = 1.4
FEWEST_STRIDES = 5
MAD_SECONDS = 5


def smoothed(recording: WholeRecording, y: Floats) -> xr.Dataset:
    coords = {"time": recording.t, "channel": ACCELEROMETER}
    return rp.smooth(xr.DataArray(y, coords, ("time", "channel"), attrs={"units": "g"}))


def strides_of(whole: xr.Dataset, rate: float) -> list[slice]:
    """The undamaged recording's bouts, cut into lengths of one stride.

    They are not placed by the true peaks, which would pick out the very places where any honest draw is too low.
    """
    strides = []
    for bout in rp.bouts(whole).itertuples():
        start, stop = (round(rate * pd.to_timedelta(time, "s").total_seconds()) for time in (bout.start, bout.end))
        cycles = 2 if bout.frequency > FASTEST_STRIDES_HZ else 1
        edges = np.arange(start, stop, cycles * rate / bout.frequency).astype(int)
        strides += [slice(*pair) for pair in pairwise(edges)]
    return strides


def mean_peak(y: Floats, strides: list[slice]) -> Floats:
    """In mg, for a recording on (time, channel) or for each of its draws."""
    size = np.linalg.norm(y, axis=-1)
    return 1000 * np.mean([size[..., stride].max(axis=-1) for stride in strides], axis=0)


def enmo_and_mad(y: Floats, rate: float) -> Floats:
    """In mg, and averaged over any draws."""
    size, length = np.linalg.norm(y, axis=-1), round(MAD_SECONDS * rate)
    epochs = size[..., : size.shape[-1] // length * length].reshape(-1, length)
    return 1000 * np.array([np.maximum(size - 1, 0).mean(), np.abs(epochs - epochs.mean(axis=1, keepdims=True)).mean()])


def gap_means_held(draws: Floats, truth: Floats, is_lost: np.ndarray) -> float:
    """The share of gaps and axes whose true mean lies in the draws' interval. It needs the right correlation."""
    runs, sums = runs_of(is_lost), np.cumsum(draws - truth, axis=1)
    low, high = np.quantile(sums[:, runs[:, 1] - 1] - sums[:, runs[:, 0] - 1], [0.025, 0.975], axis=0, method="weibull")
    return float(np.mean((low <= 0) & (high >= 0)))


def trials_of(recording: WholeRecording, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each kind of damage. The true ENMO is the whole recording's result's; the true peak is measured."""
    whole = smoothed(recording, recording.y)
    strides = strides_of(whole, recording.rate)
    true_enmo = rp.summarise(whole, gravity_calibration=False)["enmo_mg"].item()
    true_intensity = enmo_and_mad(whole.signal.values, recording.rate)
    for number, damage in enumerate((*LOSSES, SATURATION)):
        row: dict[str, Any] = {"damage": damage, "held out": recording.is_held_out}
        if damage == SATURATION:
            rails = np.percentile(recording.y, [SATURATED_PERCENT, 100 - SATURATED_PERCENT], axis=0)
            result = smoothed(recording, recording.y.clip(*rails))
        else:
            is_lost = loss_pattern(damage, recording, 10 * seed + number)
            result = smoothed(recording, np.where(is_lost[:, None], np.nan, recording.y))
        draws = rp.draw(result, DRAWS, seed=seed).values
        if damage != SATURATION:
            row["gap means held"] = gap_means_held(draws, recording.y, is_lost)

        table = rp.summarise(result, gravity_calibration=False)
        low, high = table[["enmo_mg_low", "enmo_mg_high"]].iloc[0]
        row |= {"ENMO held": low <= true_enmo <= high, "ENMO width": high - low, "ENMO": true_enmo}
        if len(strides) >= FEWEST_STRIDES:
            true_peak = mean_peak(recording.y, strides)
            low, high = np.quantile(mean_peak(draws, strides), [0.025, 0.975], method="weibull")
            row |= {"peak held": low <= true_peak <= high, "peak width": high - low, "peak": true_peak}

        restored = enmo_and_mad(result.signal.values, recording.rate) - true_intensity
        is_damaged = (result.bridged | result.clipped).values
        drawn = enmo_and_mad(np.where(is_damaged, draws, result.signal.values), recording.rate) - true_intensity
        for source, errors in {"signal": restored, "draws": drawn, "halfway": (restored + drawn) / 2}.items():
            row |= {f"ENMO, {source}": errors[0], f"MAD, {source}": errors[1]}
        yield row


def trials() -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for seed, recording in enumerate(whole_recordings()):
        rows += trials_of(recording._replace(y=recording.y[:ROWS, :3]), seed)
    return pd.DataFrame(rows)


def _groups(trials: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    is_loss = trials["damage"] != SATURATION
    for damage in LOSSES:
        yield damage, trials[trials["damage"] == damage]
    for name, group in (("all losses", trials[is_loss]), (SATURATION, trials[~is_loss])):
        yield name, group
        yield f"{name}, held out", group[group["held out"]]


def _percent(is_held: pd.Series) -> str:
    return f"{is_held.dropna().astype(float).mean():.0%}" if is_held.notna().any() else ""


def intervals_table(trials: pd.DataFrame) -> pd.DataFrame:
    """Widths are medians, in mg."""
    rows = []
    for name, group in _groups(trials):
        row = {"damage": name, "recordings": len(group), "mean of a gap held": _percent(group["gap means held"])}
        row |= {"ENMO held": _percent(group["ENMO held"]), "its width": group["ENMO width"].median()}
        row |= {"with strides": group["peak"].count(), "peak held": _percent(group["peak held"])}
        rows.append(row | {"peak's width": group["peak width"].median()})
    return pd.DataFrame(rows)


def estimates_table(trials: pd.DataFrame) -> pd.DataFrame:
    """The mean absolute error in mg of ENMO and MAD, by where the restored samples are taken from."""
    columns = [f"{figure}, {source}" for figure in ("ENMO", "MAD") for source in ("signal", "draws", "halfway")]
    return pd.DataFrame([{"damage": name, **group[columns].abs().mean()} for name, group in _groups(trials)])


def falls_table() -> pd.DataFrame:
    """The peak of |a| in real falls that saturated a ±8 g chip, against the ±16 g chip beside it."""
    rows = []
    for person, fall in saturation.falls():
        peaks = np.linalg.norm(rp.draw(saturation.smoothed(fall), DRAWS, seed=0).values, axis=-1).max(axis=-1)
        low, high = np.quantile(peaks, [0.025, 0.975], method="weibull")
        truth = np.linalg.norm(np.where(fall.side != 0, fall.truth, fall.given), axis=-1).max()
        is_held = low - saturation.TRUTH_TOLERANCE <= truth <= high + saturation.TRUTH_TOLERANCE
        rows.append((person in saturation.HELD_OUT, low <= truth <= high, is_held, high - low, truth))
    falls = pd.DataFrame(rows, columns=["held out", "held", "nearly held", "width", "peak"])
    return pd.DataFrame(
        {
            "falls": f"{name}: {len(group)}",
            "peak held": _percent(group["held"]),
            f"held to {saturation.TRUTH_TOLERANCE} g": _percent(group["nearly held"]),
            "median width, g": group["width"].median(),
            "median peak, g": group["peak"].median(),
        }
        for name, group in (("all", falls), ("held out", falls[falls["held out"]]))
    )


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        scored = trials()
        print(f"### intervals\n\n{markdown(intervals_table(scored))}\n")
        print(f"The median ENMO is {scored['ENMO'].median():.0f} mg, and the peak {scored['peak'].median():.0f} mg.\n")
        print(f"### estimates\n\n{markdown(estimates_table(scored))}\n", flush=True)
        print(f"### falls\n\n{markdown(falls_table())}\n")


if __name__ == "__main__":
    main()

"""Damage real recordings, restore them with no settings, and compare with what was there.

`python -m benchmarks.restoration [damage siblings cost]` prints the tables of docs/restoration.md.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import noise, peers, restorers, signals
from benchmarks.signals import Signal
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats

DROPOUTS = {"50 ms": 0.05, "200 ms": 0.2, "500 ms": 0.5}
LOSSES = (*DROPOUTS, "scattered")
SATURATIONS = ("saturation", "saturation, outliers=True", "saturation, mirrored")
OURS = "rnsgp-pipe"


def named_series() -> list[Signal]:
    part = slice(4000, 14000)
    return signals.cohort() + [Signal(name, t[part], f[part]) for name, t, f in signals.foot()]


def five_activities() -> list[Signal]:
    """On each axis, a minute each of five recordings: still, rising and sitting, walking, running, still."""
    files = [signals.cohort_files()[i] for i in (0, 1, 4, 5, 6)]
    joined = ([signals.channel(path, f"acc_{axis}", slice(1000, 7000)).f for path in files] for axis in "xyz")
    return [Signal("five", np.arange(30_000) / 100, np.concatenate(each)) for each in joined]


def _hapt() -> Iterator[tuple[Floats, np.ndarray]]:
    """Each recording's axes, and its authors' label for every sample."""
    folder = signals.data_folder() / "studies/uci_hapt"
    table = np.loadtxt(folder / "labels.txt", dtype=np.int64)
    for path in sorted(folder.glob("acc_*.txt")):
        y = np.loadtxt(path).T
        labels = np.zeros(y.shape[1], np.int64)
        for *_, activity, first, last in table[table[:, 0] == int(path.name[7:9])]:
            labels[first - 1 : last] = activity
        yield y, labels


def studies() -> dict[str, list[Signal]]:
    folder = signals.data_folder() / "studies"
    waist = [Signal("waist", np.arange(10_000) / 50, y[i % 3, -10_000:]) for i, (y, _) in enumerate(_hapt())]
    flights = sorted(folder.glob("quadrotor/*/IMU_1.csv"))
    gyroscopes = [signals.channel(path, f"gyr_{'xyz'[i % 3]}") for i, path in enumerate(flights)]
    with h5py.File(next(folder.glob("broad/*.hdf5"))) as file:
        rows = np.hstack([file[name][10_000:30_000] for name in ("imu_acc", "imu_gyr")]).T.astype(np.float64)
    hand = [Signal("hand", np.arange(len(row)) / (2000 / 7), row) for row in rows]
    return {"UCI HAPT": waist, "quadrotor": gyroscopes, "BROAD": hand}


def lost(trial: str, t: Floats, rng: np.random.Generator) -> np.ndarray:
    """A run at a random place in every ten lengths, or 30% of the samples."""
    mask = np.zeros(len(t), bool)
    if trial == "scattered":
        mask[1:-1] = rng.random(len(t) - 2) < 0.3
        return mask
    length = max(round(DROPOUTS[trial] / np.median(np.diff(t))), 1)
    for first in range(0, len(t) - 10 * length + 1, 10 * length):
        start = first + rng.integers(1, 9 * length)
        mask[start : start + length] = True
    return mask


def _smoothed(t: Floats, y: Floats, **settings: Any) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):
        return rp.smooth(xr.DataArray(y, {"time": t}, ("channel", "time")[-y.ndim :]), **settings)


def _score(trial: str, series: Signal, seed: int) -> dict[str, float]:
    """Each method's error over that of the trivial one, and the share that our band covers."""
    _, t, truth = series
    if trial in SATURATIONS:
        side = -1 if "mirrored" in trial else 1
        limit = side * np.percentile(side * truth, 98)
        mask = side * truth > side * limit
        given = trivial = np.where(mask, limit, truth)
    else:
        mask = lost(trial, t, np.random.default_rng(seed))
        given = np.where(mask, np.nan, truth)
        trivial = restorers.straight_line(t, given)
    y, ours = np.where(mask, np.nan, truth), _smoothed(t, given, **({"outliers": True} if "outliers" in trial else {}))
    others = {"straight line": restorers.straight_line(t, y), "cubic spline": restorers.cubic_spline(t, y)}
    others["Janssen"] = restorers.restored(rp.Janssen(), t, y)
    others |= {f"stationary GP: {nu}": restorers.stationary_gp(t, y, nu) for nu in (0.5, 1.5)}
    if trial in SATURATIONS:
        others |= {f"MIMS: {seconds}": restorers.mims(t, y, seconds) for seconds in (0.02, 0.05, 0.1)}
        # Every peer may use that the truth lies beyond the limit.
        others = {name: side * np.maximum(side * each, side * limit) for name, each in others.items()}
    errors = {name: peers.rmse(each[mask], truth[mask]) for name, each in ({OURS: ours.signal.values} | others).items()}
    is_covered = (np.abs(ours.signal - truth) < 1.96 * ours.signal_std).values[mask]
    scale = peers.rmse(trivial[mask], truth[mask])
    return {name: error / scale for name, error in errors.items()} | {"covered": is_covered.mean()}


def _row(scores: pd.DataFrame) -> dict[str, str]:
    """The geometric mean and the worst series. A peer with several settings gets the best of them."""
    covered, row = scores.pop("covered"), {}
    for name, mean in np.exp(np.log(scores).mean()).sort_values(ascending=False).items():
        row[str(name).partition(":")[0]] = f"{mean:.3f} ({scores[name].max():.2f})"
    return row | {"band covers": f"{covered.mean():.1%}"}


def damage() -> pd.DataFrame:
    groups = [("cohort and foot", named_series(), LOSSES + SATURATIONS), ("five activities", five_activities(), LOSSES)]
    groups += [(name, series, LOSSES + SATURATIONS[:1]) for name, series in studies().items()]
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, series, trials in groups:
            for trial in trials:
                scores = pool.map(_score, [trial] * len(series), series, range(len(series)))
                rows.append({"series": name, "trial": trial, **_row(pd.DataFrame(scores))})
    order = [OURS, "band covers", "straight line", "cubic spline", "Janssen", "stationary GP", "MIMS"]
    return pd.DataFrame(rows)[["series", "trial", *order]].fillna("")


def siblings() -> pd.DataFrame:
    """One axis is damaged, and restored alone or with the other two."""
    rows = []
    for trial in ("200 ms", "scattered", "saturation"):
        ratios = []
        for i, path in enumerate(signals.cohort_files()):
            axes = [signals.channel(path, f"acc_{'xyz'[(i + k) % 3]}", slice(10_000)) for k in range(3)]
            (_, t, truth), y = axes[0], np.array([each.f for each in axes])
            limit = np.percentile(truth, 98)
            mask = truth > limit if trial == "saturation" else lost(trial, t, np.random.default_rng(i))
            y[0, mask] = limit if trial == "saturation" else np.nan
            together, alone = (
                peers.rmse(_smoothed(t, each).signal.values[0, mask], truth[mask]) for each in (y, y[:1])
            )
            ratios.append(together / alone)
        rows.append({"trial": trial, "error with the other axes, over alone": np.exp(np.log(ratios).mean())})
    return pd.DataFrame(rows)


def cost() -> pd.DataFrame:
    """The processor time of `smooth` on the cohort's three axes, end to end; the least of three turns."""
    y = np.hstack([rp.read(path).transpose("channel", "time").values for path in signals.cohort_files()])
    t = np.arange(y.shape[1]) / 100
    cases = {"restore=False": (y, {"restore": False}), "undamaged": (y, {})}
    cases["a tenth lost, in runs of 200 ms"] = (np.where(lost("200 ms", t, np.random.default_rng(0)), np.nan, y), {})
    cases["a tenth lost, scattered"] = (np.where(np.random.default_rng(0).random(len(t)) < 0.1, np.nan, y), {})
    seconds = dict.fromkeys(cases, np.inf)
    for _ in range(3):
        for name, (values, settings) in cases.items():
            start = time.process_time()
            _smoothed(t, values, **settings)
            seconds[name] = min(seconds[name], time.process_time() - start)
    ratios = [each / seconds["restore=False"] for each in seconds.values()]
    each = [1e6 * each / y.size for each in seconds.values()]
    return pd.DataFrame({"recording": list(cases), "µs a sample": each, "over restore=False": ratios})


if __name__ == "__main__":
    for table in (damage, siblings, cost):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"### {table.__name__}\n\n{markdown(table())}\n", flush=True)
    if not sys.argv[1:]:
        noise.main()

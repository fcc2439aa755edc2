"""Rebuild saturated peaks with no settings, and compare with what was there.

`python -m benchmarks.saturation [--no-peers]` prints the tables of docs/accuracy-saturation.md.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import rnsgp_pipe as rp
from benchmarks import peers, rails, restorers, signals
from benchmarks.signals import Signal
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats

OURS = "rnsgp-pipe"
# No setting was chosen with the falls of these two people, of the six.
HELD_OUT = ("SA03", "SA06")
# The two chips do not sample at the same instant. A fall counts if they agree to so many g over so many samples around
# the saturated ones, and the truth is allowed the third figure, in g.
AGREEMENT, AROUND, TRUTH_TOLERANCE = 0.6, 5, 0.9


class Trial(NamedTuple):
    """A saturated recording and its truth, on (time, channel). `side` is ±1 at the samples that are scored."""

    t: Floats
    given: Floats
    truth: Floats
    side: np.ndarray
    unit: str = ""


def falls() -> Iterator[tuple[str, Trial]]:
    """Each person's falls by the ±8 g chip, with the ±16 g chip beside it for the truth."""
    for path in sorted(signals.data_folder().glob("damaged/sisfall/*.txt")):
        counts = rails.fall_counts(path)
        given = counts[:, 6:] / 1024
        wide = counts[:, :3] / 256
        side = (counts[:, 6:] == 8191).astype(np.int8) - (counts[:, 6:] == -8192)
        is_whole = side == 0
        truth = np.empty_like(given)
        for axis in range(3):
            rows = is_whole[:, axis]
            truth[:, axis] = np.polyval(np.polyfit(wide[rows, axis], given[rows, axis], 1), wide[:, axis])
        is_near = ndimage.maximum_filter1d(~is_whole, 2 * AROUND + 1, axis=0) & is_whole
        if is_near.any() and peers.rmse(truth[is_near], given[is_near]) <= AGREEMENT:
            yield path.stem.split("_")[1], Trial(np.arange(len(given)) / 200, given, truth, side, "g")


def _cut(t: Floats, truth: Floats, low: float, high: float, unit: str = "") -> Trial:
    truth = truth.reshape(len(t), -1)
    return Trial(t, truth.clip(low, high), truth, (truth > high).astype(np.int8) - (truth < low), unit)


def _broad(name: str) -> tuple[Floats, Floats]:
    with h5py.File(next(signals.data_folder().glob("studies/broad/*.hdf5"))) as file:
        values = file[name][10_000:30_000].astype(np.float64)
    return np.arange(len(values)) / (2000 / 7), values


def long_runs() -> dict[str, Trial]:
    """Whole gyroscopes, cut as a smaller range would have cut them."""
    t, hand = _broad("imu_gyr")
    table = pd.read_csv(signals.data_folder() / "damaged/hugadb/HuGaDB_v1_walking_03_00.txt", sep="\t", comment="#")
    shank, foot = (table.filter(like=name).to_numpy() * (2000 / 32768) for name in ("gyro_ls", "gyro_lf"))
    walk_t = np.arange(len(table)) / 58.8
    return {
        "BROAD's hand at ±250 deg/s": _cut(t, np.degrees(hand), -250, 250, "deg/s"),
        "HuGaDB's shank at ±200 deg/s": _cut(walk_t, shank, -200, 200, "deg/s"),
        "HuGaDB's foot at ±200 deg/s (held out)": _cut(walk_t, foot, -200, 200, "deg/s"),
    }


def _top_cut(series: Signal) -> Trial:
    return _cut(series.t, series.f, -np.inf, np.percentile(series.f, 98))


def _bottom_cut(series: Signal) -> Trial:
    return _cut(series.t, series.f, np.percentile(series.f, 2), np.inf)


def two_percent() -> dict[str, list[Trial]]:
    """Single series, whose highest or lowest 2% are cut off."""
    folder = signals.data_folder() / "studies"
    named = signals.cohort() + [Signal(name, t[4000:14000], f[4000:14000]) for name, t, f in signals.foot()]
    phones = [np.loadtxt(path)[-10_000:] for path in sorted(folder.glob("uci_hapt/acc_*.txt"))]
    waist = [Signal("waist", np.arange(10_000) / 50, y[:, number % 3]) for number, y in enumerate(phones)]
    flights = sorted(folder.glob("quadrotor/*/IMU_1.csv"))
    quadrotor = [signals.channel(path, f"gyr_{'xyz'[number % 3]}") for number, path in enumerate(flights)]
    hand = [Signal("hand", t, f) for t, values in map(_broad, ("imu_acc", "imu_gyr")) for f in values.T]
    return {
        "cohort and foot": list(map(_top_cut, named)),
        "cohort and foot, the bottom 2%": list(map(_bottom_cut, named)),
        "UCI HAPT": list(map(_top_cut, waist)),
        "quadrotor": list(map(_top_cut, quadrotor)),
        "BROAD": list(map(_top_cut, hand)),
    }


def smoothed(trial: Trial, **settings: Any) -> xr.Dataset:
    coords = {"time": trial.t, "channel": list("xyz")[: trial.given.shape[1]]}
    with warnings.catch_warnings(action="ignore"):
        return rp.smooth(
            xr.DataArray(trial.given, coords, ("time", "channel"), attrs={"units": trial.unit}), **settings
        )


def _peers(t: Floats, y: Floats) -> dict[str, Floats]:
    """What each other method, at each of its settings, puts in the place of the NaN in one series."""
    guesses = {"cubic spline": restorers.cubic_spline(t, y)}
    for order in (16, 32, 128):
        guesses[f"Janssen: {order}"] = restorers.restored(rp.Janssen(order), t, y)
    for nu in (0.5, 1.5):
        guesses[f"stationary GP: {nu}"] = restorers.stationary_gp(t, y, nu)
    for seconds in (0.02, 0.05, 0.1):
        guesses[f"MIMS: {seconds}"] = restorers.mims(t, y, seconds)
    return guesses


def scored_samples(trial: Trial, with_peers: bool = True, **settings: Any) -> pd.DataFrame:
    """A row for each saturated sample: the truth, our interval, and the error of each method and of leaving it."""
    result = smoothed(trial, **settings)
    band = rp.interval(result, 0.95)
    tables = []
    for axis in np.flatnonzero(trial.side.any(axis=0)):
        given, truth, side = trial.given[:, axis], trial.truth[:, axis], trial.side[:, axis]
        guesses = _peers(trial.t, np.where(side, np.nan, given)) if with_peers else {}
        # Every peer may use that the truth lies beyond the rail.
        guesses = {name: np.where(side * (guess - given) > 0, guess, given) for name, guess in guesses.items()}
        guesses |= {"left": given, OURS: result.signal.values[:, axis]}
        columns = {name: guess - truth for name, guess in guesses.items()}
        columns |= {"truth": truth, "low": band.low.values[:, axis], "high": band.high.values[:, axis]}
        tables.append(pd.DataFrame(columns)[side != 0])
    return pd.concat(tables)


def figures(recordings: list[pd.DataFrame], tolerance: float = 0.0) -> dict[str, float]:
    """Each method's error over that of leaving the samples, and our interval's coverage and mean width.

    Errors are pooled within each of the `recordings`, and the geometric mean is taken over them. A peer with several
    settings gets the best.
    """
    errors = pd.DataFrame([np.sqrt((table.drop(columns=["truth", "low", "high"]) ** 2).mean()) for table in recordings])
    ratios = np.exp(np.log(errors.div(errors.pop("left"), axis=0)).mean())
    best = ratios.groupby(lambda name: name.partition(":")[0]).min()
    covered = [table.truth.between(table.low - tolerance, table.high + tolerance).mean() for table in recordings]
    width = np.mean([(table.high - table.low).mean() for table in recordings])
    return {OURS: best.pop(OURS), "covers": float(np.mean(covered)), "width": float(width), **best}


def _table(rows: dict[str, dict[str, float]], heading: str) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(heading).reset_index()
    return table.assign(covers=table["covers"].map("{:.1%}".format))


def falls_table(with_peers: bool) -> pd.DataFrame:
    scored = [(person, scored_samples(trial, with_peers)) for person, trial in falls()]
    groups = {
        "all": [table for _, table in scored],
        "four people": [table for person, table in scored if person not in HELD_OUT],
        "two people (held out)": [table for person, table in scored if person in HELD_OUT],
    }
    rows = {f"{name}: {len(group)}": figures([pd.concat(group)], TRUTH_TOLERANCE) for name, group in groups.items()}
    return _table(rows, "falls").rename(columns={"width": "width, g"})


def long_runs_table(with_peers: bool) -> pd.DataFrame:
    rows = {name: figures([scored_samples(trial, with_peers)]) for name, trial in long_runs().items()}
    return _table(rows, "gyroscope").rename(columns={"width": "width, deg/s"})


def two_percent_table(with_peers: bool) -> pd.DataFrame:
    groups = two_percent()
    rows = {}
    for name, trials in groups.items():
        rows[name] = figures([scored_samples(trial, with_peers) for trial in trials])
    if with_peers:
        screened = [scored_samples(trial, outliers=True) for trial in groups["cohort and foot"]]
        rows["cohort and foot, outliers=True"] = figures(screened)
    return _table(rows, "series").drop(columns="width")


def main(with_peers: bool = True) -> None:
    for table in (falls_table, long_runs_table, two_percent_table):
        print(f"### {table.__name__.removesuffix('_table')}\n\n{markdown(table(with_peers))}\n", flush=True)


if __name__ == "__main__":
    main(with_peers="--no-peers" not in sys.argv[1:])

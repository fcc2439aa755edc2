"""Find bouts in labelled and in simulated recordings, with no settings.

`python -m benchmarks.rhythm [bouts cadence look_alikes steps_or_strides]` prints docs/accuracy-bouts.md's tables.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal

import rnsgp_pipe as rp
from benchmarks import signals
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats
from rnsgp_pipe.rhythm import cadence as rhythm

OURS = "rnsgp-pipe"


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


def _smoothed(t: Floats, y: Floats, **settings: Any) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):
        return rp.smooth(xr.DataArray(y, {"time": t}, ("channel", "time")[-y.ndim :]), **settings)


def autocorrelation_bouts(y: Floats, rate: float) -> np.ndarray:
    """Where, over 3 s, the axes (in g, on the first axis) correlate with themselves by 0.3 and move by 0.05 g."""
    motion = y - ndimage.uniform_filter1d(y, round(1.2 * rate), axis=1)

    def mean(products: Floats) -> Floats:
        return ndimage.uniform_filter1d(products.sum(axis=0), round(3 * rate))

    best = np.zeros(y.shape[1])
    for lag in range(round(0.35 * rate), round(1.5 * rate) + 1):
        early, late = np.roll(motion, lag // 2, axis=1), np.roll(motion, lag // 2 - lag, axis=1)
        best = np.maximum(best, mean(early * late) / np.sqrt(mean(early**2) * mean(late**2)))
    return (best > 0.3) & (mean(motion**2) > 0.05**2)


def _in_bouts(y: Floats) -> np.ndarray:
    """Which samples of a recording at 50 Hz lie in one of our bouts."""
    t = np.arange(y.shape[1]) / 50
    table = rp.bouts(_smoothed(t, y))
    in_bout = (table.start.to_numpy() <= t[:, None]) & (t[:, None] <= table.end.to_numpy())
    return in_bout.any(axis=1)


def _without_penalty(y: Floats) -> np.ndarray:
    with mock.patch.object(rhythm, "STRENGTH", 0.0):
        return _in_bouts(y)


def bouts() -> pd.DataFrame:
    recordings = list(_hapt())
    rows = []
    methods: dict[str, Callable[[Floats], np.ndarray]] = {OURS: _in_bouts, "with λ = 0": _without_penalty}
    methods["autocorrelation"] = lambda y: autocorrelation_bouts(y, 50.0)
    kinds = {"walking": (1, 3), "rest": (4, 6), "changes of posture": (7, 12)}
    for name, method in methods.items():
        marks_and_labels = [np.array([method(y), labels]) for y, labels in recordings]
        for people, part in (("all four", marks_and_labels), ("the two not tuned on", marks_and_labels[2:])):
            marked, labels = np.hstack(part)
            shares = {kind: f"{marked[(labels >= a) & (labels <= b)].mean():.1%}" for kind, (a, b) in kinds.items()}
            rows.append({"method": name, "people": people, **shares})
    return pd.DataFrame(rows)


def cadence() -> pd.DataFrame:
    """Simulated steps whose cadence drifts over five minutes."""
    rng = np.random.default_rng(0)
    rows = []
    for rate, first, last in ((100.0, 1.5, 2.2), (100.0, 3.2, 2.4), (12.5, 1.5, 2.2)):
        t = np.arange(round(300 * rate)) / rate
        truth = np.linspace(first, last, len(t))
        phase = 2 * np.pi * np.cumsum(truth) / rate
        y = 1 + 0.3 * np.sin(phase) + 0.12 * np.sin(2 * phase + 1) + 0.06 * np.sin(phase / 2)
        errors = np.abs(_smoothed(t, y + rng.normal(0, 0.03, len(t))).frequency.values / truth - 1)
        scores = {"rhythmic": f"{np.isfinite(errors).mean():.1%}", "largest error": f"{np.nanmax(errors):.1%}"}
        rows.append({"rate": f"{rate:g} Hz", "cadence": f"{first} to {last} Hz", **scores})
    return pd.DataFrame(rows)


def _in_g(y: Floats, rate: float) -> xr.Dataset:
    """The result for three axes on (channel, time)."""
    coordinates = {"channel": ["acc_x", "acc_y", "acc_z"], "time": np.arange(y.shape[1]) / rate}
    with warnings.catch_warnings(action="ignore"):
        return rp.smooth(xr.DataArray(y, coordinates, attrs={"units": "g"}))


def look_alikes() -> pd.DataFrame:
    """Ten simulated minutes each of motion that has no cadence to find."""
    rng = np.random.default_rng(11)
    gravity = np.array([[0.0], [0.0], [1.0]])
    cases = {}
    for hertz, quality, size in ((1.3, 1.7, 0.05), (2.0, 1.7, 0.1), (1.0, 2.0, 0.08)):
        bounce = signal.lfilter(*signal.iirpeak(hertz, quality, 100), rng.normal(size=(3, 60_000)))
        bounce *= size * np.array([[0.4], [0.4], [1.0]]) / bounce.std()
        cases[f"a car that bounces at {hertz:g} Hz by {size:g} g"] = bounce + rng.normal(0, 0.01, bounce.shape), 100
    for rate in (5, 10):
        cases[f"white noise of 0.1 g, sampled at {rate} Hz"] = rng.normal(0, 0.1, (3, 600 * rate)), rate
    for hertz in (10, 11, 13):
        vibration = 0.3 * np.sin(2 * np.pi * hertz * np.arange(60_000) / 100)
        cases[f"a machine that vibrates at {hertz} Hz"] = vibration + rng.normal(0, 0.004, (3, 60_000)), 100
    shares = [f"{rp.bouts(_in_g(gravity + y, rate)).duration.sum() / 600:.1%}" for y, rate in cases.values()]
    return pd.DataFrame({"motion": list(cases), "in bouts": shares})


def steps_or_strides() -> pd.DataFrame:
    """What the table of people says that the cadence counts, for real recordings with ten seconds in bouts."""
    with warnings.catch_warnings(action="ignore"):
        places = {
            "head (cohort)": [rp.smooth(rp.read(path)) for path in signals.cohort_files()],
            "waist (UCI HAPT)": [_in_g(y, 50) for y, _ in _hapt()],
            "foot (x-io)": [_in_g(np.array([axis.f for axis in signals.foot()]), 400)],
        }
        tables = {place: pd.concat(map(rp.summarise, results)) for place, results in places.items()}
    rows = []
    for place, table in tables.items():
        walking = table[table["bout_minutes"] > 1 / 6]
        cadences = f"{walking['cadence_hz'].min():.2f} to {walking['cadence_hz'].max():.2f} Hz"
        said = {word or "not told": int((walking["cadence_counts"] == word).sum()) for word in ("steps", "strides", "")}
        rows.append({"worn on": place, "cadences": cadences, **said})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for table in (bouts, cadence, look_alikes, steps_or_strides):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"### {table.__name__}\n\n{markdown(table())}\n", flush=True)

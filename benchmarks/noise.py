"""Noise that is not white and steady, and motion that looks like noise: tables of docs/accuracy.md.

python -m benchmarks.noise [bands] [motion] [recordings] [quadrotor]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import rnsgp_pipe as rp
from benchmarks import peers, signals
from benchmarks.tables import markdown
from rnsgp_pipe.calibration.gravity import one_g_in
from rnsgp_pipe.models import Floats

SETTINGS: dict[str, dict[str, Any]] = {"default": {}, "restore=False": {"restore": False}}
# A stretch of this many seconds is plain motion if its standard deviation is at least this many g.
STRETCH = 5.0
MOTION = 0.05


def smoothed(t: Floats, y: Floats, unit: str = "", **settings: Any) -> tuple[Floats, Floats, bool]:
    """The signal of one series or of rows of them, its standard deviation, and whether there was a `NoiseWarning`."""
    recording = xr.DataArray(y, {"time": t}, ("channel", "time")[-y.ndim :], attrs={"units": unit} if unit else {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = rp.smooth(recording, **settings)
    warned = any(warning.category is rp.NoiseWarning for warning in caught)
    return result.signal.values, result.signal_std.values, warned


def _low_passed(corner: float) -> Callable[[Floats, Floats], Floats]:
    def add(f: Floats, white: Floats) -> Floats:
        noise = signal.lfilter(*signal.butter(2, 2 * corner), white)
        return f + 0.03 * noise / noise.std()

    return add


NOISES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "0.01 g, then 0.1 g from halfway": lambda f, white: f + white * np.where(np.arange(len(f)) < len(f) / 2, 0.01, 0.1),
    "0.03 g, low-passed at 1/4 of the rate": _low_passed(1 / 4),
    "0.03 g, low-passed at 1/10 of the rate": _low_passed(1 / 10),
    "rounded to 1/16 g": lambda f, _: np.round(16 * f) / 16,
}


def bands() -> pd.DataFrame:
    """The percentage of the truth in the 95% band, over the second half of each of the cohort's series."""
    rng = np.random.default_rng(0)
    cohort = signals.cohort()
    rows = []
    for name, spoil in NOISES.items():
        cases = [(t, f, spoil(f, rng.standard_normal(len(f)))) for _, t, f in cohort]
        rows.append({"noise": name})
        for label, settings in SETTINGS.items():
            covered = []
            for t, f, y in cases:
                estimate, std, _ = smoothed(t, y, "g", **settings)
                covered.append(100 * np.mean((np.abs(estimate - f) <= 1.96 * std)[len(f) // 2 :]))
            summary = f"{np.median(covered):.0f} ({min(covered):.0f}); {sum(percent < 85 for percent in covered)}"
            rows[-1][f"{label}: median (least); series below 85"] = summary
    return pd.DataFrame(rows)


def _kept(t: Floats, y: Floats, estimate: Floats, least: float) -> float:
    """The least share of its spread that any stretch of plain motion keeps."""
    size = max(min(round(STRETCH / np.median(np.diff(t))), len(t)), 2)
    in_whole_stretches = len(t) // size * size
    before = y[..., :in_whole_stretches].reshape(-1, size).std(axis=1)
    after = estimate[..., :in_whole_stretches].reshape(-1, size).std(axis=1)
    is_motion = before > least
    return float(np.min(after[is_motion] / before[is_motion], initial=1.0))


def _axes(path: Any, **options: Any) -> tuple[Floats, Floats]:
    recording = rp.read(path, **options)
    return (recording.time - recording.time[0]).values / np.timedelta64(1, "s"), recording.values.T


def motion() -> pd.DataFrame:
    """The least share of its spread that a stretch keeps, where motion fills the band."""
    full = [_axes(path) for path in signals.cohort_files() if "100.000Hz" in path.name]
    t = np.arange(4000) / 100
    rng = np.random.default_rng(0)
    tones = [np.sin(2 * np.pi * frequency * t + 0.7) + rng.normal(0, 0.01, len(t)) for frequency in range(17, 50, 4)]
    groups = {
        "the cohort at 12.5 Hz, three axes in g": [(t[::8], y[:, ::8], "g") for t, y in full],
        "the same, an axis at a time with no unit": [(t[::8], row[::8], "") for t, y in full for row in y],
        "tones from a sixth of the rate up": [(t, y, "") for y in tones],
    }
    rows = []
    for name, cases in groups.items():
        rows.append({"data": name})
        for label, settings in SETTINGS.items():
            kept = [_kept(t, y, smoothed(t, y, unit, **settings)[0], MOTION) for t, y, unit in cases]
            rows[-1][f"{label}: least kept; cases below 0.9"] = (
                f"{min(kept):.2f}; {sum(k < 0.9 for k in kept)} of {len(kept)}"
            )
    return pd.DataFrame(rows)


def _accelerometers() -> Iterator[tuple[str, Floats, Floats, str, float]]:
    """The name, times, axes, unit and size of 1 g of each real recording that is read with no options."""
    folder = signals.data_folder()
    for path in sorted(folder.glob("studies/uci_hapt/acc_*.txt")):
        yield path.name, *_axes(path, sample_rate=50), "g", 1.0
    for path in [*signals.cohort_files(), *sorted(folder.glob("formats/**/*.*"))]:
        try:
            with warnings.catch_warnings(action="ignore"):
                recording = rp.read(path, channels="acc_*")
        except rp.InputError:
            continue
        unit = str(recording.units.values[0])
        y = recording.values.T
        t = (recording.time - recording.time[0]).values / np.timedelta64(1, "s")
        yield path.name, t, y, unit, one_g_in(unit) or float(np.nanmedian(np.linalg.norm(y, axis=0)))


def recordings() -> pd.DataFrame:
    """The same for the unmodified recordings: the five that keep least."""
    rows = []
    for name, t, y, unit, g in _accelerometers():
        estimate, _, warned = smoothed(t, y, unit)
        rows.append({"file": name, "least kept": _kept(t, y, estimate, MOTION * g), "warned": warned})
    print(f"{len(rows)} recordings")
    return pd.DataFrame(rows).nsmallest(5, "least kept")


def quadrotor() -> pd.DataFrame:
    """Each gyroscope against the mean of the other three, less a constant: the error over that of the raw values."""
    rows = []
    for flight in sorted(signals.data_folder().glob("studies/quadrotor/path_*")):
        sensors = [_axes(path, channels="gyr_*") for path in sorted(flight.glob("IMU_*.csv"))]
        values = np.array([y for _, y in sensors])
        for i, (t, y) in enumerate(sensors):
            estimates = {label: smoothed(t, y, **settings)[0] for label, settings in SETTINGS.items()}
            for nu in (0.5, 1.5):
                fits = (peers.celerite(t, nu, peers.celerite_fit(t, row, nu), row.mean()).predict(row) for row in y)
                estimates[f"stationary GP, ν = {nu}"] = np.array(list(fits))
            truth = np.delete(values, i, axis=0).mean(axis=0)
            raw_error = (y - truth).std(axis=1)
            ratios = {name: (estimate - truth).std(axis=1) / raw_error for name, estimate in estimates.items()}
            rows.append(pd.DataFrame(ratios, index=["x", "y", "z"]))
    logs = np.log(pd.concat(rows))
    by_axis = logs.groupby(level=0).mean()
    overall = logs.mean().to_frame("all").T
    return np.exp(pd.concat([by_axis, overall])).reset_index(names="axis")


def main() -> None:
    for table in (bands, motion, recordings, quadrotor):
        if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"{table.__doc__}\n\n{markdown(table())}\n", flush=True)


if __name__ == "__main__":
    main()

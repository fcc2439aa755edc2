"""What restoration is worth to a study: the error in ENMO, MAD and orientation after damage to real recordings.

python -m benchmarks.downstream [--seconds 120] [--seed 0]

The truth is what the undamaged recording gives. The peer bridges losses by a straight line, which leaves a saturated
sample at its limit. ENMO and MAD are by epochs of 5 s, without gravity calibration. Orientation is vqf's, from
accelerometer and gyroscope.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np
import pandas as pd
import vqf
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.signals import cohort_files, data_folder
from benchmarks.tables import markdown
from rnsgp_pipe.calibration.gravity import STANDARD_GRAVITY
from rnsgp_pipe.models import Floats

CHANNELS = [f"{sensor}_{axis}" for sensor in ("acc", "gyr") for axis in "xyz"]

Damage = Callable[[Floats, float, np.random.Generator], Floats]


def dropouts(seconds: float, values: Floats, rate: float, rng: np.random.Generator) -> Floats:
    """One loss on all channels at a random place in every ten lengths."""
    length = max(1, round(seconds * rate))
    damaged = values.copy()
    for start in range(1, len(values) - 10 * length, 10 * length):
        first = start + rng.integers(9 * length - 1)
        damaged[first : first + length] = np.nan
    return damaged


def saturation(values: Floats, rate: float, rng: np.random.Generator) -> Floats:
    """Each sensor gets the one range, on either side of zero, that 2% of its samples reach on some axis."""
    sizes = np.abs(values).reshape(len(values), -1, 3).max(axis=2)
    limits = np.quantile(sizes, 0.98, axis=0).repeat(3)
    return values.clip(-limits, limits)


DAMAGES: dict[str, Damage] = {
    "none": lambda values, rate, rng: values,
    "dropouts of 50 ms": partial(dropouts, 0.05),
    "dropouts of 200 ms": partial(dropouts, 0.2),
    "dropouts of 500 ms": partial(dropouts, 0.5),
    "saturation": saturation,
}


def recordings() -> Iterator[tuple[str, Floats, float]]:
    """The group, the values in g and deg/s, and the rate. Samples are taken to be evenly spaced, as vqf takes them."""

    def read(path: Any, **options: Any) -> tuple[Floats, float]:
        recording = rp.read(path, **options)
        seconds = (recording.time[-1] - recording.time[0]).values / np.timedelta64(1, "s")
        return recording.values[:, :6], (len(recording) - 1) / seconds

    folder = data_folder()
    for path in cohort_files()[::2]:
        yield "head", *read(path)
    for path in sorted(folder.glob("studies/uci_hapt/acc_*.txt")):
        values, rate = read(path, sample_rate=50)
        # Each session ends with walking.
        yield "waist", values[-7000:], rate
    yield "foot", *read(folder / "formats/xio_gait_tracking/short_walk.csv")
    feet = pd.read_csv(folder / "formats/gaitmap/imu_sample.csv", header=[0, 1], index_col=0)
    for side in ("left_sensor", "right_sensor"):
        yield "foot", feet[side][CHANNELS].to_numpy() / np.repeat([STANDARD_GRAVITY, 1], 3), 204.8
    yield "hand", *read(folder / "formats/xio_fusion/sensor_data.csv")
    with h5py.File(next(folder.glob("studies/broad/*.hdf5"))) as file:
        values = np.hstack([file["imu_acc"][:] / STANDARD_GRAVITY, np.degrees(file["imu_gyr"][:])])
        yield "hand", values, float(file.attrs["sampling_rate"])


def labelled(values: Floats, rate: float) -> xr.DataArray:
    count = values.shape[1]
    units = ("channel", (["g"] * 3 + ["deg/s"] * 3)[:count])
    coords = {"time": np.arange(len(values)) / rate, "channel": CHANNELS[:count], "units": units}
    return xr.DataArray(values, coords, ("time", "channel"))


def figures(values: Floats, rate: float) -> dict[str, Floats]:
    epochs = rp.epochs(labelled(values, rate).to_dataset(name="signal"), 5, gravity_calibration=False)
    epochs = epochs[["enmo", "mad"]].compute()
    by_name = {"ENMO": 1000 * epochs["enmo"].values[0], "MAD": 1000 * epochs["mad"].values[0]}
    if values.shape[1] == 6:
        acc = np.ascontiguousarray(values[:, :3] * STANDARD_GRAVITY)
        gyr = np.ascontiguousarray(np.radians(values[:, 3:]))
        by_name["orientation"] = vqf.VQF(1 / rate).updateBatch(gyr, acc)["quat6D"]
    return by_name


def errors(estimates: dict[str, Floats], truth: dict[str, Floats]) -> dict[str, float]:
    """Root-mean-square errors: in mg over the epochs, and in degrees of rotation over the samples."""
    apart = {name: estimates[name] - truth[name] for name in ("ENMO", "MAD")}
    if "orientation" in truth:
        cosines = np.abs((estimates["orientation"] * truth["orientation"]).sum(axis=1))
        apart["orientation"] = np.degrees(2 * np.arccos(cosines.clip(max=1)))
    return {name: float(np.sqrt(np.mean(difference**2))) for name, difference in apart.items()}


def rows(seconds: float, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    for group, whole, rate in recordings():
        values = whole[: round(seconds * rate)]
        truth = figures(values, rate)
        for name, damage in DAMAGES.items():
            damaged = damage(values, rate, rng)
            line = pd.DataFrame(damaged).interpolate(limit_direction="both").to_numpy()
            ours = rp.smooth(labelled(damaged, rate))["signal"].values
            row: dict[str, Any] = {"damage": name, "sensor on": group, "ENMO": truth["ENMO"].mean()}
            for method, restored in (("line", line), ("ours", ours)):
                for figure, error in errors(figures(restored, rate), truth).items():
                    row[f"{figure}, {method}"] = error
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=120.0, help="of each recording, at most")
    parser.add_argument("--seed", type=int, default=0, help="of the dropouts")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    every = pd.DataFrame(rows(options.seconds, np.random.default_rng(options.seed)))
    columns = [f"{name}, {method}" for name in ("ENMO", "MAD", "orientation") for method in ("line", "ours")]
    table = every.groupby(["damage", "sensor on"], sort=False)[columns].mean().loc[list(DAMAGES)].reset_index()
    table[columns] = table[columns].map(lambda error: "" if np.isnan(error) else f"{error:.2f}")
    print("Root-mean-square error in mg (ENMO, MAD) and degrees (orientation); means over the recordings\n")
    print(markdown(table), end="\n\n")
    for group, own in every[every["damage"] == "none"].groupby("sensor on", sort=False):
        print(f"{group}: {len(own)} recordings, with a mean ENMO of {own['ENMO'].mean():.0f} mg")


if __name__ == "__main__":
    main()

"""Whole real recordings with all the axes of a sensor, and the patterns of loss that are laid on them."""

import warnings
from functools import cache
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd

import rnsgp_pipe as rp
from benchmarks import signals
from rnsgp_pipe.models import Floats

ACCELEROMETER = ["acc_x", "acc_y", "acc_z"]
IMU = [*ACCELEROMETER, "gyr_x", "gyr_y", "gyr_z"]

DROPOUT_SECONDS = {"50 ms": 0.05, "200 ms": 0.2, "500 ms": 0.5, "2 s": 2.0}
# Files that really lost samples, and their sensors' rates in Hz.
REAL_PATTERNS = {
    "DOT, 23% lost": ("dot_arm/RF3_20241209_1045.csv", 60.0),
    "DOT, 45% lost": ("dot_legs/LFemur_20210820_202113_831.csv", 60.0),
    "Shimmer, 4% lost": ("forth/part9dev2.csv", 51.2),
    "Shimmer, 47% lost": ("forth/part4dev3.csv", 51.2),
}
# Later stamps of the Shimmer files are rounded too coarsely to tell which samples were lost.
_SHIMMER_EXACT_MS = 1e6
_SHIMMER_TIME_COLUMN = 10


class WholeRecording(NamedTuple):
    """`y` is on (time, channel) and evenly sampled. The first three channels are an accelerometer's, in g."""

    source: str
    name: str
    rate: float
    channels: list[str]
    y: Floats
    is_held_out: bool = False

    @property
    def t(self) -> Floats:
        return np.arange(len(self.y)) / self.rate


@cache
def whole_recordings() -> list[WholeRecording]:
    """Every third one is held out: no constant of the restorer was chosen with it."""
    with warnings.catch_warnings(action="ignore"):
        recordings = [*_cohort(), *_waist(), *_feet(), _hand(), *_sisfall(), *_shanks()]
    return [recording._replace(is_held_out=number % 3 == 2) for number, recording in enumerate(recordings)]


def _cohort() -> list[WholeRecording]:
    recordings = []
    for path in signals.cohort_files():
        rate = 50.0 if "50.000Hz" in path.name else 100.0
        y = rp.read(path).values[:10_000]
        recordings.append(WholeRecording("cohort", path.name.split("_")[0], rate, ACCELEROMETER, y))
    return recordings


def _waist() -> list[WholeRecording]:
    paths = sorted(signals.data_folder().glob("studies/uci_hapt/acc_*.txt"))
    return [WholeRecording("UCI HAPT", path.stem, 50.0, ACCELEROMETER, np.loadtxt(path)[-10_000:]) for path in paths]


def _feet() -> list[WholeRecording]:
    folder = signals.data_folder() / "formats"
    xio = rp.read(folder / "xio_gait_tracking/short_walk.csv").sel(channel=IMU).values[4000:14_000]
    gaitmap = pd.read_csv(folder / "gaitmap/imu_sample.csv", header=[0, 1], index_col=0)["left_sensor"][IMU]
    return [
        WholeRecording("foot", "x-io", 400.0, IMU, xio),
        WholeRecording("foot", "gaitmap", 204.8, IMU, gaitmap.to_numpy() / np.repeat([9.81, 1.0], 3)),
    ]


def _hand() -> WholeRecording:
    with h5py.File(next(signals.data_folder().glob("studies/broad/*.hdf5"))) as file:
        acceleration, turning = (file[name][10_000:30_000].astype(np.float64) for name in ("imu_acc", "imu_gyr"))
    return WholeRecording("BROAD", "09", 2000 / 7, IMU, np.hstack([acceleration / 9.81, np.degrees(turning)]))


def _sisfall() -> list[WholeRecording]:
    recordings = []
    for path in sorted(signals.data_folder().glob("damaged/sisfall_whole/*.txt")):
        counts = np.loadtxt(path, delimiter=",", usecols=range(6))[:10_000]
        recordings.append(WholeRecording("SisFall", path.stem, 200.0, IMU, counts / np.repeat([256, 16.384], 3)))
    return recordings


def _shanks() -> list[WholeRecording]:
    return [leg._replace(channels=IMU, y=leg.y[:, : len(IMU)]) for leg in legs()]


@cache
def legs() -> list[WholeRecording]:
    """Two walks, with the sensors of the right shank, foot and thigh in that order."""
    recordings = []
    places = {"shank": 2, "foot": 1, "thigh": 3}
    for path in sorted(signals.data_folder().glob("damaged/walking/*.xlsx")):
        table = pd.read_excel(path, engine="calamine").rename(columns=str.strip)
        columns = [f"{kind}_read_{axis}_{n}" for n in places.values() for kind in ("Acc", "Gyro") for axis in "xyz"]
        y = table[columns].dropna().to_numpy(np.float64) * np.tile(np.repeat([1e-4, 1e-2], 3), len(places))
        channels = [f"{place}_{name}" for place in places for name in IMU]
        recordings.append(WholeRecording("walking", path.stem, 100.0, channels, y))
    return recordings


@cache
def _real_pattern(name: str) -> np.ndarray:
    """Which of a sensor's samples its file lacks."""
    file, rate = REAL_PATTERNS[name]
    path = signals.data_folder() / "damaged" / file
    if name.startswith("DOT"):
        with warnings.catch_warnings(action="ignore"):
            seconds = np.diff(rp.read(path).time.values) / np.timedelta64(1, "s")
    else:
        milliseconds = np.loadtxt(path, delimiter=",", usecols=_SHIMMER_TIME_COLUMN)
        seconds = np.diff(milliseconds[milliseconds < _SHIMMER_EXACT_MS]) / 1000
    kept = np.cumsum(np.maximum(np.rint(seconds * rate), 1).astype(np.int64))
    lost = np.ones(kept[-1], bool)
    lost[0] = lost[kept[:-1]] = False
    return lost


def loss_pattern(name: str, recording: WholeRecording, seed: int, share: float = 0.1) -> np.ndarray:
    """Which rows are lost: a real file's pattern from a random place on, or dropouts that take this `share`."""
    rng, rows = np.random.default_rng(seed), len(recording.y)
    if name in REAL_PATTERNS:
        pattern = _real_pattern(name)
        lost = pattern[(rng.integers(len(pattern)) + np.arange(rows)) % len(pattern)]
        lost[[0, -1]] = False
        return lost
    length = max(round(DROPOUT_SECONDS[name] * recording.rate), 1)
    period, lost = round(length / share), np.zeros(rows, bool)
    for first in range(0, rows - period + 1, period):
        start = first + rng.integers(1, period - length)
        lost[start : start + length] = True
    return lost

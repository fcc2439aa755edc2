"""The signals that the accuracy and speed benchmarks use."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rnsgp_pipe as rp
from rnsgp_pipe.models import Floats

PAPER_NOISE_VARIANCE = 0.002


class Signal(NamedTuple):
    name: str
    t: Floats
    f: Floats


def paper_model() -> rp.StateSpaceNSGP:
    """The R-SS-NSGP of the paper's section 5.1."""
    return rp.StateSpaceNSGP(
        nu=0.5,
        noise_variance=PAPER_NOISE_VARIANCE,
        objective="joint",
        length_scale=rp.Process(baseline=2.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(8.0)),
        magnitude=rp.Process(baseline=-1.0, length_scale=0.01, magnitude=3.0, penalty=rp.L1(8.0)),
    )


def data_folder() -> Path:
    if not os.environ.get("RNSGP_DATA"):
        raise SystemExit("set RNSGP_DATA to the folder of real recordings (see docs/development.md)")
    return Path(os.environ["RNSGP_DATA"])


def channel(path: Path, name: str, samples: slice = slice(None)) -> Signal:
    recording = rp.read(path).sel(channel=name)[samples]
    t = (recording.time - recording.time[0]).values / np.timedelta64(1, "s")
    return Signal(f"{path.name.split('_')[0]} {name}", t, recording.values)


def cohort_files() -> list[Path]:
    return sorted(data_folder().glob("cohort/*/*Accelerometer*.csv"))


def cohort() -> list[Signal]:
    """File i gives axis i mod 3, first 10,000 samples."""
    return [channel(path, f"acc_{'xyz'[i % 3]}", slice(10_000)) for i, path in enumerate(cohort_files())]


def foot() -> list[Signal]:
    return [channel(data_folder() / "formats/xio_gait_tracking/short_walk.csv", f"acc_{axis}") for axis in "xyz"]


def waist() -> list[Signal]:
    """The three axes of each UCI HAPT recording, samples 3,000 to 13,000: rest, changes of posture and walking."""
    files = sorted(data_folder().glob("studies/uci_hapt/acc_*.txt"))
    return [
        Signal(f"{path.stem} {axis}", np.arange(10_000) / 50, f[3000:13_000])
        for path in files
        for axis, f in zip("xyz", np.loadtxt(path).T, strict=True)
    ]


def rectangular() -> Signal:
    t = np.arange(1, 101) / 100
    return Signal("rectangular", t, np.select([t < 1 / 3, t < 2 / 3], [0.0, 1.0], 0.5))


def steps(samples: int, rng: np.random.Generator) -> Signal:
    """A new level between 0 and 1 every 200 samples, at 100 Hz."""
    return Signal("steps", np.arange(samples) / 100, np.repeat(rng.random(samples // 200 + 1), 200)[:samples])


def donoho_johnstone() -> list[Signal]:
    """Their four test functions at 2,048 points, scaled to a standard deviation of 7 for noise of 1."""
    t = np.arange(1, 2049) / 2048
    offsets = t[:, None] - np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
    widths = np.array([0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005])
    functions = {
        "blocks": (offsets >= 0) @ np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]),
        "bumps": (1 + np.abs(offsets / widths)) ** -4 @ np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2]),
        "heavisine": 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
        "doppler": np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
    }
    return [Signal(name, t, 7 * f / f.std()) for name, f in functions.items()]

"""How many saturated samples are found with no option, and how many others are taken for saturated.

`python -m benchmarks.rails` prints the tables on saturated samples in docs/accuracy-detection.md.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import signals
from benchmarks.tables import markdown
from rnsgp_pipe.models import Floats

# SisFall's three chips: a ±16 g accelerometer, a gyroscope and a ±8 g accelerometer.
FALL_NAMES = [f"{chip}_{axis}" for chip in ("wide_acc", "gyr", "acc") for axis in "xyz"]
FALL_UNITS = np.repeat(["g", "deg/s", "g"], 3).tolist()
COUNTS_IN_A_UNIT = np.repeat([256, 32768 / 2000, 1024], 3)
LAST_COUNTS = np.repeat([4095, 32767, 8191], 3)
WHOLE = ("cohort/*/*.csv", "studies/quadrotor/*/*.csv", "formats/xio_*/*.csv", "damaged/dot_*/*.csv")


def fall_counts(path: Path) -> Floats:
    return np.loadtxt(path.read_text("utf-8").replace(";", "").splitlines(), delimiter=",")


def flags(y: Floats, names: list[str], units: list[str]) -> np.ndarray:
    """What `rp.smooth` marks as `clipped`, on (time, channel). The rate has no bearing on that."""
    coords = {"channel": names, "units": ("channel", units)}
    return rp.smooth(xr.DataArray(y, coords, ("time", "channel")), sample_rate=100).clipped.values


def falls() -> pd.DataFrame:
    recordings = [fall_counts(path) for path in sorted(signals.data_folder().glob("damaged/sisfall/*.txt"))]
    is_rail = np.vstack([(counts == LAST_COUNTS) | (counts == -LAST_COUNTS - 1) for counts in recordings])
    unnamed = [f"column_{number}" for number in range(9)]
    spellings = {
        "counts, without names": lambda counts: flags(counts, unnamed, [""] * 9),
        "g and deg/s, to three places": lambda counts: flags(
            (counts / COUNTS_IN_A_UNIT).round(3), FALL_NAMES, FALL_UNITS
        ),
    }
    rows = []
    for name, flags_of in spellings.items():
        clipped = np.vstack([flags_of(counts) for counts in recordings])
        counted = {"at a rail": is_rail.sum(), "of those flagged": (clipped & is_rail).sum()}
        rows.append({"the falls, in": name, **counted, "others flagged": (clipped & ~is_rail).sum()})
    return pd.DataFrame(rows)


def _flags_of(recording: xr.DataArray) -> np.ndarray:
    return rp.smooth(recording).clipped.values


def _flags_by_group() -> Iterator[tuple[str, list[np.ndarray]]]:
    folder = signals.data_folder()
    whole = [_flags_of(rp.read(path)) for pattern in WHOLE for path in sorted(folder.glob(pattern))]
    whole += [flags(np.loadtxt(path), list("xyz"), ["g"] * 3) for path in folder.glob("studies/uci_hapt/acc_*.txt")]
    for path in folder.glob("damaged/sisfall_whole/*.txt"):
        whole.append(flags(fall_counts(path) / COUNTS_IN_A_UNIT, FALL_NAMES, FALL_UNITS))
    yield "without known saturation", whole
    yield "badminton", [_flags_of(rp.read(path)) for path in folder.glob("damaged/badminton/*.csv")]
    yield "a watch in falls", [_flags_of(rp.read(path)) for path in folder.glob("damaged/weda/*.csv")]
    yield "HuGaDB", [_flags_of(rp.read(path, sample_rate=58.8)) for path in folder.glob("damaged/hugadb/*.txt")]


def others() -> pd.DataFrame:
    rows = []
    for name, clipped in _flags_by_group():
        samples = sum(one.size for one in clipped)
        rows.append(
            {"recordings": name, "files": len(clipped), "samples": samples, "flagged": sum(map(np.sum, clipped))}
        )
    return pd.DataFrame(rows)


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        for table in (falls, others):
            print(f"### {table.__name__}\n\n{markdown(table())}\n", flush=True)


if __name__ == "__main__":
    main()

"""ENMO, MAD and non-wear beside wristpy's, on the same samples.

python -m benchmarks.agreement [--python PATH] [--days 7]

`--python` names an interpreter that has wristpy, if this one does not. Both get the restored signal, without gravity
calibration. For non-wear, wristpy gets the measured samples, as it would in a study.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.signals import data_folder
from benchmarks.tables import markdown

FILES = (
    "ggirread/ax3_testfile.cwa",
    "ggirread/ax6_testfile.cwa",
    "ggir/actigraph_testfile.gt3x",
    "pygt3x/ISM_Enabled.gt3x",
    "ggirread/GENEActiv_testfile.bin",
    "geneactiv_csv/right_wrist.csv",
)
PEER = """
import sys, numpy as np, polars as pl
from wristpy.core.models import Measurement
from wristpy.processing import metrics
given = np.load(sys.argv[1])
measurement = Measurement(measurements=given["values"], time=pl.Series("time", given["time"]))
metric = getattr(metrics, sys.argv[2])(measurement)
np.savez(sys.argv[1], values=metric.measurements.ravel(), time=metric.time.to_numpy())
"""
RATE = 10


def wristpy(python: str, function: str, values: xr.DataArray) -> pd.Series:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "exchange.npz")
        np.savez(file, values=values.values, time=values["time"].values)
        if subprocess.run([python, "-c", PEER, file, function]).returncode:
            raise SystemExit("this needs wristpy: install it, or name a Python that has it with --python")
        with np.load(file) as answer:
            return pd.Series(answer["values"], answer["time"].astype("M8[ns]"))


def ours(result: xr.Dataset, name: str, length: str) -> pd.Series:
    epochs = rp.epochs(result, length, align="clock", gravity_calibration=False)
    figure = epochs[name].isel(recording=0).compute()
    return pd.Series(figure.values, figure["local_time"].values)


def intensity_rows(python: str) -> pd.DataFrame:
    rows = []
    for name in FILES:
        # A sample that is missing is bridged by us and unknown to wristpy, so neither gets it.
        result = rp.smooth(rp.read(data_folder() / "formats" / name).isel(channel=slice(3)).dropna("time"))
        row: dict[str, object] = {"file": Path(name).name}
        for figure, function in (("enmo", "euclidean_norm_minus_one"), ("mad", "mean_amplitude_deviation")):
            theirs = wristpy(python, function, result["signal"])
            own = ours(result, figure, "5s").dropna()
            row |= {"epochs": len(theirs), figure.upper(): f"{1000 * (own - theirs).abs().max(skipna=False):.1e}"}
        rows.append(row)
    return pd.DataFrame(rows)


def week(days: int, rng: np.random.Generator, twitches: bool) -> tuple[xr.DataArray, pd.Series]:
    """Days of activity and nights of sleep with turns, in each of which the sensor is taken off once; and when.

    With `twitches`, the sleeper turns only every few hours, and jerks by 0.3 g for half a second three times an hour.
    """
    minutes = np.arange(days * 1440)
    is_off = np.zeros(len(minutes), bool)
    is_night = minutes % 1440 < 420
    for day in range(days):
        first = day * 1440 + rng.integers(1000)
        is_off[first : first + rng.integers(80, 400)] = True
    turns_per_minute = np.where(is_night, 0.005 if twitches else 0.05, 0.5)
    turns = (rng.random(len(minutes)) < turns_per_minute) & ~is_off | np.diff(is_off, prepend=False)
    postures = rng.normal(size=(len(minutes) + 1, 3))[np.cumsum(turns)]
    postures /= np.linalg.norm(postures, axis=1, keepdims=True)
    vigour = np.where(is_off | is_night, 0.0, rng.choice([0.02, 0.05, 0.3], len(minutes))).repeat(60 * RATE)
    seconds = np.arange(len(vigour)) / RATE
    values = postures.repeat(60 * RATE, axis=0) + rng.normal(0, 0.004, (len(vigour), 3))
    values += vigour[:, None] * np.sin(2 * np.pi * 1.7 * seconds[:, None] + [0, 1, 2])
    if twitches:
        for minute in minutes[is_night & ~is_off & (minutes % 20 == 10)]:
            values[minute * 60 * RATE :][: RATE // 2] += 0.3
    time = pd.date_range("2025-01-06", periods=len(values), freq=f"{1000 // RATE}ms", unit="ns")
    recording = xr.DataArray(values, {"time": time, "channel": ["x", "y", "z"]}, attrs={"units": "g"})
    return recording, pd.Series(is_off, time[:: 60 * RATE])


def nonwear_rows(python: str, days: int) -> pd.DataFrame:
    rows = []
    for sleep, twitches in (("with turns", False), ("with twitches", True)):
        recording, is_off = week(days, np.random.default_rng(0), twitches)
        own = ~ours(rp.smooth(recording), "worn", "15min")
        theirs = wristpy(python, "detect_nonwear", recording) > 0
        row = {"sleep": sleep, "quarters that differ": f"{(own != theirs).sum()} of {len(own)}"}
        for who, quarters in (("ours", own), ("wristpy", theirs)):
            marked = quarters.reindex(is_off.index, method="ffill")
            row[f"non-wear found, {who}"] = f"{marked[is_off].mean():.1%}"
            row[f"wear taken for non-wear, {who}"] = f"{marked[~is_off].mean():.1%}"
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has wristpy")
    parser.add_argument("--days", type=int, default=7, help="of the simulation for non-wear")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("The largest difference from wristpy in any epoch of 5 s, in mg\n")
    print(markdown(intensity_rows(options.python)))

    print("\nNon-wear. We also test the range, as GGIR does; wristpy tests only the standard deviation\n")
    print(markdown(nonwear_rows(options.python, options.days)))


if __name__ == "__main__":
    main()

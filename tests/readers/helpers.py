"""Small recordings whose right values are known, and reading them without the noise of warnings."""

import json
import warnings

import numpy as np

import rnsgp_pipe as rp
from rnsgp_pipe.readers.notes import ReadWarning

ROWS = 400
VALUES = np.random.default_rng(0).normal(size=(4000, 12)).round(4)
START = np.datetime64("2024-03-15T10:00:00", "ns")
EPOCH = 1_710_496_800
ACC, GYR, MAG = ([f"{sensor}_{axis}" for axis in "xyz"] for sensor in ("acc", "gyr", "mag"))


def read(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadWarning)
        return rp.read(source, **options)


def repairs(recording):
    return json.loads(recording.attrs["repairs"])


def cells(row, count=3, delimiter=",", first=0):
    return delimiter.join(f"{value:.4f}" for value in VALUES[row, first : first + count])


def stamp(row, pattern="%Y-%m-%d %H:%M:%S.%f", rate=100, start=START):
    """The time of a row, with %f for milliseconds."""
    moment = (np.datetime64(start, "us") + np.timedelta64(round(row * 1e6 / rate), "us")).item()
    return moment.strftime(pattern.replace("%f", f"{moment.microsecond // 1000:03}"))


def table(header, row, rows=ROWS):
    return "".join(f"{line}\n" for line in ([header] if header else []) + [row(n) for n in range(rows)])


def seconds(recording):
    """The times, counted from the first."""
    return (recording.time.values - recording.time.values[0]) / np.timedelta64(1, "s")


def assert_whole(recording, rate=100, rows=ROWS, columns=(0, 1, 2)):
    """Every row of VALUES came back in its place, and evenly spaced."""
    np.testing.assert_array_equal(recording.values, VALUES[:rows, list(columns)])
    np.testing.assert_allclose(seconds(recording), np.arange(rows) / rate, rtol=0, atol=2e-6)

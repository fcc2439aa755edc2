"""An accelerometer's gain and offset, from the rule that it reads 1 g whenever it is still.

After van Hees and others, "Autocalibration of accelerometer data for free-living physical activity assessment using
local gravity and temperature" (J Appl Physiol, 2014). Here measured = gain × true + offset on each axis.

A recording is surveyed a block at a time. Still seconds are pooled by posture, so a survey's size does not grow with
the recording, and the calibration does not depend on where the blocks were cut.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.units import STANDARD_GRAVITY as STANDARD_GRAVITY
from rnsgp_pipe.damage.units import one_g_in as one_g_in
from rnsgp_pipe.models import Floats

# The standard deviation below which an axis is still, and how far each axis must point both up and down, in g.
STILL = 0.013
SPHERE = 0.3
# What 1 g may read where the file states no unit.
USUAL_SCALES = (1.0, STANDARD_GRAVITY)

Rows = Sequence[Floats] | Floats

_SECOND = 10**9
_FEWEST_SAMPLES = 5
_POSTURE_WIDTH = 0.05
# A posture that was held for this many seconds has its full weight, so that one night does not outvote the rest.
_FULL_WEIGHT = 10
_LARGEST_FAULT = 0.25
_LARGEST_ERROR = 0.01
_LARGEST_AMPLIFICATION = 6.0

_AXIS = re.compile(r"(.*)(?:(?<![a-z])|(?<=acc)|(?<=accel)|(?<=^a))([xyz])(?=$|[^a-z]|acc)(.*)")
# An angle may be named after the accelerometer that it was worked out from.
_OTHER_SENSOR = re.compile(r"gyr|(?<![a-z])(mag|angle|angular)|compass")
_WITHOUT_GRAVITY = re.compile(r"(?<![a-z])(lin|free|user|grav)")


class Accelerometer(NamedTuple):
    """Three channels by number, and what 1 g reads on them: None if their unit is unknown or not stated."""

    name: str
    axes: tuple[int, ...]
    unit: str
    one_g: float | None


class GravityFit(NamedTuple):
    """`offset` is in the channels' unit. The errors are the root-mean-square distance from 1 g when still, in g.

    `error_before` is NaN without still periods, and `error_after` whenever the calibration is declined.
    """

    gain: Floats
    offset: Floats
    error_before: float = np.nan
    error_after: float = np.nan

    @classmethod
    def declined(cls, error_before: float = np.nan) -> "GravityFit":
        return cls(np.ones(3), np.zeros(3), error_before)

    @property
    def is_applied(self) -> bool:
        return not np.isnan(self.error_after)

    @property
    def verdict(self) -> str:
        if np.isnan(self.error_before):
            return "declined: no still periods"
        return "applied" if self.is_applied else "declined: the still periods do not cover the sphere"


def accelerometers(channels: Sequence[str], units: Sequence[str]) -> list[Accelerometer]:
    """The triples of channels that are, or may be, accelerometers; the likeliest first.

    A triple has one unit, and names that differ only in x, y and z, or else is all the rest that has this unit.
    """
    groups: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for number, (channel, unit) in enumerate(zip(channels, units, strict=True)):
        name = re.sub(r"(?<=[a-z])(?=[XYZ])", "_", channel).lower()
        if not _OTHER_SENSOR.search(name):
            match = _AXIS.fullmatch(name)
            stem, axis = (f"{match[1].rstrip('_ .')}{match[3]}".strip("_ ."), match[2]) if match else ("", "")
            groups.setdefault((stem, "" if unit == "1" else unit), []).append((axis, number))
    found = [
        Accelerometer(stem or "acc", tuple(number for _, number in sorted(members)), unit, one_g_in(unit))
        for (stem, unit), members in groups.items()
        if len(members) == 3 and (one_g_in(unit) or "acc" in stem or (not unit and stem in ("", "a")))
    ]
    return sorted(found, key=lambda each: (bool(_WITHOUT_GRAVITY.search(each.name)), each.one_g is None))


def survey(
    time: np.ndarray,
    signal: Rows,
    observed: Rows | None,
    channels: Sequence[str],
    units: Sequence[str],
) -> dict[str, Floats]:
    """The still periods in one block of a recording, as a few small arrays.

    `time` is in nanoseconds. `signal` and `observed` hold an array for each channel; `observed` is None on an even
    grid. Only measured samples count, since a long gap looks still.
    """
    arrays = {}
    for number, sensor in enumerate(accelerometers(channels, units)):
        rows = np.stack([signal[axis] for axis in sensor.axes])
        used = np.isfinite(rows).all(axis=0)
        for axis in () if observed is None else sensor.axes:
            used &= np.isfinite(observed[axis])  # type: ignore[index]
        seconds = moments(time, rows, _SECOND) if used.all() else moments(time[used], rows[:, used], _SECOND)
        # The outer seconds may go on in other blocks, so they are judged later.
        arrays[f"ends.{number}"] = seconds[[0, -1]] if len(seconds) > 1 else seconds
        arrays[f"postures.{number}"] = _postures(seconds[1:-1], sensor)
    return arrays


def calibrate(
    surveys: Iterable[Mapping[str, Floats]], channels: Sequence[str], units: Sequence[str]
) -> dict[str, Floats]:
    """The variables that a result holds for each channel, from the surveys of all its blocks.

    Channels that are not calibrated have gain 1 and offset 0.
    """
    sensors, count = accelerometers(channels, units), len(channels)
    ends, postures = [np.empty((0, 8))] * len(sensors), [np.empty((0, 10))] * len(sensors)
    for each in surveys:
        for number in range(len(sensors)):
            ends[number] = np.vstack([ends[number], each[f"ends.{number}"]])
            postures[number] = pooled(np.vstack([postures[number], each[f"postures.{number}"]]), 4)
    table = np.array([np.ones(count), np.zeros(count), np.full(count, np.nan), np.full(count, np.nan)])
    for sensor, own_ends, own in zip(sensors, ends, postures, strict=True):
        fit = _fit(pooled(np.vstack([own, _postures(pooled(own_ends, 1), sensor)]), 4))
        for row, values in zip(table, fit, strict=True):
            row[list(sensor.axes)] = values
    return {f"gravity_{name}": row for name, row in zip(GravityFit._fields, table, strict=True)}


def moments(time: np.ndarray, rows: Floats, length: int) -> Floats:
    """For each stretch of `length` ns on the clock that has samples: its number, their count, sums and sums of squares.

    `rows` is on (axis, time).
    """
    if not len(time):
        return np.empty((0, 2 + 2 * len(rows)))
    first, last = time[0] // length, time[-1] // length
    numbers = np.arange(first, last + 1) if last - first < len(time) else np.unique(time // length)
    edges = np.unique(np.searchsorted(time, numbers * length))
    sums = [np.add.reduceat(values, edges, axis=1).T for values in (rows, rows * rows)]
    return np.column_stack([time[edges] // length, np.diff(edges, append=len(time)), *sums])


def pooled(table: Floats, keys: int) -> Floats:
    """Rows that agree in their first `keys` columns, added up."""
    if not len(table):
        return table
    table = table[np.lexsort(table[:, :keys].T[::-1])]
    edges = np.r_[0, np.flatnonzero((table[1:, :keys] != table[:-1, :keys]).any(axis=1)) + 1]
    return np.hstack([table[edges, :keys], np.add.reduceat(table[:, keys:], edges)])


def spread(table: Floats) -> Floats:
    """The sample standard deviation of each axis, from rows of `moments`."""
    count, sums, squares = table[:, 1:2], table[:, 2:5], table[:, 5:8]
    return np.sqrt(np.maximum(squares - sums**2 / count, 0) / np.maximum(count - 1, 1))


def _postures(seconds: Floats, sensor: Accelerometer) -> Floats:
    """Still seconds, pooled by posture.

    The columns: what 1 g reads and the posture's three numbers; then the count of seconds, and the sums of their mean
    acceleration in g (three), of its norm less 1 g, and of that squared.
    """
    seconds = seconds[seconds[:, 1] >= _FEWEST_SAMPLES]
    tables = [np.empty((0, 10))]
    for one_g in [sensor.one_g] if sensor.one_g else [] if sensor.unit else USUAL_SCALES:
        mean = seconds[:, 2:5] / seconds[:, 1:2] / one_g
        excess, ones = np.linalg.norm(mean, axis=1) - 1, np.ones(len(mean))
        table = np.column_stack([one_g * ones, np.rint(mean / _POSTURE_WIDTH), ones, mean, excess, excess**2])
        tables.append(table[(np.abs(excess) < _LARGEST_FAULT) & (spread(seconds) < STILL * one_g).all(axis=1)])
    return pooled(np.vstack(tables), 4)


def _fit(postures: Floats) -> GravityFit:
    if not len(postures):
        return GravityFit.declined()
    one_g = max(np.unique(postures[:, 0]), key=lambda size: postures[postures[:, 0] == size, 4].sum())
    postures = postures[postures[:, 0] == one_g]
    means, weights = postures[:, 5:] / postures[:, 4:5], np.minimum(postures[:, 4], _FULL_WEIGHT)
    points, scatter = means[:, :3], np.maximum(means[:, 4] - means[:, 3] ** 2, 0)

    def distances(points: Floats) -> Floats:
        return np.sqrt((np.linalg.norm(points, axis=1) - 1) ** 2 + scatter)

    before = float(np.sqrt(np.average(distances(points) ** 2, weights=weights)))
    if (points.min(axis=0) > -SPHERE).any() or (points.max(axis=0) < SPHERE).any():
        return GravityFit.declined(before)
    gain, offset, amplification = _onto_sphere(points, weights)
    left = distances((points - offset) / gain)
    is_plausible = np.abs(np.r_[gain - 1, offset]).max() < _LARGEST_FAULT
    if not is_plausible or amplification > _LARGEST_AMPLIFICATION or np.average(left, weights=weights) > _LARGEST_ERROR:
        return GravityFit.declined(before)
    return GravityFit(gain, offset * one_g, before, float(np.sqrt(np.average(left**2, weights=weights))))


def _onto_sphere(points: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """Gain and offset by Gauss-Newton steps, and the most that an error in the points is amplified in them.

    Two opposite postures can pass the test of the sphere, yet leave four of the six coefficients free.
    """
    gain, offset, trust = np.ones(3), np.zeros(3), weights
    for iteration in range(40):
        true = (points - offset) / gain
        norm = np.linalg.norm(true, axis=1, keepdims=True)
        residual = norm[:, 0] - 1
        if iteration >= 15:
            # Cauchy weights: a lift or a bend in the road is still too, but not at 1 g.
            trust = weights / (1 + (residual / max(4 * np.median(np.abs(residual)), 0.002)) ** 2)
        slopes = np.hstack([true * true, true]) / norm / np.tile(gain, 2)
        information = slopes.T @ (trust[:, None] * slopes) / _FULL_WEIGHT
        if not (least := np.linalg.eigvalsh(information)[0]) > 1e-9:
            return gain, offset, np.inf
        step = np.linalg.solve(information, slopes.T @ (trust * residual) / _FULL_WEIGHT)
        step *= min(1.0, 0.02 / (np.abs(step).max() + 1e-300))
        gain, offset = gain + step[:3], offset + step[3:]
    return gain, offset, float(least**-0.5)

"""An accelerometer's gain and offset, from the rule that it reads 1 g whenever it is still.

After van Hees and others, "Autocalibration of accelerometer data for free-living physical activity assessment using
local gravity and temperature" (J Appl Physiol, 2014). Here measured = gain × true + offset on each axis.

A recording is surveyed a block at a time. Still seconds are pooled by posture, so a survey's size does not grow with
the recording, and the calibration does not depend on where the blocks were cut.

A block is the part of a long recording that is processed at once. A posture is a direction of gravity in the sensor's
axes. Still readings should lie on the sphere of radius 1 g.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.units import STANDARD_GRAVITY as STANDARD_GRAVITY
from rnsgp_pipe.damage.units import one_g_in as one_g_in
from rnsgp_pipe.models import Floats

# An axis is still if its standard deviation is below this many g.
STILL = 0.013
# To cover the sphere, the still readings of each axis must reach this many g both upward and downward.
SPHERE = 0.3
# What 1 g may read where the file states no unit.
USUAL_SCALES = (1.0, STANDARD_GRAVITY)

Rows = Sequence[Floats] | Floats

# One second in nanoseconds. Stillness is judged a second at a time.
_SECOND = 10**9
# A second with fewer samples than this is not judged.
_FEWEST_SAMPLES = 5
# Still seconds are one posture if their means round to the same multiples of this, in g.
_POSTURE_WIDTH = 0.05
# A posture that was held for this many seconds has its full weight, so that one night does not outvote the rest.
_FULL_WEIGHT = 10
# The largest plausible error in a gain, or in an offset in g. A second whose mean is further than this from 1 g does
# not count as still.
_LARGEST_FAULT = 0.25
# A fit is declined if it leaves the postures further than this many g from the sphere on average.
_LARGEST_ERROR = 0.01
# A fit is declined if an error in the postures would be amplified by more than this factor in a gain or an offset.
_LARGEST_AMPLIFICATION = 6.0

# The number of Gauss-Newton steps.
_ITERATIONS = 40
# The number of steps before the robust weights set in.
_PLAIN_ITERATIONS = 15
# The most by which one step may move a gain, or an offset in g.
_LARGEST_STEP = 0.02
# The scale of the robust weights, in median residuals. A posture with that residual has half its weight.
_CAUCHY_MEDIANS = 4
# The lower limit of that scale, in g.
_LEAST_CAUCHY_SCALE = 0.002
# The gains and offsets are undetermined unless every eigenvalue of the information matrix exceeds this.
_LEAST_INFORMATION = 1e-9

# The columns of `moments` for three axes. The first, the number of the second, is the key by which rows are pooled.
_SAMPLES, _SUMS, _SQUARES = 1, slice(2, 5), slice(5, 8)
_MOMENT_COLUMNS = 8
# The columns of `_postures`. The first four are the key.
_ONE_G, _SECONDS, _TOTALS = 0, 4, slice(5, 10)
_POSTURE_KEYS, _POSTURE_COLUMNS = 4, 10

# A lower-case name in three parts: what comes before the axis, the axis, and what follows. The axis is a letter that
# stands alone, or is joined to "acc", "accel" or a leading "a".
_AXIS = re.compile(r"(.*)(?:(?<![a-z])|(?<=acc)|(?<=accel)|(?<=^a))([xyz])(?=$|[^a-z]|acc)(.*)")
# An angle may be named after the accelerometer that it was worked out from.
_OTHER_SENSOR = re.compile(r"gyr|(?<![a-z])(mag|angle|angular)|compass")
# Linear or free acceleration, and a gravity vector, were computed from an accelerometer and are not its own reading.
_IS_DERIVED = re.compile(r"(?<![a-z])(lin|free|user|grav)")


class Accelerometer(NamedTuple):
    """Three channels by number, and what 1 g reads on them: None if their unit is unknown or not stated."""

    name: str
    axes: tuple[int, ...]
    unit: str
    one_g: float | None


class GravityFit(NamedTuple):
    """An accelerometer's `gain` and `offset` on each axis, and its error before and after they are taken out.

    `offset` is in the channels' unit. The errors are the root-mean-square distance from 1 g when still, in g.
    `error_before` is NaN without still periods, and `error_after` whenever the calibration is declined.
    """

    gain: Floats
    offset: Floats
    error_before: float = np.nan
    error_after: float = np.nan

    @classmethod
    def declined(cls, error_before: float = np.nan) -> "GravityFit":
        """The fit that changes nothing."""
        return cls(np.ones(3), np.zeros(3), error_before)

    @property
    def is_applied(self) -> bool:
        return not np.isnan(self.error_after)

    @property
    def verdict(self) -> str:
        """Whether the fit was applied, or why not, in words for the user."""
        if np.isnan(self.error_before):
            return "declined: no still periods"
        return "applied" if self.is_applied else "declined: the still periods do not cover the sphere"


def accelerometers(channels: Sequence[str], units: Sequence[str]) -> list[Accelerometer]:
    """Find the triples of channels that are, or may be, accelerometers, and return the likeliest first.

    A triple has one unit, and names that differ only in x, y and z, or else is all the rest that has this unit.
    """
    groups: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for number, (channel, unit) in enumerate(zip(channels, units, strict=True)):
        # "accX" becomes "acc_x".
        name = re.sub(r"(?<=[a-z])(?=[XYZ])", "_", channel).lower()
        if not _OTHER_SENSOR.search(name):
            stem, axis = _stem_and_axis(name)
            # The unit "1" means that none was stated.
            stated_unit = "" if unit == "1" else unit
            groups.setdefault((stem, stated_unit), []).append((axis, number))

    sensors = []
    for (stem, unit), members in groups.items():
        one_g = one_g_in(unit)
        is_anonymous = not unit and stem in ("", "a")
        if len(members) == 3 and (one_g or "acc" in stem or is_anonymous):
            axes = tuple(number for _, number in sorted(members))
            sensors.append(Accelerometer(stem or "acc", axes, unit, one_g))
    return sorted(sensors, key=lambda sensor: (bool(_IS_DERIVED.search(sensor.name)), sensor.one_g is None))


def _stem_and_axis(name: str) -> tuple[str, str]:
    """Split "hip_acc_x" into "hip_acc" and "x". Both are empty if the name shows no axis."""
    match = _AXIS.fullmatch(name)
    if not match:
        return "", ""
    before, axis, after = match.groups()
    return (before.rstrip("_ .") + after).strip("_ ."), axis


def survey(
    time: np.ndarray,
    signal: Rows,
    observed: Rows | None,
    channels: Sequence[str],
    units: Sequence[str],
) -> dict[str, Floats]:
    """Find the still periods in one block of a recording, and return them as a few small arrays.

    `time` is in nanoseconds. `signal` and `observed` hold an array for each channel; `observed` is None on an even
    grid. Only measured samples count, since a long gap looks still.
    """
    arrays = {}
    for number, sensor in enumerate(accelerometers(channels, units)):
        rows = np.stack([signal[axis] for axis in sensor.axes])
        is_measured = np.isfinite(rows).all(axis=0)
        if observed is not None:
            for axis in sensor.axes:
                is_measured &= np.isfinite(observed[axis])
        if is_measured.all():
            seconds = moments(time, rows, _SECOND)
        else:
            seconds = moments(time[is_measured], rows[:, is_measured], _SECOND)
        # The first and last second may continue in the neighbouring blocks, so `calibrate` judges them later.
        arrays[f"ends.{number}"] = seconds[[0, -1]] if len(seconds) > 1 else seconds
        arrays[f"postures.{number}"] = _postures(seconds[1:-1], sensor)
    return arrays


def calibrate(
    surveys: Iterable[Mapping[str, Floats]], channels: Sequence[str], units: Sequence[str]
) -> dict[str, Floats]:
    """Fit each accelerometer to the surveys of all blocks, and return the `gravity_*` variables by channel.

    Channels that are not calibrated have gain 1 and offset 0.
    """
    sensors = accelerometers(channels, units)
    end_seconds = [np.empty((0, _MOMENT_COLUMNS))] * len(sensors)
    postures = [np.empty((0, _POSTURE_COLUMNS))] * len(sensors)
    for block in surveys:
        for number in range(len(sensors)):
            end_seconds[number] = np.vstack([end_seconds[number], block[f"ends.{number}"]])
            postures[number] = _merged_postures([postures[number], block[f"postures.{number}"]])

    # A row for each field of `GravityFit`, and a column for each channel.
    table = np.repeat([[1.0], [0.0], [np.nan], [np.nan]], len(channels), axis=1)
    for number, sensor in enumerate(sensors):
        # Pooling by the number of the second rejoins the seconds that were cut between two blocks.
        end_postures = _postures(pooled(end_seconds[number], keys=1), sensor)
        fit = _fit(_merged_postures([postures[number], end_postures]))
        for row, values in zip(table, fit, strict=True):
            row[list(sensor.axes)] = values
    return {f"gravity_{name}": row for name, row in zip(GravityFit._fields, table, strict=True)}


def moments(time: np.ndarray, rows: Floats, length: int) -> Floats:
    """Cut the time axis into intervals of `length` ns, and return a row of sums for each interval that has samples.

    `rows` is on (axis, time). The columns of the result are the interval's number, its count of samples, each axis's
    sum, and each axis's sum of squares.
    """
    if not len(time):
        return np.empty((0, 2 + 2 * len(rows)))
    first, last = time[0] // length, time[-1] // length
    # Counting through the stretches is quicker, unless long gaps make them more than the samples.
    numbers = np.arange(first, last + 1) if last - first < len(time) else np.unique(time // length)
    starts = np.unique(np.searchsorted(time, numbers * length))
    counts = np.diff(starts, append=len(time))
    sums = np.add.reduceat(rows, starts, axis=1).T
    squares = np.add.reduceat(rows * rows, starts, axis=1).T
    return np.column_stack([time[starts] // length, counts, sums, squares])


def pooled(table: Floats, keys: int) -> Floats:
    """Merge the rows that agree in their first `keys` columns, by adding up their other columns."""
    if not len(table):
        return table
    table = table[np.lexsort(table[:, :keys].T[::-1])]
    has_new_key = (table[1:, :keys] != table[:-1, :keys]).any(axis=1)
    starts = np.r_[0, np.flatnonzero(has_new_key) + 1]
    return np.hstack([table[starts, :keys], np.add.reduceat(table[:, keys:], starts)])


def spread(table: Floats) -> Floats:
    """Return the sample standard deviation of each axis, from rows of `moments`."""
    count = table[:, _SAMPLES, None]
    squares_about_mean = table[:, _SQUARES] - table[:, _SUMS] ** 2 / count
    return np.sqrt(np.maximum(squares_about_mean, 0) / np.maximum(count - 1, 1))


def _postures(seconds: Floats, sensor: Accelerometer) -> Floats:
    """Select the still seconds among `seconds`, which are rows of `moments`, and pool them by posture.

    Column 0 of the result is what 1 g reads, and columns 1 to 3 are the posture, in multiples of `_POSTURE_WIDTH`.
    Column 4 counts the seconds. The rest are sums over those seconds: of the mean acceleration in g (5 to 7), of the
    excess of its norm over 1 g (8), and of the squared excess (9).
    """
    seconds = seconds[seconds[:, _SAMPLES] >= _FEWEST_SAMPLES]
    tables = [np.empty((0, _POSTURE_COLUMNS))]
    for one_g in _possible_scales(sensor):
        mean = seconds[:, _SUMS] / seconds[:, _SAMPLES, None] / one_g
        excess = np.linalg.norm(mean, axis=1) - 1
        posture = np.rint(mean / _POSTURE_WIDTH)
        ones = np.ones(len(mean))
        table = np.column_stack([one_g * ones, posture, ones, mean, excess, excess**2])
        is_still = (spread(seconds) < STILL * one_g).all(axis=1)
        tables.append(table[is_still & (np.abs(excess) < _LARGEST_FAULT)])
    return _merged_postures(tables)


def _possible_scales(sensor: Accelerometer) -> Sequence[float]:
    """Return the values that 1 g may read on this sensor.

    A known unit gives one value, an unknown unit gives none, and a sensor without a unit gets `USUAL_SCALES`.
    """
    if sensor.one_g:
        return [sensor.one_g]
    return [] if sensor.unit else USUAL_SCALES


def _merged_postures(tables: list[Floats]) -> Floats:
    return pooled(np.vstack(tables), _POSTURE_KEYS)


def _fit(postures: Floats) -> GravityFit:
    """Fit the gain and offset that bring a table of `_postures` to 1 g. Decline unless they are well determined."""
    if not len(postures):
        return GravityFit.declined()
    # Without a unit, 1 g is the scale at which most seconds look still.
    scales = postures[:, _ONE_G]
    one_g = max(np.unique(scales), key=lambda scale: postures[scales == scale, _SECONDS].sum())
    postures = postures[scales == one_g]
    weights = np.minimum(postures[:, _SECONDS], _FULL_WEIGHT)
    # The five means are the acceleration on three axes, the excess of its norm over 1 g, and the squared excess.
    means = postures[:, _TOTALS] / postures[:, _SECONDS, None]
    points = means[:, :3]
    mean_excess, mean_squared_excess = means[:, 3:].T
    # The variance of the norm among a posture's seconds, which its mean point does not show.
    scatter = np.maximum(mean_squared_excess - mean_excess**2, 0)

    def distances_from_one_g(points: Floats) -> Floats:
        """For each posture at these `points`, the root-mean-square distance of its seconds from 1 g."""
        return np.sqrt((np.linalg.norm(points, axis=1) - 1) ** 2 + scatter)

    def root_mean_square(distances: Floats) -> float:
        return float(np.sqrt(np.average(distances**2, weights=weights)))

    error_before = root_mean_square(distances_from_one_g(points))
    if (points.min(axis=0) > -SPHERE).any() or (points.max(axis=0) < SPHERE).any():
        return GravityFit.declined(error_before)

    gain, offset, amplification = _onto_sphere(points, weights)
    distances_after = distances_from_one_g((points - offset) / gain)
    is_plausible = np.abs(np.r_[gain - 1, offset]).max() < _LARGEST_FAULT
    fits_poorly = np.average(distances_after, weights=weights) > _LARGEST_ERROR
    if not is_plausible or fits_poorly or amplification > _LARGEST_AMPLIFICATION:
        return GravityFit.declined(error_before)
    return GravityFit(gain, offset * one_g, error_before, root_mean_square(distances_after))


def _onto_sphere(points: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
    """Fit the gain and offset that put `points` on the unit sphere, by Gauss-Newton steps.

    The third result is the largest factor by which an error in the points is amplified in the coefficients. The caller
    needs it because two opposite postures can reach `SPHERE` on every axis, yet leave four of the six coefficients
    free.
    """
    gain = np.ones(3)
    offset = np.zeros(3)
    robust_weights = weights
    for iteration in range(_ITERATIONS):
        corrected = (points - offset) / gain
        norm = np.linalg.norm(corrected, axis=1, keepdims=True)
        residual = norm[:, 0] - 1
        if iteration >= _PLAIN_ITERATIONS:
            # Cauchy weights: a lift or a bend in the road is still too, but not at 1 g.
            scale = max(_CAUCHY_MEDIANS * np.median(np.abs(residual)), _LEAST_CAUCHY_SCALE)
            robust_weights = weights / (1 + (residual / scale) ** 2)
        # How fast each residual falls with the three gains and the three offsets.
        slopes = np.hstack([corrected * corrected, corrected]) / norm / np.tile(gain, 2)
        information = slopes.T @ (robust_weights[:, None] * slopes) / _FULL_WEIGHT
        least_information = np.linalg.eigvalsh(information)[0]
        if not least_information > _LEAST_INFORMATION:
            return gain, offset, np.inf
        step = np.linalg.solve(information, slopes.T @ (robust_weights * residual) / _FULL_WEIGHT)
        # The small term keeps the quotient finite once the fit is exact.
        step *= min(1.0, _LARGEST_STEP / (np.abs(step).max() + 1e-300))
        gain = gain + step[:3]
        offset = offset + step[3:]
    return gain, offset, float(least_information**-0.5)

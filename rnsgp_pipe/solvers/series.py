"""One series, checked once at the boundary.

The boundary is where a user's arrays enter the package. f is the signal without its noise, and σ is its magnitude.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, StateSpaceNSGP

# A second of human motion cannot be guessed from its ends. Slow sensors get ten of their own steps.
_MAX_GAP_SECONDS = 1.0
_MAX_GAP_STEPS = 10


class Series(NamedTuple):
    """Strictly increasing times in seconds, and values in which NaN is a missing sample."""

    t: Floats
    y: Floats

    @property
    def steps(self) -> Floats:
        return steps_of(self.t)


class Problem(NamedTuple):
    """Consecutive samples under a state-space model whose mean is a number.

    `steps[k]` is the time from sample k to the next; the last is not used. `noise` has a variance for each sample.
    """

    model: StateSpaceNSGP
    steps: Floats
    y: Floats
    noise: Floats

    @classmethod
    def of(cls, model: StateSpaceNSGP, series: Series) -> "Problem":
        """A whole series, with every sample at the model's own noise."""
        return cls(model, series.steps, series.y, np.broadcast_to(model.noise_variance, series.y.shape))

    def part(self, samples: slice) -> "Problem":
        """The same problem on some of its samples."""
        return Problem(self.model, self.steps[samples], self.y[samples], self.noise[samples])

    @property
    def start_variance(self) -> float:
        """The prior variance of f at the first sample; its derivatives' stationary covariance scales with it."""
        if self.model.initial_variance is not None:
            return self.model.initial_variance
        first = self.y[0]
        if not math.isfinite(first):
            first = self.y[np.argmax(np.isfinite(self.y))]
        # Unless it was given, the variance is σ² at its baseline, or more if the first sample lies further from the
        # mean.
        at_baseline = float(self.model.magnitude.value()) ** 2
        # Without any sample `first` is NaN, and `max` then keeps its first argument.
        return max(at_baseline, float((first - self.model.mean) ** 2))


def steps_of(time: np.ndarray) -> Floats:
    """Seconds from each time to the next, the last repeated. Datetimes are subtracted as integers."""
    steps = np.empty(len(time))
    # A lone sample has no step to repeat, and any will do.
    steps[-1:] = 1.0
    if len(time) > 1:
        if time.dtype.kind in "mM":
            np.divide(np.diff(time), np.timedelta64(1, "s"), out=steps[:-1])
        else:
            np.subtract(time[1:], time[:-1], out=steps[:-1])
        steps[-1] = steps[-2]
    return steps


def default_max_gap(typical_step: float) -> float:
    """The longest gap that is filled by default, in seconds, for samples that are `typical_step` seconds apart."""
    return max(_MAX_GAP_SECONDS, _MAX_GAP_STEPS * typical_step)


def numbers(values: ArrayLike, name: str) -> Floats:
    """`values` as a contiguous vector of floats, with masked entries as NaN."""
    try:
        # NumPy would convert complex numbers, times and text too.
        if np.asarray(values).dtype.kind in "cmMSU":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}; smooth() takes several channels")
    return np.ascontiguousarray(array)


def seconds(times: ArrayLike, name: str, like: ArrayLike) -> Floats:
    """Times as floats in seconds. Datetimes and timedeltas count from the first of `like`. `name` is for errors."""
    stamps = np.atleast_1d(np.asarray(times))
    reference = np.atleast_1d(np.asarray(like))
    if reference.dtype.kind not in "mM" or not reference.size:
        return numbers(np.atleast_1d(times), name)
    if stamps.dtype.kind != reference.dtype.kind:
        raise InputError(f"{name} must be of the same kind as t ({reference.dtype}), not {stamps.dtype}")
    origin = reference[np.argmin(np.isnat(reference))]
    return numbers((stamps - origin) / np.timedelta64(1, "s"), name)


def check_times(t: np.ndarray, name: str = "t") -> None:
    """Refuse times that are empty, not finite, or not strictly increasing."""
    if not len(t):
        raise InputError(f"{name} is empty; give at least one sample")
    is_finite = np.isfinite(t)
    if not is_finite.all():
        k = np.argmin(is_finite)
        raise InputError(f"{name}[{k}] is {t[k]}; times must be finite, so drop that sample")
    is_rising = t[1:] > t[:-1]
    if not is_rising.all():
        k = np.argmin(is_rising) + 1
        raise InputError(
            f"{name}[{k}] = {t[k]} is not after {name}[{k - 1}] = {t[k - 1]}; "
            "times must be strictly increasing, so sort them and merge repeats"
        )


def check_values(y: Floats, start: int = 0) -> None:
    """Refuse infinite values. `start` is the number of y's first sample in its recording, for the error."""
    is_infinite = np.isinf(y)
    if is_infinite.any():
        sample = start + np.argmax(is_infinite)
        raise InputError(f"the value at sample {sample} is infinite; mark it as missing with NaN")


def check_noise(noise_variance: float | Floats | None, samples: int) -> None:
    """Refuse an array of noise variances that does not have one for each sample."""
    if isinstance(noise_variance, np.ndarray) and len(noise_variance) != samples:
        raise InputError(
            f"noise_variance has {len(noise_variance)} values for {samples} samples; give one number, or one a sample"
        )


def checked_series(t: ArrayLike, y: ArrayLike) -> Series:
    """A user's times and values as a `Series`, or an error that says what is wrong with them."""
    series = Series(seconds(t, "t", like=t), numbers(y, "y"))
    if len(series.t) != len(series.y):
        raise InputError(f"t has length {len(series.t)} but y has length {len(series.y)}; give one time a value")
    check_times(series.t)
    check_values(series.y)
    return series


def observed_mean(y: Floats) -> float:
    """The mean of the samples that are not missing, or zero if all are."""
    measured = y[np.isfinite(y)]
    if not len(measured):
        return 0.0
    # Taken about the first value, the mean of a constant is exact.
    return float(measured[0] + np.mean(measured - measured[0]))


def model_for(model: Any, y: Floats) -> Any:
    """One of the package's models, checked against `y` and with a number for its mean."""
    check_noise(model.noise_variance, len(y))
    return replace(model, mean=observed_mean(y)) if model.mean is None else model


def interleave(problem: Problem, before: np.ndarray, delay: Floats) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Insert missing samples, so that the posterior can be read at times between the measured ones.

    Each wanted time lies `delay` seconds after the sample numbered `before`, and they are sorted. A delay of zero
    inserts nothing. Returns the new problem; for each of its samples, the old sample in whose step it lies; and the
    number of each wanted time among the new samples.
    """
    is_new = delay > 0
    insert_at = before[is_new] + 1
    origin = np.insert(np.arange(len(problem.y)), insert_at, before[is_new])
    # Each sample's step starts and ends so many seconds after its origin.
    step_start = np.insert(np.zeros(len(problem.y)), insert_at, delay[is_new])
    next_is_inserted = np.append(np.diff(origin) == 0, False)
    step_end = np.where(next_is_inserted, np.append(step_start[1:], 0.0), problem.steps[origin])

    steps = np.maximum(step_end - step_start, 0.0)
    y = np.where(step_start > 0, np.nan, problem.y[origin])
    merged = Problem(problem.model, steps, y, problem.noise[origin])
    wanted = np.where(is_new, before + np.cumsum(is_new), np.searchsorted(origin, before))
    return merged, origin, wanted

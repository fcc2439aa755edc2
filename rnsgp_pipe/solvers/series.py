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

# By default no gap longer than this is filled: so much human motion cannot be guessed from the ends of the gap.
_MAX_GAP_SECONDS = 1.0
# For a slow sensor, the limit is raised to this many time steps.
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
        """Build the problem for a whole series, with the model's noise variance at every sample."""
        return cls(model, series.steps, series.y, np.broadcast_to(model.noise_variance, series.y.shape))

    def part(self, samples: slice) -> "Problem":
        """Return the problem restricted to a slice of its samples."""
        return Problem(self.model, self.steps[samples], self.y[samples], self.noise[samples])

    @property
    def start_variance(self) -> float:
        """The prior variance of f at the first sample, which also scales the prior covariance of f's derivatives."""
        if self.model.initial_variance is not None:
            return self.model.initial_variance
        first = self.y[0]
        if not math.isfinite(first):
            first = self.y[np.argmax(np.isfinite(self.y))]
        # Use σ² at its baseline, or the squared distance of the first measurement from the mean if that is larger.
        at_baseline = float(self.model.magnitude.value()) ** 2
        # Without any sample `first` is NaN, and `max` then keeps its first argument.
        return max(at_baseline, float((first - self.model.mean) ** 2))


def steps_of(time: np.ndarray) -> Floats:
    """Return the seconds from each time to the next, repeating the last step so that the length is unchanged.

    Datetimes are subtracted before they are converted to floats, so that no precision is lost.
    """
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
    """Return the longest gap that is filled by default, in seconds, for samples `typical_step` seconds apart."""
    return max(_MAX_GAP_SECONDS, _MAX_GAP_STEPS * typical_step)


def numbers(values: ArrayLike, name: str) -> Floats:
    """Convert `values` to a contiguous vector of floats, with masked entries as NaN. Errors call them `name`."""
    try:
        # Refuse complex numbers (c), times (m, M) and text (S, U), which NumPy would convert to floats too.
        if np.asarray(values).dtype.kind in "cmMSU":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}; smooth() takes several channels")
    return np.ascontiguousarray(array)


def seconds(times: ArrayLike, name: str, like: ArrayLike) -> Floats:
    """Convert `times` to floats in seconds. Errors call them `name`.

    If `like` holds datetimes or timedeltas, `times` must too, and are counted from the first valid time in `like`.
    """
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
    """Check a user's times and values, and return them as a `Series`. Raises `InputError` if they are invalid."""
    series = Series(seconds(t, "t", like=t), numbers(y, "y"))
    if len(series.t) != len(series.y):
        raise InputError(f"t has length {len(series.t)} but y has length {len(series.y)}; give one time a value")
    check_times(series.t)
    check_values(series.y)
    return series


def observed_mean(y: Floats) -> float:
    """Return the mean of the samples that are not missing, or zero if all are missing."""
    measured = y[np.isfinite(y)]
    if not len(measured):
        return 0.0
    # Taken about the first value, the mean of a constant is exact.
    return float(measured[0] + np.mean(measured - measured[0]))


def model_for(model: Any, y: Floats) -> Any:
    """Check the model's noise variances against `y`, and return the model with a mean of None replaced by y's mean."""
    check_noise(model.noise_variance, len(y))
    return replace(model, mean=observed_mean(y)) if model.mean is None else model


def interleave(problem: Problem, before: np.ndarray, delay: Floats) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Insert missing samples, so that the posterior can be read at times between the measured ones.

    Wanted time i lies `delay[i]` seconds after the sample with the index `before[i]`. The wanted times must be sorted.
    A delay of zero inserts nothing.

    Returns the new problem; `origin`, the index of the old sample at or before each new sample; and `wanted`, the index
    of each wanted time among the new samples.
    """
    is_new = delay > 0
    insert_at = before[is_new] + 1
    origin = np.insert(np.arange(len(problem.y)), insert_at, before[is_new])
    # `step_start` and `step_end` bound each new sample's time step, in seconds after the old sample `origin`.
    step_start = np.insert(np.zeros(len(problem.y)), insert_at, delay[is_new])
    next_is_inserted = np.append(np.diff(origin) == 0, False)
    step_end = np.where(next_is_inserted, np.append(step_start[1:], 0.0), problem.steps[origin])

    steps = np.maximum(step_end - step_start, 0.0)
    y = np.where(step_start > 0, np.nan, problem.y[origin])
    merged = Problem(problem.model, steps, y, problem.noise[origin])
    wanted = np.where(is_new, before + np.cumsum(is_new), np.searchsorted(origin, before))
    return merged, origin, wanted

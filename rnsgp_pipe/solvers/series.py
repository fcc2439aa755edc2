"""One series, checked once at the boundary."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, StateSpaceNSGP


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
        return Problem(self.model, self.steps[samples], self.y[samples], self.noise[samples])

    @property
    def start_variance(self) -> float:
        """The prior variance of f at the first sample; its derivatives' stationary covariance scales with it."""
        if self.model.initial_variance is not None:
            return self.model.initial_variance
        first = self.y[0] if math.isfinite(self.y[0]) else self.y[np.argmax(np.isfinite(self.y))]
        at_baseline = float(self.model.magnitude.value()) ** 2
        # Without any sample `first` is NaN, and `max` then keeps its first argument.
        return max(at_baseline, float((first - self.model.mean) ** 2))


def steps_of(time: np.ndarray) -> Floats:
    """Seconds from each time to the next, the last repeated. Datetimes are subtracted as integers."""
    steps = np.empty(len(time))
    steps[-1:] = 1.0
    if len(time) > 1:
        if time.dtype.kind in "mM":
            np.divide(np.diff(time), np.timedelta64(1, "s"), out=steps[:-1])
        else:
            np.subtract(time[1:], time[:-1], out=steps[:-1])
        steps[-1] = steps[-2]
    return steps


def default_max_gap(typical_step: float) -> float:
    """A second of human motion cannot be guessed from its ends; slow sensors get ten of their own steps."""
    return max(1.0, 10 * typical_step)


def numbers(values: ArrayLike, name: str) -> Floats:
    """`values` as a contiguous vector of floats, with masked entries as NaN."""
    try:
        if np.asarray(values).dtype.kind in "cmMSU":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}; smooth() takes several channels")
    return np.ascontiguousarray(array)


def seconds(times: ArrayLike, name: str, like: ArrayLike) -> Floats:
    """Times as floats. Datetimes and timedeltas count from the first of `like`."""
    given, reference = np.atleast_1d(np.asarray(times)), np.atleast_1d(np.asarray(like))
    if reference.dtype.kind not in "mM" or not reference.size:
        return numbers(np.atleast_1d(times), name)
    if given.dtype.kind != reference.dtype.kind:
        raise InputError(f"{name} must be of the same kind as t ({reference.dtype}), not {given.dtype}")
    return numbers((given - reference[np.argmin(np.isnat(reference))]) / np.timedelta64(1, "s"), name)


def check_times(t: np.ndarray, name: str = "t") -> None:
    if not len(t):
        raise InputError(f"{name} is empty; give at least one sample")
    if not (finite := np.isfinite(t)).all():
        k = np.argmin(finite)
        raise InputError(f"{name}[{k}] is {t[k]}; times must be finite, so drop that sample")
    if not (rising := t[1:] > t[:-1]).all():
        k = np.argmin(rising) + 1
        raise InputError(
            f"{name}[{k}] = {t[k]} is not after {name}[{k - 1}] = {t[k - 1]}; "
            "times must be strictly increasing, so sort them and merge repeats"
        )


def check_values(y: Floats, start: int = 0) -> None:
    if (infinite := np.isinf(y)).any():
        raise InputError(f"the value at sample {start + np.argmax(infinite)} is infinite; mark it as missing with NaN")


def check_noise(noise_variance: float | Floats | None, samples: int) -> None:
    if isinstance(noise_variance, np.ndarray) and len(noise_variance) != samples:
        raise InputError(
            f"noise_variance has {len(noise_variance)} values for {samples} samples; give one number, or one a sample"
        )


def checked_series(t: ArrayLike, y: ArrayLike) -> Series:
    series = Series(seconds(t, "t", like=t), numbers(y, "y"))
    if len(series.t) != len(series.y):
        raise InputError(f"t has length {len(series.t)} but y has length {len(series.y)}; give one time a value")
    check_times(series.t)
    check_values(series.y)
    return series


def observed_mean(y: Floats) -> float:
    seen = y[np.isfinite(y)]
    return float(seen[0] + np.mean(seen - seen[0])) if len(seen) else 0.0


def model_for(model: Any, y: Floats) -> Any:
    """One of the package's models, checked against `y` and with a number for its mean."""
    check_noise(model.noise_variance, len(y))
    return replace(model, mean=observed_mean(y)) if model.mean is None else model


def interleave(problem: Problem, before: np.ndarray, delay: Floats) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Add missing samples, each `delay` seconds after the sample `before` it; the pairs are sorted.

    Also gives, for every sample of the new problem, the old sample whose step it lies in, and where the wanted times
    ended up. A delay of zero adds nothing.
    """
    new = delay > 0
    origin = np.insert(np.arange(len(problem.y)), before[new] + 1, before[new])
    offset = np.insert(np.zeros(len(problem.y)), before[new] + 1, delay[new])
    ends = np.where(np.append(np.diff(origin) == 0, False), np.append(offset[1:], 0.0), problem.steps[origin])
    y = np.where(offset > 0, np.nan, problem.y[origin])
    merged = Problem(problem.model, np.maximum(ends - offset, 0.0), y, problem.noise[origin])
    return merged, origin, np.where(new, before + np.cumsum(new), np.searchsorted(origin, before))

"""The posterior at times other than the samples'."""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, BatchNSGP, Floats, Model, StateSpaceNSGP
from rnsgp_pipe.solvers.batch import posterior_at
from rnsgp_pipe.solvers.series import Series, checked_series, interleave, seconds
from rnsgp_pipe.solvers.solve import model_for, solve
from rnsgp_pipe.solvers.statespace.solve import smooth_given, weighted_problem


@dataclass(frozen=True)
class Prediction:
    """Arrays like the times asked for; NaN inside long gaps."""

    signal: Floats
    signal_std: Floats
    derivative: Floats | None = None
    derivative_std: Floats | None = None


def default_max_gap(typical_step: float) -> float:
    """A second of human motion cannot be guessed from its ends; slow sensors get ten of their own steps."""
    return max(1.0, 10 * typical_step)


def predict(
    model: Model,
    t: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    algorithm: Algorithm | None = None,
    *,
    max_gap: float | None = None,
    derivative: bool = False,
) -> Prediction:
    """The signal behind (t, y) at the times `at`, in any order.

    Times inside a gap of more than `max_gap` seconds, or further than that beyond the data, are left as NaN. The
    default is one second, or ten typical steps if that is longer; `math.inf` fills everything.
    """
    series = checked_series(t, y)
    times = seconds(at, "at", like=t)
    if not np.isfinite(times).all():
        raise InputError(f"at[{np.argmin(np.isfinite(times))}] is not finite; drop that time")
    if max_gap is not None and not max_gap > 0:
        raise InputError(f"max_gap must be a positive number of seconds, not {max_gap!r}")
    distinct, back = np.unique(times, return_inverse=True)
    found = _predicted(model_for(model, series), series, distinct, algorithm, derivative)
    unknown = _in_long_gap(series.t[~np.isnan(series.y)], distinct, max_gap)
    names = ("signal", "signal_std", "derivative", "derivative_std")[: 4 if derivative else 2]
    return Prediction(*(np.where(unknown, np.nan, found[name])[back] for name in names))


def _in_long_gap(seen: Floats, times: Floats, max_gap: float | None) -> np.ndarray:
    if max_gap is None:
        max_gap = default_max_gap(float(np.median(np.diff(seen))) if len(seen) > 1 else 0.0)
    if not len(seen):
        return np.full(len(times), max_gap < np.inf)
    before = np.minimum(seen[np.maximum(np.searchsorted(seen, times, "right") - 1, 0)], times)
    after = np.maximum(seen[np.minimum(np.searchsorted(seen, times), len(seen) - 1)], times)
    return after - before > max_gap


@singledispatch
def _predicted(
    model: Any, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """By default the times join the series as missing samples, which changes nothing in a stationary model."""
    t = np.union1d(series.t, times)
    y = np.full(len(t), np.nan)
    y[np.searchsorted(t, series.t)] = series.y
    if isinstance(getattr(model, "noise_variance", None), np.ndarray):
        model = replace(model, noise_variance=np.interp(t, series.t, model.noise_variance))
    fit = solve(model, t, y, algorithm, derivative=derivative)
    keep = np.searchsorted(t, times)
    return {name: values[keep] for name, values in vars(fit).items() if isinstance(values, np.ndarray)}


@_predicted.register
def _between_steps(
    model: StateSpaceNSGP, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """u is held over each step, so new times change nothing at the samples. Before the first, u is at its baseline."""
    fit = solve(model, *series, algorithm, derivative=derivative)
    problem, _ = weighted_problem(model, series.steps, series.y, model.noise_variance)
    t, u = series.t, np.array([fit.u_length_scale, fit.u_magnitude])
    found = []
    early, late = np.split(times, [np.searchsorted(times, t[0])])
    if len(early):
        extended = problem._replace(
            steps=np.insert(problem.steps, 0, t[0] - early[0]),
            y=np.insert(problem.y, 0, np.nan),
            noise=np.insert(problem.noise, 0, 1.0),
        )
        found.append((extended, np.insert(t, 0, early[0]), np.insert(u, 0, 0.0, axis=1), early))
    parts = []
    for each, starts, each_u, wanted in [*found, (problem, t, u, late)]:
        before = np.searchsorted(starts, wanted, "right") - 1
        merged, origin, keep = interleave(each, before, wanted - starts[before])
        parts.append(
            {name: values[keep] for name, values in smooth_given(merged, each_u[:, origin], derivative).items()}
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@_predicted.register
def _batch(
    model: BatchNSGP, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    fit = solve(model, *series, algorithm, derivative=derivative)
    return posterior_at(model, series, np.array([fit.u_length_scale, fit.u_magnitude]), times)

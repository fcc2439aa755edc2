"""The posterior at times other than the samples'."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, Floats
from rnsgp_pipe.solvers.api import predict, solve
from rnsgp_pipe.solvers.fit import Prediction
from rnsgp_pipe.solvers.series import Series, check_noise, default_max_gap

# Gives `signal`, `signal_std` and perhaps the derivatives, for (model, series, sorted times, algorithm, derivative).
PosteriorAt = Callable[[Any, Series, Floats, Algorithm | None, bool], Mapping[str, Floats]]


def predict_method(posterior_at: PosteriorAt) -> Callable[..., Prediction]:
    """A method of `predict` that takes times in any order, and leaves long gaps as NaN."""

    def method(
        model: Any,
        t: Floats,
        y: Floats,
        at: Floats,
        algorithm: Algorithm | None = None,
        *,
        max_gap: float | None = None,
        derivative: bool = False,
    ) -> Prediction:
        distinct, back = np.unique(at, return_inverse=True)
        found = posterior_at(model, Series(t, y), distinct, algorithm, derivative)
        names = ("signal", "signal_std", "derivative", "derivative_std")[: 4 if derivative else 2]
        if missing := [name for name in names if name not in found]:
            raise InputError(f"solving a {type(model).__name__} gives no {missing[0]}")
        unknown = _in_long_gap(t[~np.isnan(y)], distinct, max_gap)
        return Prediction(*(np.where(unknown, np.nan, found[name])[back] for name in names))

    return method


def _in_long_gap(seen: Floats, times: Floats, max_gap: float | None) -> np.ndarray:
    if max_gap is None:
        max_gap = default_max_gap(float(np.median(np.diff(seen))) if len(seen) > 1 else 0.0)
    if not len(seen):
        return np.full(len(times), max_gap < np.inf)
    before = np.minimum(seen[np.maximum(np.searchsorted(seen, times, "right") - 1, 0)], times)
    after = np.maximum(seen[np.minimum(np.searchsorted(seen, times), len(seen) - 1)], times)
    return after - before > max_gap


@predict.register(object)
@predict_method
def _as_missing_samples(
    model: Any, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """By default the times join the series as missing samples, which changes nothing in a stationary model."""
    t = np.union1d(series.t, times)
    y = np.full(len(t), np.nan)
    y[np.searchsorted(t, series.t)] = series.y
    if isinstance(getattr(model, "noise_variance", None), np.ndarray):
        check_noise(model.noise_variance, len(series.t))
        model = replace(model, noise_variance=np.interp(t, series.t, model.noise_variance))
    fit = solve(model, t, y, algorithm, derivative=derivative)
    keep = np.searchsorted(t, times)
    return {name: values[keep] for name, values in vars(fit).items() if isinstance(values, np.ndarray)}

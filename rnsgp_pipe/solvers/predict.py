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
    """Turn `posterior_at` into a function that `predict.register` accepts for a type of model.

    `posterior_at` only has to give the posterior at sorted, distinct times. The function that is returned has the
    signature of `predict`. It takes the times `at` in any order, and gives NaN at those that lie in a gap of more than
    `max_gap` seconds, or that far beyond the data. With `max_gap=None` that limit is one second, or ten typical time
    steps if that is longer.
    """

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
        sorted_times, original_order = np.unique(at, return_inverse=True)
        posterior = posterior_at(model, Series(t, y), sorted_times, algorithm, derivative)
        names = ["signal", "signal_std"]
        if derivative:
            names += ["derivative", "derivative_std"]
        for name in names:
            if name not in posterior:
                raise InputError(f"solving a {type(model).__name__} gives no {name}")
        is_unknown = _in_long_gap(t[~np.isnan(y)], sorted_times, max_gap)
        fields = {name: np.where(is_unknown, np.nan, posterior[name])[original_order] for name in names}
        return Prediction(**fields)

    return method


def _in_long_gap(measured_times: Floats, times: Floats, max_gap: float | None) -> np.ndarray:
    """Return a mask of the `times` that lie in a gap of more than `max_gap` seconds between measurements.

    Times more than `max_gap` before the first measurement, or after the last, are marked too.

    A `max_gap` of None is one second, or ten typical time steps if that is longer.
    """
    if max_gap is None:
        typical_step = float(np.median(np.diff(measured_times))) if len(measured_times) > 1 else 0.0
        max_gap = default_max_gap(typical_step)
    if not len(measured_times):
        # Without any measurement every time lies in an endless gap, which only an infinite `max_gap` allows.
        return np.full(len(times), max_gap < np.inf)
    previous = np.maximum(np.searchsorted(measured_times, times, "right") - 1, 0)
    following = np.minimum(np.searchsorted(measured_times, times), len(measured_times) - 1)
    # Beyond either end of the data, the gap reaches to the time itself.
    gap_start = np.minimum(measured_times[previous], times)
    gap_end = np.maximum(measured_times[following], times)
    return gap_end - gap_start > max_gap


@predict.register(object)
@predict_method
def _as_missing_samples(
    model: Any, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """Predict by solving with the new times as missing samples, which changes nothing in a stationary model.

    This serves every model that has no method of its own.
    """
    t = np.union1d(series.t, times)
    y = np.full(len(t), np.nan)
    y[np.searchsorted(t, series.t)] = series.y
    if isinstance(getattr(model, "noise_variance", None), np.ndarray):
        check_noise(model.noise_variance, len(series.t))
        model = replace(model, noise_variance=np.interp(t, series.t, model.noise_variance))
    fit = solve(model, t, y, algorithm, derivative=derivative)
    keep = np.searchsorted(t, times)
    return {name: values[keep] for name, values in vars(fit).items() if isinstance(values, np.ndarray)}

"""Maximum likelihood by L-BFGS, for the settings that a stationary model leaves open (at None).

The settings are the length-scale ℓ, the magnitude σ and the noise variance. A stationary model has no u, which in the
other models is the departure of ℓ and σ from their baselines.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rnsgp_pipe.errors import ConvergenceWarning, InputError
from rnsgp_pipe.models import Algorithm, Floats
from rnsgp_pipe.models.baselines import Matern
from rnsgp_pipe.solvers.fit import Fit, History, Request
from rnsgp_pipe.solvers.series import Series

SETTINGS = ("length_scale", "magnitude", "noise_variance")
# For the gradient of the cost per sample, in the logarithms of the settings.
TOLERANCE = 1e-5
MAX_ITERATIONS = 2000
# SciPy also limits the evaluations of the cost. So many let the limit on iterations come first.
_EVALUATIONS_PER_ITERATION = 50
# The status with which L-BFGS-B reports that it has reached either limit.
_LIMIT_REACHED = 1

Cost = Callable[[Floats], tuple[float, Floats]]
"""−2 log p(y) and its gradient."""


class Learnt(NamedTuple):
    """A model with every setting filled in. In the history the dual residual is the largest move of a setting."""

    model: Any
    converged: bool
    history: History


def learnt_model(learnt: Learnt) -> Any:
    """The model, with a warning to the caller of `learn` if its search did not converge."""
    if not learnt.converged:
        message = "the likelihood's maximum was not reached; raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return learnt.model


def observed(model: Matern, series: Series) -> tuple[Series, Any]:
    """The samples that are not missing, less the mean; and the model for only those samples, with a mean of zero."""
    is_measured = np.isfinite(series.y)
    data = Series(series.t[is_measured], series.y[is_measured] - (model.mean or 0.0))
    noise_variance = model.noise_variance
    if isinstance(noise_variance, np.ndarray):
        # A model refuses an empty array, and without samples any number will do.
        noise_variance = noise_variance[is_measured] if is_measured.any() else 1.0
    return data, replace(model, noise_variance=noise_variance, mean=0.0)


def settings_of(model: Matern) -> tuple[float, float, Any]:
    """ℓ, σ and the noise variance. The prior needs no noise, so 1 stands in for an open one."""
    if model.length_scale is None or model.magnitude is None:
        raise InputError(
            f"{type(model).__name__} needs a length_scale and a magnitude; learn(model, t, y) fills them in"
        )
    noise_variance = 1.0 if model.noise_variance is None else model.noise_variance
    return model.length_scale, model.magnitude, noise_variance


class Search:
    """The space in which a model's open settings are sought: their logarithms, in the order of `names`.

    `bounds` has a row for each of them, and `guesses` a row for each start. Both come from the observed samples `data`.
    """

    def __init__(self, model: Matern, data: Series) -> None:
        self.model = model
        self.names = [name for name in SETTINGS if getattr(model, name) is None]
        self._open = [SETTINGS.index(name) for name in self.names]
        self.bounds = np.empty((0, 2))
        self.guesses = np.empty((1, 0))
        if not self.names:
            return
        if len(data.t) < 2:
            raise InputError(f"{', '.join(self.names)} cannot be learnt from {len(data.t)} samples; give a value")
        scales = _DataScales.of(data)
        self.bounds = np.log(scales.bounds())[self._open]
        self.guesses = np.unique(np.log(scales.guesses())[:, self._open], axis=0)

    def filled(self, logs: Floats, model: Matern | None = None) -> Any:
        """A copy of `model`, or of the search's own if that is None, with the open settings at exp(`logs`)."""
        settings: dict[str, Any] = dict(zip(self.names, np.exp(logs).tolist(), strict=True))
        return replace(model or self.model, **settings)

    def select(self, gradient: Floats) -> Floats:
        """The open entries of a gradient in the logarithms of `SETTINGS`."""
        return gradient[self._open]


class _DataScales(NamedTuple):
    """The scales of a series, from which the search takes its bounds and starts, so that units do not matter.

    `step` and `duration` are in seconds. `power` is the mean square of the values. `roughness` is half that of their
    increments, which is the noise variance if the signal is slow.
    """

    step: float
    duration: float
    power: float
    roughness: float

    @classmethod
    def of(cls, data: Series) -> "_DataScales":
        power = float(np.mean(data.y**2)) or 1.0
        roughness = float(np.mean(np.diff(data.y) ** 2)) / 2 or power
        return cls(float(np.median(np.diff(data.t))), float(np.ptp(data.t)), power, roughness)

    def bounds(self) -> list[tuple[float, float]]:
        """The least and the largest value of each of `SETTINGS`: decades beyond what these data can tell apart."""
        rms = np.sqrt(self.power)
        length_scale = (self.step / 100, 1e4 * self.duration)
        magnitude = (1e-6 * rms, 1e3 * rms)
        noise_variance = (1e-10 * self.roughness, 10 * self.power)
        return [length_scale, magnitude, noise_variance]

    def guesses(self) -> list[tuple[float, float, float]]:
        """Three starts for `SETTINGS`.

        The likelihood often has one peak that calls the fast part of the data signal, and one that calls it noise.
        So one start is near each, and the third lies between them.
        """
        rms = np.sqrt(self.power)
        fast_part_is_signal = (3 * self.step, rms, 0.01 * self.roughness)
        fast_part_is_noise = (self.duration / 4, rms, self.roughness)
        between = (np.sqrt(self.step * self.duration), rms, 0.1 * self.roughness)
        return [fast_part_is_signal, fast_part_is_noise, between]


class Optimum(NamedTuple):
    """Where one descent ended (`point`), and the cost there."""

    value: float
    point: Floats
    converged: bool
    history: History


def best_of(cost: Cost, starts: Floats, bounds: Floats, samples: int, algorithm: Algorithm) -> Optimum:
    """Descend from each row of `starts`, and keep the lowest end."""
    optima = [_descend(cost, start, bounds, samples, algorithm) for start in starts]
    return min(optima, key=lambda optimum: optimum.value)


def _descend(cost: Cost, start: Floats, bounds: Floats, samples: int, algorithm: Algorithm) -> Optimum:
    """One run of L-BFGS-B. It sees the cost per sample, so that one tolerance serves any length."""
    if not len(start):
        # No setting is open, so there is nothing to search for.
        return Optimum(value=0.0, point=start, converged=True, history=History(*np.empty((4, 0))))
    points = [start]
    values = []

    def per_sample(point: Floats) -> tuple[float, Floats]:
        value, gradient = cost(point)
        return value / samples, gradient / samples

    def record(intermediate_result: OptimizeResult) -> None:
        points.append(intermediate_result.x.copy())
        values.append(intermediate_result.fun * samples)

    max_iterations = algorithm.max_iterations or MAX_ITERATIONS
    options = {
        "gtol": algorithm.tolerance or TOLERANCE,
        "maxiter": max_iterations,
        "maxfun": _EVALUATIONS_PER_ITERATION * max_iterations,
    }
    result = minimize(per_sample, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
    history = History(
        objective=np.array(values),
        lagrangian=np.array(values),
        primal_residual=np.zeros(len(values)),
        dual_residual=np.abs(np.diff(points, axis=0)).max(axis=1),
    )
    # A line search that ends at a kink, as ν = 1/2 has wherever an inducing point meets a sample, has arrived.
    converged = result.status != _LIMIT_REACHED
    return Optimum(result.fun * samples, result.x, converged, history)


def stationary_fit(learnt: Learnt, posterior: dict[str, Any], request: Request) -> Fit:
    """A stationary model's posterior as a `Fit`, in which ℓ and σ are constant and both u are zero."""
    signal = posterior["signal"]
    fields = posterior | {
        "signal_map": signal,
        "length_scale": np.full_like(signal, learnt.model.length_scale),
        "magnitude": np.full_like(signal, learnt.model.magnitude),
        "u_length_scale": np.zeros_like(signal),
        "u_magnitude": np.zeros_like(signal),
    }
    if request.uncertainty == "laplace":
        # With no u to be unsure of, the Laplace approximation is the posterior itself.
        fields["u_length_scale_std"] = np.zeros_like(signal)
        fields["u_magnitude_std"] = np.zeros_like(signal)
    return Fit(
        **fields,
        converged=learnt.converged,
        iterations=len(learnt.history.objective),
        history=learnt.history if request.history else None,
    )

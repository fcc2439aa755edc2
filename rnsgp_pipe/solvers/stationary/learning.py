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
# The default tolerance on the gradient of the cost per sample, taken in the logarithms of the settings.
TOLERANCE = 1e-5
MAX_ITERATIONS = 2000
# SciPy also limits the evaluations of the cost. Allow enough of them that the limit on iterations is reached first.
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
    """Return the learnt model, and warn if the search for its settings did not converge."""
    if not learnt.converged:
        message = "the likelihood's maximum was not reached; raise the algorithm's max_iterations"
        # Level 4 is the caller of `learn`, above this function, the registered method and `learn` itself.
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return learnt.model


def observed(model: Matern, series: Series) -> tuple[Series, Any]:
    """Return the measured samples minus the model's mean, and a zero-mean copy of the model for those samples."""
    is_measured = np.isfinite(series.y)
    data = Series(series.t[is_measured], series.y[is_measured] - (model.mean or 0.0))
    noise_variance = model.noise_variance
    if isinstance(noise_variance, np.ndarray):
        # A model refuses an empty array, and without samples any number will do.
        noise_variance = noise_variance[is_measured] if is_measured.any() else 1.0
    return data, replace(model, noise_variance=noise_variance, mean=0.0)


def settings_of(model: Matern) -> tuple[float, float, Any]:
    """Return the model's ℓ, σ and noise variance. Raises `InputError` if ℓ or σ is None.

    A noise variance of None is returned as 1, so that callers that need only the prior can accept such a model.
    """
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
        """Return a copy of `model` (by default `self.model`) with the open settings set to exp(`logs`)."""
        settings: dict[str, Any] = dict(zip(self.names, np.exp(logs).tolist(), strict=True))
        return replace(model or self.model, **settings)

    def select(self, gradient: Floats) -> Floats:
        """Keep the open settings' entries of a gradient that has an entry for each of `SETTINGS`."""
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
        """Measure the scales of `data`. A power of zero is replaced by one, and a roughness of zero by the power."""
        power = float(np.mean(data.y**2)) or 1.0
        roughness = float(np.mean(np.diff(data.y) ** 2)) / 2 or power
        return cls(float(np.median(np.diff(data.t))), float(np.ptp(data.t)), power, roughness)

    def bounds(self) -> list[tuple[float, float]]:
        """Return the lower and upper bound of each of `SETTINGS`.

        The factors are loose: they put the bounds decades beyond the values that these data can tell apart.
        """
        rms = np.sqrt(self.power)
        length_scale = (self.step / 100, 1e4 * self.duration)
        magnitude = (1e-6 * rms, 1e3 * rms)
        noise_variance = (1e-10 * self.roughness, 10 * self.power)
        return [length_scale, magnitude, noise_variance]

    def guesses(self) -> list[tuple[float, float, float]]:
        """Return three starting points for the search, each as (ℓ, σ, noise variance).

        The likelihood often has two peaks. One explains the data's fast variation as signal, with a short ℓ and little
        noise. The other explains it as noise, with a long ℓ. One start is aimed at each peak, and the third lies
        between them. The factors are only rough guesses.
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
    """Minimise `cost` from each row of `starts`, and return the result with the lowest cost."""
    optima = [_descend(cost, start, bounds, samples, algorithm) for start in starts]
    return min(optima, key=lambda optimum: optimum.value)


def _descend(cost: Cost, start: Floats, bounds: Floats, samples: int, algorithm: Algorithm) -> Optimum:
    """Run L-BFGS-B from `start`. The cost is divided by `samples`, so that one tolerance serves any length."""
    if not len(start):
        # No setting is open, so there is nothing to search for. All four fields of the history are empty.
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
    # A failed line search also counts as converged, because the minimum may lie at a kink of the cost. For ν = 1/2, a
    # sparse GP's cost has a kink wherever an inducing point coincides with a sample.
    converged = result.status != _LIMIT_REACHED
    return Optimum(result.fun * samples, result.x, converged, history)


def stationary_fit(learnt: Learnt, posterior: dict[str, Any], request: Request) -> Fit:
    """Wrap a stationary model's posterior in a `Fit`, in which ℓ and σ are constant and both rows of u are zero."""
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

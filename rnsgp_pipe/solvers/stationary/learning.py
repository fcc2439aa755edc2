"""Maximum likelihood by L-BFGS, for the settings that a stationary model leaves at None."""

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
TOLERANCE = 1e-5
MAX_ITERATIONS = 2000

Cost = Callable[[Floats], tuple[float, Floats]]
"""−2 log p(y) and its gradient."""


class Learnt(NamedTuple):
    """A model with every setting filled in. In the history the dual residual is the largest move of a setting."""

    model: Any
    converged: bool
    history: History


def learnt_model(learnt: Learnt) -> Any:
    if not learnt.converged:
        message = "the likelihood's maximum was not reached; raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return learnt.model


def observed(model: Matern, series: Series) -> tuple[Series, Any]:
    """The samples that are not missing, less the mean, and the model for just those."""
    seen, noise = np.isfinite(series.y), model.noise_variance
    if isinstance(noise, np.ndarray):
        noise = noise[seen] if seen.any() else 1.0
    return Series(series.t[seen], series.y[seen] - (model.mean or 0.0)), replace(model, noise_variance=noise, mean=0.0)


def settings_of(model: Matern) -> tuple[float, float, Any]:
    """ℓ, σ and the noise variance. The prior needs no noise, so 1 stands in for an open one."""
    if model.length_scale is None or model.magnitude is None:
        raise InputError(
            f"{type(model).__name__} needs a length_scale and a magnitude; learn(model, t, y) fills them in"
        )
    return model.length_scale, model.magnitude, 1.0 if model.noise_variance is None else model.noise_variance


class Search:
    """The logarithms of a model's open settings, with bounds and first guesses from the observed samples `data`."""

    def __init__(self, model: Matern, data: Series) -> None:
        self.model, self.samples = model, len(data.t)
        self.names = [name for name in SETTINGS if getattr(model, name) is None]
        self.bounds, self.guesses = np.empty((0, 2)), np.empty((1, 0))
        if not self.names:
            return
        if self.samples < 2:
            raise InputError(f"{', '.join(self.names)} cannot be learnt from {self.samples} samples; give a value")
        step, span = float(np.median(np.diff(data.t))), float(np.ptp(data.t))
        power = float(np.mean(data.y**2)) or 1.0
        roughness = float(np.mean(np.diff(data.y) ** 2)) / 2 or power
        bounds = [(step / 100, 1e4 * span), np.sqrt(power) * np.array([1e-6, 1e3]), (1e-10 * roughness, 10 * power)]
        # The likelihood often has one peak that calls the fast part noise, and one that calls it signal.
        guesses = [(length, np.sqrt(power), share * roughness) for length, share in ((3 * step, 0.01), (span / 4, 1.0))]
        guesses.append((np.sqrt(step * span), np.sqrt(power), 0.1 * roughness))
        chosen = [SETTINGS.index(name) for name in self.names]
        self.bounds, self.guesses = np.log(bounds)[chosen], np.unique(np.log(guesses)[:, chosen], axis=0)

    def filled(self, logs: Floats, model: Matern | None = None) -> Any:
        settings: dict[str, Any] = dict(zip(self.names, np.exp(logs).tolist(), strict=True))
        return replace(model or self.model, **settings)

    def select(self, gradient: Floats) -> Floats:
        """The open entries of a gradient in the logarithms of `SETTINGS`."""
        return gradient[[SETTINGS.index(name) for name in self.names]]


class Optimum(NamedTuple):
    value: float
    at: Floats
    converged: bool
    history: History


def best_of(cost: Cost, starts: Floats, bounds: Floats, samples: int, algorithm: Algorithm) -> Optimum:
    return min((_descend(cost, start, bounds, samples, algorithm) for start in starts), key=lambda found: found.value)


def _descend(cost: Cost, start: Floats, bounds: Floats, samples: int, algorithm: Algorithm) -> Optimum:
    if not len(start):
        return Optimum(0.0, start, True, History(*np.empty((4, 0))))
    points, values = [start], []

    def per_sample(point: Floats) -> tuple[float, Floats]:
        value, gradient = cost(point)
        return value / samples, gradient / samples

    def record(intermediate_result: OptimizeResult) -> None:
        points.append(intermediate_result.x.copy())
        values.append(intermediate_result.fun * samples)

    limit = algorithm.max_iterations or MAX_ITERATIONS
    options = {"gtol": algorithm.tolerance or TOLERANCE, "maxiter": limit, "maxfun": 50 * limit}
    found = minimize(per_sample, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
    moves = np.abs(np.diff(points, axis=0)).max(axis=1)
    history = History(np.array(values), np.array(values), np.zeros(len(values)), moves)
    # A line search that ends at a kink, as ν = 1/2 has wherever an inducing point meets a sample, has arrived.
    return Optimum(found.fun * samples, found.x, found.status != 1, history)


def stationary_fit(learnt: Learnt, posterior: dict[str, Any], request: Request) -> Fit:
    """With no u to be unsure of, the Laplace approximation is the posterior itself."""
    like = posterior["signal"]
    extras = ("u_length_scale_std", "u_magnitude_std") if request.uncertainty == "laplace" else ()
    arrays: dict[str, Any] = {name: np.zeros_like(like) for name in ("u_length_scale", "u_magnitude", *extras)}
    arrays |= {name: np.full_like(like, getattr(learnt.model, name)) for name in ("length_scale", "magnitude")}
    return Fit(
        **posterior | arrays,
        signal_map=like,
        converged=learnt.converged,
        iterations=len(learnt.history.objective),
        history=learnt.history if request.history else None,
    )

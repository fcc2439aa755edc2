"""Solve one series in memory."""

import warnings
from dataclasses import replace

from numpy.typing import ArrayLike

from rnsgp_pipe.errors import ConvergenceWarning, InputError
from rnsgp_pipe.models import ADMM, Algorithm, Model
from rnsgp_pipe.solvers import (
    batch,  # noqa: F401  (they register their methods)
    stationary,  # noqa: F401  (they register their methods)
)
from rnsgp_pipe.solvers.dispatch import Request, solve_series
from rnsgp_pipe.solvers.fit import Fit
from rnsgp_pipe.solvers.series import Series, check_noise, checked_series, observed_mean
from rnsgp_pipe.solvers.statespace import solve as state_space  # noqa: F401  (they register their methods)


def solve(
    model: Model,
    t: ArrayLike,
    y: ArrayLike,
    algorithm: Algorithm | None = None,
    *,
    uncertainty: str = "marginal",
    derivative: bool = False,
    history: bool = False,
) -> Fit:
    """Estimate the signal behind `y` at the times `t` (seconds). NaN in `y` is a missing sample.

    `uncertainty="marginal"` gives the standard deviation of f given u; "laplace" gives that of the Laplace
    approximation, and those of both u. `derivative` adds f′ (state-space, ν ≥ 3/2) and `history` the convergence.
    """
    if uncertainty not in ("marginal", "laplace"):
        raise InputError(f"uncertainty must be 'marginal' or 'laplace', not {uncertainty!r}")
    series = checked_series(t, y)
    request = Request(uncertainty, derivative, history)
    fit = solve_series(model_for(model, series), series, checked_algorithm(algorithm), request)
    if not fit.converged:
        message = f"not converged after {fit.iterations} iterations; raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return fit


def checked_algorithm(algorithm: object) -> Algorithm:
    if not isinstance(algorithm, Algorithm | None):
        raise InputError(f"algorithm must be ADMM(...) or Subgradient(...), not {algorithm!r}")
    return algorithm or ADMM()


def model_for(model: Model, series: Series) -> Model:
    """`model`, checked against `series` and with a number for its mean."""
    check_noise(getattr(model, "noise_variance", None), len(series.y))
    return replace(model, mean=observed_mean(series.y)) if getattr(model, "mean", 0.0) is None else model

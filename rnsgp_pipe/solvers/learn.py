"""Fill in a stationary model's open settings."""

import warnings
from typing import TypeVar

from numpy.typing import ArrayLike

from rnsgp_pipe.errors import ConvergenceWarning
from rnsgp_pipe.models import Algorithm, SparseGP, StationaryGP
from rnsgp_pipe.solvers.series import checked_series
from rnsgp_pipe.solvers.solve import checked_algorithm, model_for
from rnsgp_pipe.solvers.stationary import learn_series

Baseline = TypeVar("Baseline", StationaryGP, SparseGP)


def learn(model: Baseline, t: ArrayLike, y: ArrayLike, algorithm: Algorithm | None = None) -> Baseline:
    """The model that `solve` would use: each setting left at None, and the inducing points, by maximum likelihood.

    The search is L-BFGS; `algorithm` lends it a tolerance and an iteration limit. A `mean` of None becomes that of y.
    """
    series = checked_series(t, y)
    learnt = learn_series(model_for(model, series), series, checked_algorithm(algorithm))
    if not learnt.converged:
        message = "the likelihood's maximum was not reached; raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return learnt.model

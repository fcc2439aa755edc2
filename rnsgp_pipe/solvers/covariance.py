"""The prior covariance of f given u, as a matrix.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. A chain is a linear Gauss–Markov model, with a transition matrix A and a
noise covariance Q for each step.
"""

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import BatchNSGP, Floats, SparseGP, StateSpaceNSGP, StationaryGP
from rnsgp_pipe.solvers.api import covariance
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.batch.objective import signal_kernel
from rnsgp_pipe.solvers.series import numbers
from rnsgp_pipe.solvers.statespace.general.chain import Chain
from rnsgp_pipe.solvers.statespace.general.discretise import component_chain, prior_chain
from rnsgp_pipe.solvers.statespace.general.recursions import accumulate
from rnsgp_pipe.solvers.stationary.learning import settings_of
from rnsgp_pipe.solvers.stationary.sparse import Projection


def _rows(t: Floats, u_length_scale: ArrayLike = 0.0, u_magnitude: ArrayLike = 0.0) -> Floats:
    """Check the caller's u for ℓ and for σ, and return them as an array of shape (2, len(t))."""
    return np.array([_row("u_length_scale", u_length_scale, len(t)), _row("u_magnitude", u_magnitude, len(t))])


def _row(name: str, u: ArrayLike, samples: int) -> Floats:
    """Check a number or a vector `u`, and return it with one value for each sample. Errors call it `name`."""
    row = numbers(np.full(samples, u) if np.ndim(u) == 0 else u, name)
    if len(row) != samples or not np.isfinite(row).all():
        raise InputError(f"{name} must be a finite number, or one for each of the {samples} times")
    return row


@covariance.register(BatchNSGP)
def _batch(model: BatchNSGP, t: Floats, **u: ArrayLike) -> Floats:
    """Return the non-stationary covariance of Paciorek and Schervish, equation (3) of the paper."""
    return signal_kernel(model, t, _rows(t, **u)).covariance


@covariance.register(StateSpaceNSGP)
def _lemma_1(model: StateSpaceNSGP, t: Floats, **u: ArrayLike) -> Floats:
    """Return the covariance by the paper's Lemma 1, equation (9): Cov[f(tₖ), f(tⱼ)] = H Λ(tₖ, tⱼ) P(tⱼ) Hᵀ for j ≤ k.

    Λ is the product of the transition matrices from tⱼ to tₖ, P is the state's covariance, and H picks f from the
    state. The model's components (independent added processes, such as oscillators) contribute their covariances at u =
    0.
    """
    chains = [prior_chain(model, t, _rows(t, **u))]
    chains += [component_chain(component, t, 0.0) for component in model.components]
    return np.sum([_of_chain(chain) for chain in chains], axis=0)


def _of_chain(chain: Chain) -> Floats:
    """Return the covariance matrix, over all times, of the first entry of a chain's state."""
    samples = len(chain.a)
    matrix = np.empty((samples, samples))
    # `accumulate` gives the state's covariance P at each time. Column j of `crossed` starts as the first column of
    # P(tⱼ), and after step k holds the covariance of the state at time k with f at time j.
    crossed = accumulate(chain.a, chain.q)[:, :, 0].T.copy()
    for k, step in enumerate(chain.a):
        crossed[:, :k] = step @ crossed[:, :k]
        matrix[k, : k + 1] = matrix[: k + 1, k] = crossed[0, : k + 1]
    return matrix


@covariance.register(StationaryGP)
def _stationary(model: StationaryGP, t: Floats, **u: ArrayLike) -> Floats:
    """Return the stationary Matérn covariance matrix."""
    _check_no_u(model, _rows(t, **u))
    length_scale, magnitude, _ = settings_of(model)
    return stationary(model.nu, t[:, None] - t, length_scale, magnitude)[0]


@covariance.register(SparseGP)
def _sparse(model: SparseGP, t: Floats, **u: ArrayLike) -> Floats:
    """Return the covariance matrix under the model's inducing-point approximation.

    DTC (deterministic training conditional) gives a matrix of low rank. FIC (fully independent conditional) adds the
    variance that the low-rank matrix misses, so that the diagonal is exact.
    """
    _check_no_u(model, _rows(t, **u))
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    return features.T @ features + np.diag(missed * (model.approximation == "fic"))


def _check_no_u(model: object, u: Floats) -> None:
    """Refuse a nonzero `u`, as a stationary model holds ℓ and σ constant."""
    if u.any():
        raise InputError(f"{type(model).__name__} has no processes u; leave out u_length_scale and u_magnitude")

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
    """The caller's u^ℓ and u^σ, checked, as two rows with a value for each time."""
    return np.array([_row("u_length_scale", u_length_scale, len(t)), _row("u_magnitude", u_magnitude, len(t))])


def _row(name: str, u: ArrayLike, samples: int) -> Floats:
    """One u, given as a number or a vector, with a value for each sample. `name` is for the error."""
    row = numbers(np.full(samples, u) if np.ndim(u) == 0 else u, name)
    if len(row) != samples or not np.isfinite(row).all():
        raise InputError(f"{name} must be a finite number, or one for each of the {samples} times")
    return row


@covariance.register(BatchNSGP)
def _batch(model: BatchNSGP, t: Floats, **u: ArrayLike) -> Floats:
    """The Paciorek–Schervish covariance, equation (3)."""
    return signal_kernel(model, t, _rows(t, **u)).covariance


@covariance.register(StateSpaceNSGP)
def _lemma_1(model: StateSpaceNSGP, t: Floats, **u: ArrayLike) -> Floats:
    """The paper's Lemma 1, equation (9): Cov[f(tₖ), f(tⱼ)] = H Λ(tₖ, tⱼ) P(tⱼ) Hᵀ for j ≤ k.

    Λ is the product of the steps' A, P is the state's covariance, and H picks f from the state.
    Components are at their baselines.
    """
    chains = [prior_chain(model, t, _rows(t, **u))]
    chains += [component_chain(component, t, 0.0) for component in model.components]
    return np.sum([_of_chain(chain) for chain in chains], axis=0)


def _of_chain(chain: Chain) -> Floats:
    """The covariance matrix, over all times, of the first entry of a chain's state."""
    samples = len(chain.a)
    matrix = np.empty((samples, samples))
    # Column j starts as P(tⱼ) Hᵀ, and after step k holds the covariance of the state at k with f at j.
    crossed = accumulate(chain.a, chain.q)[:, :, 0].T.copy()
    for k, step in enumerate(chain.a):
        crossed[:, :k] = step @ crossed[:, :k]
        matrix[k, : k + 1] = matrix[: k + 1, k] = crossed[0, : k + 1]
    return matrix


@covariance.register(StationaryGP)
def _stationary(model: StationaryGP, t: Floats, **u: ArrayLike) -> Floats:
    """The Matérn covariance."""
    _check_no_u(model, _rows(t, **u))
    length_scale, magnitude, _ = settings_of(model)
    return stationary(model.nu, t[:, None] - t, length_scale, magnitude)[0]


@covariance.register(SparseGP)
def _sparse(model: SparseGP, t: Floats, **u: ArrayLike) -> Floats:
    """The covariance that the approximation gives the samples: of low rank in DTC, with the exact diagonal in FIC."""
    _check_no_u(model, _rows(t, **u))
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    return features.T @ features + np.diag(missed * (model.approximation == "fic"))


def _check_no_u(model: object, u: Floats) -> None:
    if u.any():
        raise InputError(f"{type(model).__name__} has no processes u; leave out u_length_scale and u_magnitude")

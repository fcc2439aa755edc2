"""The prior covariance of f given u, as a matrix."""

from functools import singledispatch

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import BatchNSGP, Floats, Model, SparseGP, StateSpaceNSGP, StationaryGP
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.batch.objective import signal_kernel
from rnsgp_pipe.solvers.series import check_times, numbers, seconds
from rnsgp_pipe.solvers.statespace.general.discretise import prior_chain
from rnsgp_pipe.solvers.statespace.general.recursions import accumulate
from rnsgp_pipe.solvers.stationary.learning import settings_of
from rnsgp_pipe.solvers.stationary.sparse import Projection

MAX_TIMES = 5000


def covariance(model: Model, t: ArrayLike, u_length_scale: ArrayLike = 0.0, u_magnitude: ArrayLike = 0.0) -> Floats:
    """The covariance of f at the increasing times `t`, without the noise. Each u is one number, or one for each time.

    For `StateSpaceNSGP` it is the paper's Lemma 1, with u[k] held from t[k] to t[k + 1]. f starts at t[0] with the
    model's `initial_variance`, or else with σ² at its baseline.
    """
    times = seconds(t, "t", like=t)
    check_times(times)
    if len(times) > MAX_TIMES:
        raise InputError(f"a covariance matrix is limited to {MAX_TIMES} times, not {len(times)}; take fewer")
    given = {"u_length_scale": u_length_scale, "u_magnitude": u_magnitude}
    return covariance_given(model, times, np.array([_row(name, u, len(times)) for name, u in given.items()]))


def _row(name: str, u: ArrayLike, samples: int) -> Floats:
    row = numbers(np.full(samples, u) if np.ndim(u) == 0 else u, name)
    if len(row) != samples or not np.isfinite(row).all():
        raise InputError(f"{name} must be a finite number, or one for each of the {samples} times")
    return row


@singledispatch
def covariance_given(model: object, t: Floats, u: Floats) -> Floats:
    raise InputError(f"expected a model such as StateSpaceNSGP, not {model!r}")


@covariance_given.register
def _batch(model: BatchNSGP, t: Floats, u: Floats) -> Floats:
    return signal_kernel(model, t, u).covariance


@covariance_given.register
def _lemma_1(model: StateSpaceNSGP, t: Floats, u: Floats) -> Floats:
    """Cov[f(tₖ), f(tⱼ)] = H Λ(tₖ, tⱼ) P(tⱼ) Hᵀ for j ≤ k, with Λ the product of the steps' A."""
    chain = prior_chain(model, t, u)
    crossed, matrix = accumulate(chain.a, chain.q)[:, :, 0].T.copy(), np.empty((len(t), len(t)))
    for k, step in enumerate(chain.a):
        crossed[:, :k] = step @ crossed[:, :k]
        matrix[k, : k + 1] = matrix[: k + 1, k] = crossed[0, : k + 1]
    return matrix


@covariance_given.register
def _stationary(model: StationaryGP, t: Floats, u: Floats) -> Floats:
    _check_no_u(model, u)
    return stationary(model.nu, t[:, None] - t, *settings_of(model)[:2])[0]


@covariance_given.register
def _sparse(model: SparseGP, t: Floats, u: Floats) -> Floats:
    """The covariance that the approximation gives the samples: of low rank in DTC, with the exact diagonal in FIC."""
    _check_no_u(model, u)
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    return features.T @ features + np.diag(missed * (model.approximation == "fic"))


def _check_no_u(model: Model, u: Floats) -> None:
    if u.any():
        raise InputError(f"{type(model).__name__} has no processes u; leave out u_length_scale and u_magnitude")

"""A linear Gauss–Markov chain, and its posterior."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.statespace.general.recursions import accumulate, eliminate, propagate


class Chain(NamedTuple):
    """x[k] = a[k] x[k − 1] + N(0, q[k]). `a[0]` is zero, so that `q[0]` is the covariance of the first state."""

    a: Floats
    q: Floats

    @property
    def steps(self) -> "Chain":
        """The chain without its first state."""
        return Chain(self.a[1:], self.q[1:])

    def after(self, start: Floats) -> "Chain":
        """These steps, preceded by a first state with the covariance `start`."""
        return Chain(np.concatenate([np.zeros_like(start)[None], self.a]), np.concatenate([start[None], self.q]))


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def outer(left: Floats, right: Floats) -> Floats:
    return left[..., :, None] * right[..., None, :]


def inverse(matrices: Floats) -> Floats:
    return 1.0 / matrices if matrices.shape[-1] == 1 else np.asarray(np.linalg.inv(matrices), dtype=np.float64)


def earlier(values: Floats) -> Floats:
    """Entry k − 1 in place k, and zero in place 0."""
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])


def weighted(y: Floats, noise: Floats | float) -> tuple[Floats, Floats]:
    """y and its precision, both zero where a sample is missing."""
    seen = np.isfinite(y)
    return np.where(seen, y, 0.0), seen / noise


class NotPositiveDefinite(InputError):
    """A covariance or a Hessian has no Cholesky factor."""


class Posterior:
    """The chain with the energy xᵀ·information·x − 2·driveᵀx added at each sample."""

    def __init__(self, chain: Chain, information: Floats, drive: Floats) -> None:
        self.chain = chain
        shrink, self.root, self.stiffness, self._drive, self.log_noise, self.log_gain = eliminate(
            *map(np.ascontiguousarray, (chain.a, chain.q, information, drive))
        )
        if not np.isfinite(self.log_gain):
            raise NotPositiveDefinite(
                "the process noise Q is singular or overflows in floating point; "
                "bring the length-scale nearer to the time steps and the magnitude nearer to the data"
            )
        self.gain = shrink @ chain.a

    @classmethod
    def observing(cls, chain: Chain, y: Floats, precision: Floats) -> "Posterior":
        """Given measurements of the state's first entry, as `weighted` returns them."""
        information, drive = np.zeros_like(chain.q), np.zeros(chain.q.shape[:2])
        information[:, 0, 0], drive[:, 0] = precision, precision * y
        return cls(chain, information, drive)

    @cached_property
    def mean(self) -> Floats:
        return propagate(self.gain, self.chain.q @ self._drive[..., None])[..., 0]

    @cached_property
    def covariance(self) -> Floats:
        return accumulate(self.gain, self.root @ transposed(self.root))

    @cached_property
    def multipliers(self) -> Floats:
        """r = Q⁻¹(x[k] − A x[k − 1]) at the mean, found without that difference."""
        return self._drive - times(self.stiffness, times(self.chain.a, earlier(self.mean)))

    @cached_property
    def log_det_slopes(self) -> Chain:
        """The derivatives of log|C_f + R| in each A and Q."""
        pushed = self.stiffness @ self.chain.a
        crossed = pushed @ earlier(self.covariance)
        return Chain(2 * crossed, self.stiffness - crossed @ transposed(pushed))


def misfit(chain: Chain, x: Floats, r: Floats, y: Floats, precision: Floats) -> tuple[float, Chain]:
    """‖y − f‖²_R + Σ ‖x[k] − A x[k − 1]‖²_Q, and its derivatives in each A and Q at fixed x."""
    value = precision @ (y - x[:, 0]) ** 2 + np.vdot(r, times(chain.q, r))
    return float(value), Chain(-2 * outer(r, earlier(x)), -outer(r, r))


def evidence(posterior: Posterior, y: Floats, precision: Floats) -> tuple[float, Chain]:
    """−2 log p(y), and its derivatives in each A and Q."""
    value, slopes = misfit(posterior.chain, posterior.mean, posterior.multipliers, y, precision)
    value += posterior.log_gain + np.log(2 * np.pi / precision[precision > 0]).sum()
    return value, Chain(slopes.a + posterior.log_det_slopes.a, slopes.q + posterior.log_det_slopes.q)


def contract(slopes: Chain, change: Chain) -> Floats:
    """The chain rule: what `change` in the A and Q of each step does to a function with these `slopes`."""
    return np.einsum("kij,...kij->...k", slopes.a, change.a) + np.einsum("kij,...kij->...k", slopes.q, change.q)

"""A linear Gauss–Markov chain, and its posterior.

Matrices and vectors come in stacks, with one for each sample along the leading axis.

A and Q are a step's transition matrix and noise covariance. The signal f is the state's first entry, C_f is its prior
covariance over all samples, and R is that of the measurement noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.statespace.general.recursions import accumulate, eliminate, propagate


class Chain(NamedTuple):
    """x[k] = a[k] x[k − 1] + N(0, q[k]). `a[0]` is zero, so that `q[0]` is the covariance of the first state.

    The same pair also holds derivatives: those of a function in each A and Q, or those of A and Q in u,
    which is the departure of the length-scale and the magnitude from their baselines.
    """

    a: Floats
    q: Floats

    @property
    def steps(self) -> "Chain":
        """The chain without its first state."""
        return Chain(self.a[1:], self.q[1:])

    def after(self, start: Floats) -> "Chain":
        """Return a chain with these steps, preceded by a first state with the covariance `start`."""
        a = np.concatenate([np.zeros_like(start)[None], self.a])
        q = np.concatenate([start[None], self.q])
        return Chain(a, q)


def transposed(matrices: Floats) -> Floats:
    """The transpose of each matrix in a stack."""
    return matrices.swapaxes(-1, -2)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix in a stack by the corresponding vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def outer(left: Floats, right: Floats) -> Floats:
    """The outer product of each pair of vectors."""
    return left[..., :, None] * right[..., None, :]


def inverse(matrices: Floats) -> Floats:
    """The inverse of each matrix in a stack."""
    if matrices.shape[-1] == 1:
        return 1.0 / matrices
    return np.asarray(np.linalg.inv(matrices), dtype=np.float64)


def earlier(values: Floats) -> Floats:
    """Shift the values along the first axis, so that place k holds entry k − 1 and place 0 holds zero."""
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])


def weighted(y: Floats, noise: Floats | float) -> tuple[Floats, Floats]:
    """Return y and its precision, 1 / `noise` (a variance), with both set to zero where a sample is missing."""
    is_measured = np.isfinite(y)
    return np.where(is_measured, y, 0.0), is_measured / noise


class NotPositiveDefinite(InputError):
    """A covariance or a Hessian has no Cholesky factor."""


class Posterior:
    """The distribution of a chain's states once the energy xᵀ·information·x − 2·driveᵀx is added at each sample.

    It is a chain again: x[k] − mean[k] = gain[k] (x[k − 1] − mean[k − 1]) + root[k] N(0, I).
    `log_noise` is Σ log|Q|, and `log_gain` is what the energy adds to the log-determinant of the states' precision.
    `recursions.eliminate` has the formulas.
    """

    def __init__(self, chain: Chain, information: Floats, drive: Floats) -> None:
        self.chain = chain
        arrays = map(np.ascontiguousarray, (chain.a, chain.q, information, drive))
        # `stiffness[k]` and `_drive_ahead[k]` are the information matrix and vector that samples k, k + 1, … hold about
        # the predicted state A x[k − 1]. `shrink[k]` is (I + Q S)⁻¹, where S is what those samples hold about x[k].
        shrink, self.root, self.stiffness, self._drive_ahead, self.log_noise, self.log_gain = eliminate(*arrays)
        # If a factorisation fails, `eliminate` makes both log-determinants NaN, so it is enough to test one.
        if not np.isfinite(self.log_gain):
            raise NotPositiveDefinite(
                "the process noise Q is singular or overflows in floating point; "
                "bring the length-scale nearer to the time steps and the magnitude nearer to the data"
            )
        self.gain = shrink @ chain.a

    @classmethod
    def observing(cls, chain: Chain, y: Floats, precision: Floats) -> "Posterior":
        """Condition a chain on measurements `y` of its state's first entry. A missing one has a `precision` of zero."""
        information = np.zeros_like(chain.q)
        information[:, 0, 0] = precision
        drive = np.zeros(chain.q.shape[:2])
        drive[:, 0] = precision * y
        return cls(chain, information, drive)

    @cached_property
    def mean(self) -> Floats:
        """The smoothed state at each sample."""
        offsets = self.chain.q @ self._drive_ahead[..., None]
        return propagate(self.gain, offsets)[..., 0]

    @cached_property
    def covariance(self) -> Floats:
        """The smoothed covariance of the state at each sample."""
        return accumulate(self.gain, self.root @ transposed(self.root))

    @cached_property
    def multipliers(self) -> Floats:
        """The Lagrange multipliers r[k] = Q⁻¹(x[k] − A x[k − 1]) of the steps, at the posterior mean x.

        They are computed from the information about the predicted state, as the difference would lose digits.
        """
        predicted = times(self.chain.a, earlier(self.mean))
        return self._drive_ahead - times(self.stiffness, predicted)

    @cached_property
    def log_det_slopes(self) -> Chain:
        """The derivatives of log|C_f + R| in each A and Q."""
        # The derivatives are 2 S A P in A, and S − S A P AᵀS in Q. S (`stiffness`) is the information that this and
        # later samples hold about the predicted state, and P is the smoothed covariance of the previous state.
        s_a = self.stiffness @ self.chain.a
        s_a_p = s_a @ earlier(self.covariance)
        return Chain(a=2 * s_a_p, q=self.stiffness - s_a_p @ transposed(s_a))


def misfit(chain: Chain, x: Floats, r: Floats, y: Floats, precision: Floats) -> tuple[float, Chain]:
    """Return the squared errors ‖y − f‖²_R + Σ ‖x[k] − A x[k − 1]‖²_Q, and their derivatives in each A and Q.

    ‖v‖²_Q means vᵀQ⁻¹v. `x` holds the states, which are kept fixed in the derivatives, and r[k] = Q⁻¹(x[k] − A x[k −
    1]).
    """
    of_measurements = precision @ (y - x[:, 0]) ** 2
    of_steps = np.vdot(r, times(chain.q, r))
    slopes = Chain(a=-2 * outer(r, earlier(x)), q=-outer(r, r))
    return float(of_measurements + of_steps), slopes


def evidence(posterior: Posterior, y: Floats, precision: Floats) -> tuple[float, Chain]:
    """Return −2 log p(y), and its derivatives in each A and Q."""
    squares, slopes = misfit(posterior.chain, posterior.mean, posterior.multipliers, y, precision)
    noise_log_det = np.log(2 * np.pi / precision[precision > 0]).sum()
    # `log_gain` is log|C_f + R| − log|R|, so the sum is log|2π(C_f + R)|.
    log_det = posterior.log_gain + noise_log_det
    log_det_slopes = posterior.log_det_slopes
    return squares + log_det, Chain(slopes.a + log_det_slopes.a, slopes.q + log_det_slopes.q)


def contract(slopes: Chain, change: Chain) -> Floats:
    """Apply the chain rule, to find the derivative of a function in some parameter of each step.

    `slopes` holds the function's derivatives in each A and Q, and `change` the derivatives of A and Q in the parameter.
    `change` may have leading axes for several parameters.
    """
    through_a = np.einsum("kij,...kij->...k", slopes.a, change.a)
    through_q = np.einsum("kij,...kij->...k", slopes.q, change.q)
    return through_a + through_q

"""Block-tridiagonal algebra for a Gauss–Markov chain with a state of any size.

The chain's energy is Σₖ ‖xₖ − Aₖ xₖ₋₁‖²_Qₖ + xₖᵀ Eₖ xₖ − 2 bₖᵀ xₖ with x₋₁ = 0, and E may be indefinite. Its matrix is
factored without forming Q⁻¹, which would swamp E where steps are short beside the length-scale.
"""

import math

import numpy as np
from numba import njit

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

_inlined = njit(inline="always")


@_inlined
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for m in range(left.shape[1]):
                total += left[i, m] * right[m, j]
            out[i, j] = total


@njit(error_model="numpy")
def _factor(matrix: Floats, lower: Floats, inverse: Floats) -> float:
    """Write the Cholesky factor and its inverse. Returns log|matrix|, or NaN unless it is positive definite."""
    log_det = 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for m in range(j):
                rest -= lower[i, m] * lower[j, m]
            if j < i:
                lower[i, j] = rest * inverse[j, j]
            elif rest > 0.0:
                lower[i, i] = math.sqrt(rest)
                log_det += math.log(rest)
            else:
                return math.nan
        inverse[i, i] = 1.0 / lower[i, i]
        for j in range(i):
            rest = 0.0
            for m in range(j, i):
                rest -= lower[i, m] * inverse[m, j]
            inverse[i, j] = rest * inverse[i, i]
    return log_det


@scalar_kernel
def eliminate(a: Floats, q: Floats, e: Floats, b: Floats) -> tuple[Floats, Floats, Floats, Floats, float, float]:
    """Sweep from the last state to the first, leaving each conditional on the one before.

    With (Sₖ, sₖ) the information that samples k, k + 1, … hold on xₖ, this returns for each k `shrink` = (I + QS)⁻¹,
    `root`, a square root of Cov[xₖ | xₖ₋₁], `stiffness` = S·shrink and `drive` = shrinkᵀs; then Σ log|Q| and
    Σ log|I + QS|. The last is NaN if the energy is not positive definite.
    """
    n, size = b.shape
    shrink, root, stiffness, drive = np.empty_like(q), np.empty_like(q), np.empty_like(q), np.empty_like(b)
    lower, unlower, pivot, unpivot = np.zeros_like(q[0]), np.zeros_like(q[0]), np.zeros_like(q[0]), np.zeros_like(q[0])
    later, work, pull = np.zeros_like(q[0]), np.zeros_like(q[0]), np.zeros(size)
    log_noise = log_gain = 0.0
    for k in range(n - 1, -1, -1):
        for i in range(size):
            pull[i] += b[k, i]
            for j in range(size):
                later[i, j] += e[k, i, j]
        log_noise += _factor(q[k], lower, unlower)
        _multiply(later, lower, work)
        _multiply(lower.T, work, stiffness[k])
        for i in range(size):
            stiffness[k, i, i] += 1.0
        log_gain += _factor(stiffness[k], pivot, unpivot)
        if math.isnan(log_noise + log_gain):
            return shrink, root, stiffness, drive, math.nan, math.nan
        _multiply(lower, unpivot.T, root[k])
        _multiply(unpivot, unlower, work)
        _multiply(root[k], work, shrink[k])
        _multiply(later, shrink[k], work)
        for i in range(size):
            drive[k, i] = 0.0
            for j in range(size):
                stiffness[k, i, j] = 0.5 * (work[i, j] + work[j, i])
                drive[k, i] += shrink[k, j, i] * pull[j]
        _multiply(stiffness[k], a[k], work)
        _multiply(a[k].T, work, later)
        for i in range(size):
            pull[i] = 0.0
            for j in range(size):
                pull[i] += a[k, j, i] * drive[k, j]
    return shrink, root, stiffness, drive, log_noise, log_gain


@scalar_kernel
def propagate(a: Floats, inputs: Floats) -> Floats:
    """xₖ = Aₖ xₖ₋₁ + inputsₖ, for each column of the inputs."""
    states = inputs.copy()
    for k in range(1, len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[1]):
                for column in range(inputs.shape[2]):
                    states[k, i, column] += a[k, i, j] * states[k - 1, j, column]
    return states


@scalar_kernel
def accumulate(a: Floats, q: Floats) -> Floats:
    """Pₖ = Aₖ Pₖ₋₁ Aₖᵀ + Qₖ: a sum of positive terms, so no variance can come out negative."""
    covariance, work, carried = q.copy(), np.empty_like(q[0]), np.empty_like(q[0])
    for k in range(1, len(a)):
        _multiply(a[k], covariance[k - 1], work)
        _multiply(work, a[k].T, carried)
        for i in range(len(carried)):
            for j in range(len(carried)):
                covariance[k, i, j] += carried[i, j]
    return covariance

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
    """Write left @ right into `out`. For matrices this small, loops are faster than a call to BLAS."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for m in range(left.shape[1]):
                total += left[i, m] * right[m, j]
            out[i, j] = total


@njit(error_model="numpy")
def _factor(matrix: Floats, lower: Floats, inverse: Floats) -> float:
    """Write the Cholesky factor of `matrix` into `lower`, and the factor's inverse into `inverse`.

    Returns log|matrix|, or NaN if the matrix is not positive definite.
    """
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
    """Run a backward information filter, which gives the distribution of each state given the previous one.

    With (Sₖ, sₖ) the information that samples k, k + 1, … hold on xₖ, this returns for each k `shrink` = (I + QS)⁻¹,
    `root`, a square root of Cov[xₖ | xₖ₋₁], `stiffness` = S·shrink and `drive` = shrinkᵀs; then Σ log|Q| and
    Σ log|I + QS|. The last is NaN if the energy is not positive definite.
    """
    samples, size = b.shape
    shrink = np.empty_like(q)
    root = np.empty_like(q)
    stiffness = np.empty_like(q)
    drive = np.empty_like(b)
    log_noise = log_gain = 0.0

    # S and s.
    information = np.zeros_like(q[0])
    information_vector = np.zeros(size)
    # The Cholesky factors L of Q and M of I + LᵀS L, with their inverses.
    noise_factor = np.zeros_like(q[0])
    noise_factor_inverse = np.zeros_like(q[0])
    pivot_factor = np.zeros_like(q[0])
    pivot_factor_inverse = np.zeros_like(q[0])
    work = np.zeros_like(q[0])

    for k in range(samples - 1, -1, -1):
        # Add this sample's own energy.
        for i in range(size):
            information_vector[i] += b[k, i]
            for j in range(size):
                information[i, j] += e[k, i, j]

        # Factor Q, and then I + LᵀS L, using stiffness[k] as scratch space.
        log_noise += _factor(q[k], noise_factor, noise_factor_inverse)
        _multiply(information, noise_factor, work)
        _multiply(noise_factor.T, work, stiffness[k])
        for i in range(size):
            stiffness[k, i, i] += 1.0
        log_gain += _factor(stiffness[k], pivot_factor, pivot_factor_inverse)
        if math.isnan(log_noise + log_gain):
            return shrink, root, stiffness, drive, math.nan, math.nan

        # root = L M⁻ᵀ, and shrink = root M⁻¹L⁻¹.
        _multiply(noise_factor, pivot_factor_inverse.T, root[k])
        _multiply(pivot_factor_inverse, noise_factor_inverse, work)
        _multiply(root[k], work, shrink[k])
        _multiply(information, shrink[k], work)
        for i in range(size):
            drive[k, i] = 0.0
            for j in range(size):
                stiffness[k, i, j] = 0.5 * (work[i, j] + work[j, i])
                drive[k, i] += shrink[k, j, i] * information_vector[j]

        # Carry the information back to the state before: S = Aᵀ·stiffness·A, and s = Aᵀ·drive.
        _multiply(stiffness[k], a[k], work)
        _multiply(a[k].T, work, information)
        for i in range(size):
            information_vector[i] = 0.0
            for j in range(size):
                information_vector[i] += a[k, j, i] * drive[k, j]
    return shrink, root, stiffness, drive, log_noise, log_gain


@scalar_kernel
def propagate(a: Floats, inputs: Floats) -> Floats:
    """Run the recursion xₖ = Aₖ xₖ₋₁ + inputsₖ on each column of `inputs`, of shape (samples, state, columns)."""
    states = inputs.copy()
    for k in range(1, len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[1]):
                for column in range(inputs.shape[2]):
                    states[k, i, column] += a[k, i, j] * states[k - 1, j, column]
    return states


@scalar_kernel
def accumulate(a: Floats, q: Floats) -> Floats:
    """Return the state covariances Pₖ = Aₖ Pₖ₋₁ Aₖᵀ + Qₖ. Nothing is subtracted, so no variance can be negative."""
    covariance = q.copy()
    work = np.empty_like(q[0])
    carried = np.empty_like(q[0])
    for k in range(1, len(a)):
        _multiply(a[k], covariance[k - 1], work)
        _multiply(work, a[k].T, carried)
        for i in range(len(carried)):
            for j in range(len(carried)):
                covariance[k, i, j] += carried[i, j]
    return covariance

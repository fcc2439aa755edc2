"""Solve the general solver's block-tridiagonal systems, in LAPACK's banded storage.

That storage has a row for each diagonal: entry (i, j) of the matrix is at [d + i − j, j], where d
is the row that holds the main diagonal.

A chain is a linear Gauss–Markov model, with a transition matrix A and a noise covariance Q for each step. R is the
covariance of the measurement noise. A pull is the term ½ xᵀ·stiffness·x − forceᵀx, by which penalties act on the
chain's states x.
"""

import numpy as np
from scipy import linalg, sparse

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.optimise import Metric, Pull
from rnsgp_pipe.solvers.statespace.general.chain import Chain, NotPositiveDefinite, transposed

# `banded_metric` raises the diagonal by this fraction, as a very smooth prior is numerically singular.
_JITTER = 1e-13


def _add_blocks(band: Floats, main_diagonal: int, blocks: Floats, row: int, column: int, stride: int) -> None:
    """Add blocks[k] to a banded matrix, with its corner at (row, column) + k·stride.

    `main_diagonal` is the band's row for that diagonal. Entries above the band's first row are left out.
    """
    for i, j in np.ndindex(blocks.shape[1:]):
        band_row = main_diagonal + (row + i) - (column + j)
        if band_row >= 0:
            band[band_row, column + j :: stride][: len(blocks)] += blocks[:, i, j]


def banded_metric(diagonal: Floats, below: Floats, extra: sparse.csr_array) -> Metric:
    """Return a function that solves (M + `extra`) x = vector, for a positive definite block-tridiagonal M.

    `diagonal` has M's blocks on the diagonal, and `below` those just below it. `extra` is symmetric and banded.
    """
    samples, size, _ = diagonal.shape
    lower = sparse.tril(extra, format="coo")
    offsets = lower.row - lower.col
    # Only the lower triangle is stored, with the main diagonal in row 0. M's two blocks span 2·size diagonals.
    band_rows = max(2 * size, offsets.max(initial=0) + 1)
    band = np.zeros((band_rows, samples * size))
    band[offsets, lower.col] = lower.data
    _add_blocks(band, 0, diagonal, row=0, column=0, stride=size)
    _add_blocks(band, 0, below, row=size, column=0, stride=size)
    band[0] *= 1 + _JITTER
    factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
    return lambda vector: linalg.cho_solve_banded((factor, True), vector, check_finite=False)


def pulled_states(chain: Chain, y: Floats, precision: Floats, pull: Pull) -> tuple[Floats, Floats]:
    """Return the most probable states x given `y` and a pull, and the multipliers r[k] = Q⁻¹(x[k] − A x[k − 1]).

    The pull may couple distant samples. Its terms are halved below, as the equations are half the objective's gradient.

    With (D x)[k] = x[k] − A x[k − 1], they solve a saddle-point system that needs no Q⁻¹:

        −Q r + D x = 0,        Dᵀr + (R⁻¹ + stiffness/2) x = R⁻¹y + force/2.

    The unknowns are interleaved as r₀, x₀, r₁, x₁, …, which keeps the band narrow.
    """
    samples, size, _ = chain.a.shape
    stride = 2 * size
    # Where r₀ and x₀ start among the unknowns.
    r_start = 0
    x_start = size

    stiffness = pull.stiffness.tocoo()
    rows = _interleaved(stiffness.row, size)
    columns = _interleaved(stiffness.col, size)
    width = max(stride - 1, (rows - columns).max(initial=0))
    band = np.zeros((2 * width + 1, samples * stride))
    # R⁻¹ + stiffness/2.
    band[width + rows - columns, columns] = stiffness.data / 2
    band[width, x_start::stride] += precision
    # −Q, and then the two blocks that each of D and Dᵀ has for a sample.
    identity = np.broadcast_to(np.eye(size), chain.a.shape)
    _add_blocks(band, width, -chain.q, r_start, r_start, stride)
    _add_blocks(band, width, identity, r_start, x_start, stride)
    _add_blocks(band, width, identity, x_start, r_start, stride)
    _add_blocks(band, width, -chain.a[1:], r_start + stride, x_start, stride)
    _add_blocks(band, width, -transposed(chain.a[1:]), x_start, r_start + stride, stride)

    # On (sample, r or x, entry of the state).
    right_side = np.zeros((samples, 2, size))
    right_side[:, 1] = pull.force.reshape(samples, size) / 2
    right_side[:, 1, 0] += precision * y
    try:
        solution = linalg.solve_banded((width, width), band, right_side.ravel(), check_finite=False)
    except linalg.LinAlgError:
        raise NotPositiveDefinite("the process noise Q is singular; raise the magnitude's baseline") from None
    r, x = solution.reshape(right_side.shape).swapaxes(0, 1)
    return x, r


def _interleaved(index: np.ndarray, size: int) -> np.ndarray:
    """Convert indices into x₀, x₁, … to indices into r₀, x₀, r₁, x₁, …, where each vector has `size` entries."""
    multipliers_before = index // size + 1
    return index + multipliers_before * size

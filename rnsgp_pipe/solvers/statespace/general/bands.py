"""Block-tridiagonal matrices in sparse and in LAPACK's banded storage."""

import numpy as np
from scipy import linalg, sparse

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.optimise import Metric, Pull
from rnsgp_pipe.solvers.statespace.general.chain import Chain, NotPositiveDefinite, transposed


def _place(band: Floats, diagonal: int, blocks: Floats, row: int, column: int, stride: int) -> None:
    """Add blocks[k] with its corner at (row, column) + k·stride. Entries above the band's first row are left out."""
    for i, j in np.ndindex(blocks.shape[1:]):
        if (offset := diagonal + row + i - column - j) >= 0:
            band[offset, column + j :: stride][: len(blocks)] += blocks[:, i, j]


def banded_metric(diagonal: Floats, below: Floats, extra: sparse.csr_array) -> Metric:
    """The inverse of a positive definite block-tridiagonal matrix plus a symmetric banded one."""
    count, size, _ = diagonal.shape
    lower = sparse.tril(extra, format="coo")
    offsets = lower.row - lower.col
    band = np.zeros((max(2 * size, offsets.max(initial=0) + 1), count * size))
    band[offsets, lower.col] = lower.data
    _place(band, 0, diagonal, 0, 0, size)
    _place(band, 0, below, size, 0, size)
    # A very smooth prior is singular to rounding.
    band[0] *= 1 + 1e-13
    factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
    return lambda vector: linalg.cho_solve_banded((factor, True), vector, check_finite=False)


def pulled_states(chain: Chain, y: Floats, precision: Floats, pull: Pull) -> tuple[Floats, Floats]:
    """The best states x under a pull that may tie distant samples, and their multipliers r.

    The unknowns are interleaved as r₀, x₀, r₁, x₁, … in the saddle-point system −Q r + D x = 0,
    Dᵀr + (R⁻¹ + stiffness/2) x = R⁻¹y + force/2, with (D x)[k] = x[k] − A x[k − 1]. It needs no Q⁻¹.
    """
    count, size, _ = chain.a.shape
    stride, ties = 2 * size, pull.stiffness.tocoo()
    rows, columns = (index + (index // size + 1) * size for index in (ties.row, ties.col))
    width = max(stride - 1, (rows - columns).max(initial=0))
    band = np.zeros((2 * width + 1, count * stride))
    band[width + rows - columns, columns] = ties.data / 2
    band[width, size::stride] += precision
    identity = np.broadcast_to(np.eye(size), chain.a.shape)
    _place(band, width, -chain.q, 0, 0, stride)
    _place(band, width, identity, 0, size, stride)
    _place(band, width, identity, size, 0, stride)
    _place(band, width, -chain.a[1:], stride, size, stride)
    _place(band, width, -transposed(chain.a[1:]), size, stride, stride)
    right = np.zeros((count, 2, size))
    right[:, 1] = pull.force.reshape(count, size) / 2
    right[:, 1, 0] += precision * y
    try:
        solution = linalg.solve_banded((width, width), band, right.ravel(), check_finite=False).reshape(right.shape)
    except linalg.LinAlgError:
        raise NotPositiveDefinite("the process noise Q is singular; raise the magnitude's baseline") from None
    return solution[:, 1], solution[:, 0]

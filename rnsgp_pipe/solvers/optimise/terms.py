"""All of a model's penalties as one sum, Σ cost(A_f f + A_u u): equations (6) and (14) of the paper.

f is the signal, and u has the departures of its length-scale and magnitude from their baselines. λ is a penalty's
strength, and ρ its weight in ADMM's augmented Lagrangian.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Penalty
from rnsgp_pipe.models.penalties import is_l1, strength_of


def differences(samples: int, order: int) -> sparse.csr_array:
    """Return the sparse matrix D for which D @ x equals `np.diff(x, order)`, where x has `samples` entries."""
    matrix = sparse.eye_array(samples, format="csr")
    for _ in range(min(order, samples)):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def _has_effect(penalty: Penalty, matrix: sparse.csr_array) -> bool:
    """Decide whether a term can be nonzero. It cannot if its matrix is zero, or if it is L1 with λ = 0."""
    is_switched_off = is_l1(penalty) and not strength_of(penalty)
    return matrix.count_nonzero() > 0 and not is_switched_off


class Terms:
    """Penalties with their matrices over (f, u), stacked into one matrix A. A term is one penalty with its rows.

    `f_scale` and `u_scale` say what counts as a change of one unit in each unknown. Each matrix is divided by its
    largest response to such a change, and λ and ρ make up for it. So one tolerance and one default ρ serve whatever
    the units of the data and of the operator.

    Attributes
    ----------
    penalties, given_rho : list
        Each term's penalty, and the ρ that the user gave it, if any.
    rows, sizes
        Each term's rows of A, and their number.
    units : ndarray
        What each term's matrix was divided by.
    strengths, row_strengths : ndarray
        λ in those units, by term and by row. For a penalty other than L1 it is the λ that is as steep, which only
        steers ρ and the stopping.
    on_f, on_u, to_f, to_u : sparse array
        A_f and A_u, and their transposes.
    """

    def __init__(self, penalties: Sequence[tuple[Penalty, sparse.csr_array]], f_scale: Floats, u_scale: Floats) -> None:
        effective = [(penalty, matrix) for penalty, matrix in penalties if _has_effect(penalty, matrix)]
        self.penalties = [penalty for penalty, _ in effective]
        matrices = [matrix for _, matrix in effective]
        self.given_rho = [penalty.rho for penalty in self.penalties]
        self.sizes = np.array([matrix.shape[0] for matrix in matrices], dtype=np.intp)
        self.rows = [slice(start, stop) for start, stop in pairwise([0, *np.cumsum(self.sizes)])]

        scale = np.concatenate([f_scale, u_scale])
        self.units = np.array([np.sqrt((matrix.power(2) @ scale**2).max()) for matrix in matrices])
        unscaled_strengths = list(map(strength_of, self.penalties, self.sizes, self.units))
        self.strengths = np.array(unscaled_strengths) * self.units
        self.row_strengths = self.by_row(self.strengths)

        scaled = [matrix / unit for matrix, unit in zip(matrices, self.units, strict=True)]
        # An empty block gives the stack its width even without any penalty.
        no_rows = sparse.csr_array((0, len(scale)))
        self._matrix = sparse.vstack([no_rows, *scaled], format="csr")
        self._matrix.eliminate_zeros()
        self._f_columns = slice(None, len(f_scale))
        self._u_columns = slice(len(f_scale), None)
        self.on_f = self._matrix[:, self._f_columns]
        self.on_u = self._matrix[:, self._u_columns]
        self.to_f = self.on_f.T.tocsr()
        self.to_u = self.on_u.T.tocsr()

    @property
    def act_on_f(self) -> bool:
        """Whether any penalty involves f."""
        return self.on_f.nnz > 0

    def strength(self, penalty: Penalty | None) -> float:
        """Return the λ of `penalty` in the user's own units, or zero if the penalty is not among the terms."""
        for candidate, strength, unit in zip(self.penalties, self.strengths, self.units, strict=True):
            if candidate is penalty:
                return float(strength / unit)
        return 0.0

    def by_row(self, by_term: Floats) -> Floats:
        """Repeat each term's number for all of its rows."""
        return np.repeat(by_term, self.sizes)

    def largest(self, by_row: Floats) -> Floats:
        """Return the largest absolute value within each term, given a value for each row of A."""
        return np.array([np.abs(by_row[rows]).max() for rows in self.rows])

    def apply(self, f: Floats, u: Floats) -> Floats:
        """Return the values that the penalties act on, A_f f + A_u u."""
        return self.on_f @ f + self.on_u @ u if self.act_on_f else self.on_u @ u

    def cost(self, values: Floats) -> float:
        """Return the sum of the penalties on `values`, which are in the scaled units that `apply` returns."""
        terms = zip(self.penalties, self.rows, self.units, strict=True)
        return float(sum(np.sum(penalty.cost(values[rows] * unit)) for penalty, rows, unit in terms))

    def prox(self, values: Floats, rho: Floats) -> Floats:
        """Apply each penalty's proximal operator to its rows of `values`. `rho` has one ρ for each term."""
        result = np.empty_like(values)
        for penalty, rows, unit, term_rho in zip(self.penalties, self.rows, self.units, rho, strict=True):
            before = values[rows]
            # The penalty works in the user's units, in which the step size 1/ρ becomes unit²/ρ.
            after = np.asarray(penalty.prox(before * unit, unit**2 / term_rho))
            if after.shape != before.shape or (np.isfinite(before) & ~np.isfinite(after)).any():
                raise InputError(f"{type(penalty).__name__}.prox must give a finite number for each entry of x")
            result[rows] = after / unit
        return result

    def stiffness(self, weights: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the Hessian Σ weight·AᵀA of the quadratic Σ weight/2·‖A (f, u)‖², with one weight for each term.

        The result is the diagonal block for f and the diagonal block for u. The blocks that mix the two are left out.
        """
        size = self._matrix.shape[1]
        total = sparse.csr_array((size, size))
        for weight, gram in zip(weights, self._grams, strict=True):
            total = total + weight * gram
        return total[self._f_columns, self._f_columns], total[self._u_columns, self._u_columns]

    @cached_property
    def _grams(self) -> list[sparse.csr_array]:
        """AᵀA of each term."""
        return [(self._matrix[rows].T @ self._matrix[rows]).tocsr() for rows in self.rows]

    def snapped(self, f: Floats, u: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return f and u with the exact zeros and bounds of `values` copied in, which ADMM's iterates only approach.

        `values` is the result of the proximal step, with an entry for each row of A. An entry can be copied only if its
        row involves a single unknown. For an L1 penalty only the zeros are copied. Any other penalty may have bounds or
        kinks anywhere, so all of its entries are copied.
        """
        row_starts = self._matrix.indptr
        picks_one_unknown = np.diff(row_starts) == 1
        is_other_penalty = np.repeat([not is_l1(penalty) for penalty in self.penalties], self.sizes).astype(bool)
        rows = np.flatnonzero(picks_one_unknown & ((values == 0) | is_other_penalty))
        columns = self._matrix.indices[row_starts[rows]]
        coefficients = self._matrix.data[row_starts[rows]]

        unknowns = np.concatenate([f, u])
        # Adding zero turns −0.0 into 0.0.
        unknowns[columns] = values[rows] / coefficients + 0.0
        return unknowns[self._f_columns], unknowns[self._u_columns]

"""All of a model's penalties as one sum, Σ cost(A_f f + A_u u)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Penalty
from rnsgp_pipe.models.penalties import is_l1, strength_of


def differences(samples: int, order: int) -> sparse.csr_array:
    """The matrix of `np.diff(x, order)`."""
    matrix = sparse.eye_array(samples, format="csr")
    for _ in range(min(order, samples)):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


class Terms:
    """Penalties with their matrices over (f, u), stacked.

    Each matrix is divided by its largest response to a change of `scale` in the unknowns, and λ and ρ make up for it.
    So one tolerance and one default ρ serve whatever the units of the data and of the operator. For a penalty other
    than L1, `strengths` has the λ that is as steep, which only steers ρ and the stopping.
    """

    def __init__(self, penalties: Sequence[tuple[Penalty, sparse.csr_array]], f_scale: Floats, u_scale: Floats) -> None:
        scale, self._split = np.concatenate([f_scale, u_scale]), len(f_scale)
        kept = [(penalty, matrix) for penalty, matrix in penalties if matrix.count_nonzero()]
        kept = [(penalty, matrix) for penalty, matrix in kept if not is_l1(penalty) or strength_of(penalty)]
        self.penalties = [penalty for penalty, _ in kept]
        self.units = np.array([np.sqrt((matrix.power(2) @ scale**2).max()) for _, matrix in kept])
        self.given_rho = [penalty.rho for penalty, _ in kept]
        self.sizes = np.array([matrix.shape[0] for _, matrix in kept], dtype=np.intp)
        self.strengths = np.array([*map(strength_of, self.penalties, self.sizes, self.units)]) * self.units
        self.rows = [slice(*ends) for ends in pairwise([0, *np.cumsum(self.sizes)])]
        blocks = [matrix / unit for (_, matrix), unit in zip(kept, self.units, strict=True)]
        self._matrix = sparse.vstack([sparse.csr_array((0, len(scale))), *blocks], format="csr")
        self._matrix.eliminate_zeros()
        self.on_f, self.on_u = self._matrix[:, : self._split], self._matrix[:, self._split :]
        self.to_f, self.to_u = self.on_f.T.tocsr(), self.on_u.T.tocsr()
        self.row_strengths = self.by_row(self.strengths)

    @property
    def act_on_f(self) -> bool:
        return self.on_f.nnz > 0

    def strength(self, penalty: Penalty | None) -> float:
        """The λ of one of the penalties in its own units, and zero for any other."""
        return next(
            (float(self.strengths[i] / self.units[i]) for i, p in enumerate(self.penalties) if p is penalty), 0.0
        )

    def by_row(self, by_term: Floats) -> Floats:
        return np.repeat(by_term, self.sizes)

    def largest(self, by_row: Floats) -> Floats:
        """The largest magnitude within each term."""
        return np.array([np.abs(by_row[rows]).max() for rows in self.rows])

    def apply(self, f: Floats, u: Floats) -> Floats:
        return self.on_f @ f + self.on_u @ u if self.act_on_f else self.on_u @ u

    def cost(self, values: Floats) -> float:
        terms = zip(self.penalties, self.rows, self.units, strict=True)
        return float(sum(np.sum(penalty.cost(values[rows] * unit)) for penalty, rows, unit in terms))

    def prox(self, values: Floats, rho: Floats) -> Floats:
        """Each penalty's proximal step on its rows, with a ρ for each term."""
        result = np.empty_like(values)
        for penalty, rows, unit, weight in zip(self.penalties, self.rows, self.units, rho, strict=True):
            found = np.asarray(penalty.prox(values[rows] * unit, unit**2 / weight))
            if found.shape != values[rows].shape or (np.isfinite(values[rows]) & ~np.isfinite(found)).any():
                raise InputError(f"{type(penalty).__name__}.prox must give a finite number for each entry of x")
            result[rows] = found / unit
        return result

    def stiffness(self, weights: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The f block and the u block of Σ weight·AᵀA, with a weight for each term."""
        size = self._matrix.shape[1]
        weighted = (weight * gram for weight, gram in zip(weights, self._grams, strict=True))
        total = sum(weighted, sparse.csr_array((size, size)))
        return total[: self._split, : self._split], total[self._split :, self._split :]

    @cached_property
    def _grams(self) -> list[sparse.csr_array]:
        return [(self._matrix[rows].T @ self._matrix[rows]).tocsr() for rows in self.rows]

    def snapped(self, f: Floats, u: Floats, values: Floats) -> tuple[Floats, Floats]:
        """f and u with the exact value of each row that picks a single unknown, where that value is special.

        Under L1 only zero is. Another penalty may have bounds or kinks anywhere, so all of its values are taken.
        """
        starts, unknowns = self._matrix.indptr, np.concatenate([f, u])
        special = (values == 0) | np.repeat([not is_l1(each) for each in self.penalties], self.sizes).astype(bool)
        rows = np.flatnonzero((np.diff(starts) == 1) & special)
        unknowns[self._matrix.indices[starts[rows]]] = values[rows] / self._matrix.data[starts[rows]] + 0.0
        return unknowns[: self._split], unknowns[self._split :]

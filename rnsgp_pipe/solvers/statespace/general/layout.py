"""Where each process sits in the state z = (f, u^ℓ, u^σ), and the priors and penalties in those terms.

f is the signal without its noise. The processes u^ℓ and u^σ are the departures of its length-scale ℓ and magnitude σ
from their baselines. A process is free if its prior's magnitude is above zero, and otherwise held at zero.
"""

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Derivative, Difference, Floats, Penalty, StateSpaceNSGP
from rnsgp_pipe.solvers.optimise import Terms, differences
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.general.chain import Chain, weighted
from rnsgp_pipe.solvers.statespace.general.discretise import process_chain

# The three parts of z, in order. Each may own a penalty.
_OWNER_NAMES = ("f", "length_scale", "magnitude")


class StateLayout:
    """Converts between the two rows u^ℓ and u^σ and the flat u that the algorithms search over.

    The flat u holds, sample by sample, the whole states of the processes that are free to move
    (of magnitude above zero).

    Attributes
    ----------
    orders : list of int
        The sizes of the states of f, u^ℓ and u^σ.
    free : list of int
        The rows of the free processes: 0 for ℓ, 1 for σ.
    size : int
        The number of entries that each sample has in the flat u.
    columns : ndarray
        Where among those entries the value of each free process is.
    """

    def __init__(self, model: StateSpaceNSGP) -> None:
        self.model = model
        self.orders = [model.order, *(process.sde.size for process in model.processes)]
        self.free = [row for row, process in enumerate(model.processes) if process.magnitude > 0]
        free_sizes = [model.processes[row].sde.size for row in self.free]
        self.size = sum(free_sizes)
        self.columns = np.cumsum([0, *free_sizes])[:-1]

    def values(self, u: Floats, samples: int) -> Floats:
        """Unpack the flat u into the two rows u^ℓ and u^σ. The row of a process that is not free is zero."""
        values = np.zeros((2, samples))
        values[self.free] = u.reshape(samples, self.size)[:, self.columns].T
        return values

    def spread(self, values: Floats) -> Floats:
        """Pack the two rows u^ℓ and u^σ into a flat u, with zeros for any derivatives in the processes' states."""
        u = np.zeros((values.shape[1], self.size))
        u[:, self.columns] = values[self.free].T
        return u.ravel()

    def prior(self, steps: Floats) -> Chain:
        """Return the prior of the free processes, as one block-diagonal chain over `len(steps) + 1` samples."""
        a, q = np.zeros((2, len(steps) + 1, self.size, self.size))
        for row, column in zip(self.free, self.columns, strict=True):
            process = self.model.processes[row]
            entries = slice(column, column + process.sde.size)
            a[:, entries, entries], q[:, entries, entries] = process_chain(process, steps, process.magnitude)
        return Chain(a, q)

    def terms(self, problem: Problem) -> Terms:
        """Collect the penalties of the paper's equation (14), each with a matrix over f's states and the flat u."""
        model = self.model
        samples = len(problem.y)
        # Mark the entries of z that are unknowns: all of f's state, and the states of the free processes.
        is_free = [True, *(process.magnitude > 0 for process in model.processes)]
        is_unknown = np.repeat(is_free, self.orders)

        penalties = [model.penalty, *(process.penalty for process in model.processes)]
        matrices = []
        for owner, penalty in enumerate(penalties):
            if penalty is None:
                continue
            psi = self._psi(owner, penalty)[:, is_unknown]
            psi_on_f, psi_on_u = np.hsplit(psi, [model.order])
            difference_order = penalty.operator.order if isinstance(penalty.operator, Difference) else 0
            across_time = differences(samples, difference_order)
            matrix = sparse.hstack([_kron(across_time, psi_on_f), _kron(across_time, psi_on_u)], format="csr")
            matrices.append((penalty, matrix))
        return Terms(matrices, *self._typical_changes(problem, is_unknown))

    def _typical_changes(self, problem: Problem, is_unknown: np.ndarray) -> tuple[Floats, Floats]:
        """Return the size of a unit change in each entry of f's states, and in each entry of the flat u.

        For f the unit is the smallest standard deviation of the noise, and for u it is one. For an n-th derivative, the
        unit is divided by the n-th power of the median time step. `is_unknown` marks the entries of z that are
        estimated.
        """
        samples = len(problem.y)
        typical_step = np.median(problem.steps[:-1]) if samples > 1 else 1.0
        by_owner = [typical_step ** -np.arange(order, dtype=float) for order in self.orders]
        scale = np.concatenate(by_owner)[is_unknown]
        _, precision = weighted(problem.y, problem.noise)
        noise_std = precision.max() ** -0.5 if np.isfinite(problem.y).any() else 1.0
        f_scale = noise_std * scale[: self.model.order]
        u_scale = scale[self.model.order :]
        return np.tile(f_scale, samples), np.tile(u_scale, samples)

    def _psi(self, owner: int, penalty: Penalty) -> Floats:
        """Return the matrix Ψ that maps one sample's state z to the values on which a penalty acts.

        `owner` is 0 for the penalty on f, 1 for that on u^ℓ, and 2 for that on u^σ.
        """
        name = _OWNER_NAMES[owner]
        order = self.orders[owner]
        total = sum(self.orders)
        # Picks the owner's own state out of z.
        selector = np.eye(order, total, k=sum(self.orders[:owner]))

        operator = penalty.operator
        if operator is None or isinstance(operator, Difference):
            return selector[:1]
        if isinstance(operator, Derivative):
            if operator.order >= order:
                raise InputError(
                    f"the penalty on {name} asks for derivative {operator.order}, which a Matérn process with "
                    f"ν = {order - 0.5:g} does not have; raise its nu, or use Difference({operator.order})"
                )
            return selector[operator.order, None]
        if operator.shape[1] not in (order, total):
            raise InputError(
                f"the penalty on {name} has a matrix with {operator.shape[1]} columns; Ψ needs {order} for that "
                f"process's own state or {total} for the whole state. A matrix over the samples needs BatchNSGP"
            )
        psi = operator @ selector if operator.shape[1] == order else operator
        involves_f = psi[:, : self.model.order].any()
        if involves_f and self.model.objective != "joint":
            raise InputError(f"the penalty on {name} involves f, which cannot be integrated out; use objective='joint'")
        return psi


def _kron(across_time: sparse.csr_array, within_state: Floats) -> sparse.csr_array:
    """Return the sparse matrix that applies `within_state` at each sample, and then `across_time` to the results."""
    product = sparse.kron(across_time, sparse.csr_array(within_state), format="csr")
    return sparse.csr_array(product, dtype=float)

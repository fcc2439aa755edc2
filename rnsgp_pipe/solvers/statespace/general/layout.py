"""Where each process sits in the state z = (f, u^ℓ, u^σ), and the priors and penalties in those terms."""

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Derivative, Difference, Floats, Penalty, StateSpaceNSGP
from rnsgp_pipe.solvers.optimise import Terms, differences
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.general.chain import Chain, weighted
from rnsgp_pipe.solvers.statespace.general.discretise import process_chain

_NAMES = ("f", "length_scale", "magnitude")


class StateLayout:
    """The solver's u holds, sample by sample, the states of the processes that are free (of magnitude above zero)."""

    def __init__(self, model: StateSpaceNSGP) -> None:
        self.model = model
        self.orders = [model.order, *(process.sde.size for process in model.processes)]
        self.free = [row for row, process in enumerate(model.processes) if process.magnitude > 0]
        sizes = [self.orders[row + 1] for row in self.free]
        self.size = sum(sizes)
        self.columns = np.cumsum([0, *sizes])[:-1]
        """Where the value of each free process is within one sample's u."""

    def values(self, u: Floats, samples: int) -> Floats:
        """u^ℓ and u^σ as two rows."""
        values = np.zeros((2, samples))
        values[self.free] = u.reshape(samples, self.size)[:, self.columns].T
        return values

    def spread(self, values: Floats) -> Floats:
        """The transpose of `values`."""
        u = np.zeros((values.shape[1], self.size))
        u[:, self.columns] = values[self.free].T
        return u.ravel()

    def prior(self, steps: Floats) -> Chain:
        """The free processes as one chain over `len(steps) + 1` samples."""
        a, q = np.zeros((2, len(steps) + 1, self.size, self.size))
        for row, column in zip(self.free, self.columns, strict=True):
            process, order = self.model.processes[row], self.orders[row + 1]
            own = np.s_[:, column : column + order, column : column + order]
            a[own], q[own] = process_chain(process, steps, process.magnitude)
        return Chain(a, q)

    def terms(self, problem: Problem) -> Terms:
        model, samples = self.model, len(problem.y)
        kept = np.repeat([True, *(process.magnitude > 0 for process in model.processes)], self.orders)
        matrices = []
        for owner, penalty in enumerate([model.penalty, *(process.penalty for process in model.processes)]):
            if penalty is not None:
                psi = self._psi(owner, penalty)[:, kept]
                lags = penalty.operator.order if isinstance(penalty.operator, Difference) else 0
                parts = [_kron(differences(samples, lags), part) for part in np.hsplit(psi, [model.order])]
                matrices.append((penalty, sparse.hstack(parts, format="csr")))
        step = np.median(problem.steps[:-1]) if samples > 1 else 1.0
        scale = np.concatenate([step ** -np.arange(order, dtype=float) for order in self.orders])[kept]
        noise = weighted(problem.y, problem.noise)[1].max() ** -0.5 if np.isfinite(problem.y).any() else 1.0
        return Terms(matrices, np.tile(noise * scale[: model.order], samples), np.tile(scale[model.order :], samples))

    def _psi(self, owner: int, penalty: Penalty) -> Floats:
        """The penalty's Ψ over the whole state."""
        name, order, total = _NAMES[owner], self.orders[owner], sum(self.orders)
        own, operator = np.eye(order, total, k=sum(self.orders[:owner])), penalty.operator
        if operator is None or isinstance(operator, Difference):
            return own[:1]
        if isinstance(operator, Derivative):
            if operator.order >= order:
                raise InputError(
                    f"the penalty on {name} asks for derivative {operator.order}, which a Matérn process with "
                    f"ν = {order - 0.5:g} does not have; raise its nu, or use Difference({operator.order})"
                )
            return own[operator.order, None]
        if operator.shape[1] not in (order, total):
            raise InputError(
                f"the penalty on {name} has a matrix with {operator.shape[1]} columns; Ψ needs {order} for that "
                f"process's own state or {total} for the whole state. A matrix over the samples needs BatchNSGP"
            )
        psi = operator @ own if operator.shape[1] == order else operator
        if psi[:, : self.model.order].any() and self.model.objective != "joint":
            raise InputError(f"the penalty on {name} involves f, which cannot be integrated out; use objective='joint'")
        return psi


def _kron(across_time: sparse.csr_array, within_state: Floats) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(across_time, sparse.csr_array(within_state), format="csr"), dtype=float)

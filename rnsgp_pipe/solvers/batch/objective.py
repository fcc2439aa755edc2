"""The batch objective 𝓛^NSGP of the paper, and its marginal counterpart, with f solved for."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import BatchNSGP, Derivative, Difference, Floats, Penalty, Process
from rnsgp_pipe.solvers.batch.dense import JITTER, Regression, inverse_and_log_det
from rnsgp_pipe.solvers.batch.kernel import Paciorek, stationary
from rnsgp_pipe.solvers.optimise import Metric, Point, Pull, Terms, differences
from rnsgp_pipe.solvers.series import Series
from rnsgp_pipe.solvers.statespace.general.chain import weighted

_LEAST_CURVATURE = 1e-2


class Expansion(NamedTuple):
    """What the derivatives at one u are made of: τ = C_f⁻¹ f, and the inverse in the derivative of the log-determinant.

    `rows` has a matrix D for each free process, such that ∂C_f/∂(its log-parameter at sample m) is D's row m laid
    along row m and along column m.
    """

    kernel: Paciorek
    tau: Floats
    inverse: Floats
    rows: list[Floats]

    @property
    def weights(self) -> Floats:
        """The derivative of the objective in C_f."""
        return self.inverse - np.outer(self.tau, self.tau)

    @property
    def shifts(self) -> Floats:
        """(∂C_f/∂θ) τ, with a column for each log-parameter θ."""
        return np.hstack([np.diag(rows @ self.tau) + rows.T * self.tau for rows in self.rows])


def process_covariance(process: Process, t: Floats) -> Floats:
    covariance = stationary(process.nu, t[:, None] - t, process.length_scale, process.magnitude)[0]
    return covariance + JITTER * process.magnitude**2 * np.eye(len(t))


def signal_kernel(model: BatchNSGP, t: Floats, u: Floats) -> Paciorek:
    return Paciorek(model.nu, t, model.length_scale.value(u[0]), model.magnitude.value(u[1]))


class BatchObjective:
    """The solver's u holds the free processes (those of magnitude above zero), one after the other."""

    def __init__(self, model: BatchNSGP, series: Series) -> None:
        self.model, self.t, self.samples = model, series.t, len(series.t)
        self.y, self.precision = weighted(series.y - (model.mean or 0.0), model.noise_variance)
        self.free = [row for row, process in enumerate(model.processes) if process.magnitude > 0]
        self.terms = self._terms()
        priors = [inverse_and_log_det(process_covariance(model.processes[row], self.t)) for row in self.free]
        self.prior_precision = linalg.block_diag(np.zeros((0, 0)), *(precision for precision, _ in priors))
        self._prior_log_det = sum(log_det + self.samples * np.log(2 * np.pi) for _, log_det in priors)

    def values(self, u: Floats) -> Floats:
        """u^ℓ and u^σ as two rows."""
        values = np.zeros((2, self.samples))
        values[self.free] = u.reshape(len(self.free), self.samples)
        return values

    def start(self) -> Floats:
        return np.zeros(len(self.free) * self.samples)

    def at(self, u: Floats, pull: Pull | None = None) -> Point:
        kernel = signal_kernel(self.model, self.t, self.values(u))
        covariance = kernel.covariance
        np.fill_diagonal(covariance, covariance.diagonal() * (1 + JITTER))
        if self.model.objective == "joint":
            inverse, log_det = inverse_and_log_det(covariance)
            tau = self._tau(covariance, pull)
            f = covariance @ tau
            value = self.precision @ (self.y - f) ** 2 + f @ tau + log_det + self.samples * np.log(2 * np.pi)
        else:
            given_u = Regression(covariance, self.y, self.precision)
            inverse, tau, f, value = given_u.gain, given_u.tau, given_u.mean, given_u.evidence
        local = Expansion(kernel, tau, inverse, [covariance if row else kernel.row_slope for row in self.free])
        prior_pull = self.prior_precision @ u
        gradient = self.log_derivatives(u)[0] * self._log_gradient(local) + 2 * prior_pull
        return Point(u, f, float(value + u @ prior_pull + self._prior_log_det), gradient, local)

    def _tau(self, covariance: Floats, pull: Pull | None) -> Floats:
        system, right = np.eye(self.samples) + self.precision[:, None] * covariance, self.precision * self.y
        if pull is not None:
            system, right = system + pull.stiffness @ covariance / 2, right + pull.force / 2
        return np.asarray(np.linalg.solve(system, right), dtype=np.float64)

    def _log_gradient(self, local: Expansion) -> Floats:
        """tr[(C_f⁻¹ − ττᵀ) ∂C_f] of the paper's last appendix, for all samples at once."""
        weights = local.weights
        return 2 * np.ravel([np.einsum("ij,ij->i", weights, rows) for rows in local.rows])

    def log_derivatives(self, u: Floats) -> Floats:
        """The slopes and the curvatures of the log-parameters in u, as two rows."""
        values = self.values(u)
        each = [np.array(self.model.processes[row].log_derivatives(values[row])) for row in self.free]
        return np.hstack([np.zeros((2, 0)), *each])

    def hessian(self, point: Point) -> Floats:
        """The Hessian in u, with f following u and no pull on it."""
        local, (slope, curvature) = point.detail, self.log_derivatives(point.u)
        shifts, gain = local.shifts, Regression(local.kernel.covariance, self.y, self.precision).gain
        in_logs = self._trace_terms(local) + 2 * shifts.T @ gain @ shifts
        bend = np.diag(curvature * self._log_gradient(local))
        return np.outer(slope, slope) * in_logs + bend + 2 * self.prior_precision

    def _trace_terms(self, local: Expansion) -> Floats:
        """tr[(W − ττᵀ) ∂²C_f] − tr[W ∂C_f W ∂C_f], with W the expansion's inverse."""
        weights, solved = local.weights, [rows @ local.inverse for rows in local.rows]

        def block(i: int, j: int) -> Floats:
            # σ only scales rows and columns, so a derivative in log σ leaves a matrix as it is.
            both_lengths = self.free[i] == self.free[j] == 0
            same, crossed = local.kernel.second_derivatives() if both_lengths else (local.rows[i], local.rows[i])
            fisher = solved[i] * solved[j].T + local.inverse * (solved[i] @ local.rows[j].T)
            return 2 * (np.diag((weights * same).sum(axis=1)) + weights * crossed - fisher)

        if len(self.free) == 1:
            return block(0, 0)
        mixed = block(0, 1)
        return np.block([[block(0, 0), mixed], [mixed.T, block(1, 1)]])

    def metric(self, point: Point, stiffness: sparse.csr_array) -> Metric:
        """The Hessian, with the sign of any negative curvature turned."""
        matrix = self.hessian(point) + stiffness.toarray()
        try:
            factor = linalg.cho_factor(matrix)
        except linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(matrix)
            return lambda vector: axes @ (vector @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        return lambda vector: linalg.cho_solve(factor, vector, check_finite=False)

    def _terms(self) -> Terms:
        model, samples = self.model, self.samples
        owners = {"f": model.penalty, "length_scale": model.length_scale.penalty, "magnitude": model.magnitude.penalty}
        selectors = np.eye(3)[:, [0, *(row + 1 for row in self.free)]]
        matrices = [
            (penalty, sparse.csr_array(sparse.kron(selector[None], _phi(name, penalty, samples), format="csr")))
            for (name, penalty), selector in zip(owners.items(), selectors, strict=True)
            if penalty is not None
        ]
        noise = self.precision.max() ** -0.5 if self.precision.any() else 1.0
        return Terms(matrices, np.full(samples, noise), np.ones(len(self.free) * samples))


def _phi(name: str, penalty: Penalty, samples: int) -> sparse.csr_array:
    operator = penalty.operator
    if operator is None or isinstance(operator, Difference):
        return differences(samples, operator.order if operator else 0)
    if isinstance(operator, Derivative):
        raise InputError(
            f"the penalty on {name} asks for a derivative, which only a state-space model holds; "
            f"use Difference({operator.order}), or StateSpaceNSGP"
        )
    if operator.shape[1] != samples:
        raise InputError(
            f"the penalty on {name} has a matrix with {operator.shape[1]} columns; Φ needs one for each of the "
            f"{samples} samples"
        )
    return sparse.csr_array(operator)

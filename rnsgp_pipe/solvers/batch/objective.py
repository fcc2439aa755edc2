"""The batch objective 𝓛^NSGP, equation (5) of the paper, and its marginal counterpart, with f solved for.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. Those two rows are u^ℓ and u^σ. Each row of u is a process, which is free if
its prior's magnitude is above zero, and otherwise held at zero. The flat u is one vector with the free rows, one after
the other. C_f is the prior covariance of f given u, R is that of the noise, and the log-parameters are log ℓ and log σ
at each sample.
"""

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

# Where the Hessian is indefinite, the metric raises each |eigenvalue| to at least this, which bounds the step.
_LEAST_CURVATURE = 1e-2
# The row of u^ℓ in u, before that of u^σ.
_LENGTH_SCALE_ROW = 0


class Expansion(NamedTuple):
    """What the objective's derivatives at one u are made of (appendix E).

    `tau` is τ = C_f⁻¹ f. `inverse` is the matrix W in the derivative of the log-determinant: C_f⁻¹ in the joint
    objective, and (C_f + R)⁻¹ in the marginal one.

    `row_slopes` has a matrix D for each free process, such that ∂C_f/∂(its log-parameter at sample m) is D's row m
    laid along row m and along column m.
    """

    kernel: Paciorek
    tau: Floats
    inverse: Floats
    row_slopes: list[Floats]

    @property
    def weights(self) -> Floats:
        """The derivative of the objective in C_f, W − ττᵀ."""
        return self.inverse - np.outer(self.tau, self.tau)

    @property
    def shifts(self) -> Floats:
        """(∂C_f/∂θ) τ, with a column for each log-parameter θ."""
        return np.hstack([np.diag(slopes @ self.tau) + slopes.T * self.tau for slopes in self.row_slopes])


def process_covariance(process: Process, t: Floats) -> Floats:
    """Return the prior covariance of a process's u at the times t (the paper's C_ℓ or C_σ), with diagonal jitter."""
    covariance, _ = stationary(process.nu, t[:, None] - t, process.length_scale, process.magnitude)
    return covariance + JITTER * process.magnitude**2 * np.eye(len(t))


def signal_kernel(model: BatchNSGP, t: Floats, u: Floats) -> Paciorek:
    """Return the kernel that holds C_f at the times t, given the two rows u^ℓ and u^σ at those times."""
    return Paciorek(model.nu, t, model.length_scale.value(u[0]), model.magnitude.value(u[1]))


class BatchObjective:
    """One series' objective as the algorithms of `solvers.optimise` take it.

    Their flat u holds the free processes (those of magnitude above zero), one after the other.
    """

    def __init__(self, model: BatchNSGP, series: Series) -> None:
        self.model = model
        self.t = series.t
        self.samples = len(series.t)
        self.y, self.precision = weighted(series.y - (model.mean or 0.0), model.noise_variance)
        self.free = [row for row, process in enumerate(model.processes) if process.magnitude > 0]
        self.terms = self._terms()

        # The empty block keeps the shape right when no process is free.
        precisions = [np.zeros((0, 0))]
        self._prior_log_det = 0.0
        for row in self.free:
            precision, log_det = inverse_and_log_det(process_covariance(model.processes[row], self.t))
            precisions.append(precision)
            self._prior_log_det += log_det + self.samples * np.log(2 * np.pi)
        self.prior_precision = linalg.block_diag(*precisions)

    def values(self, u: Floats) -> Floats:
        """Unpack the flat u into the two rows u^ℓ and u^σ. The row of a process that is not free is zero."""
        values = np.zeros((2, self.samples))
        values[self.free] = u.reshape(len(self.free), self.samples)
        return values

    def start(self) -> Floats:
        """Return the initial flat u, which is zero, so that ℓ and σ start at their baselines."""
        return np.zeros(len(self.free) * self.samples)

    def at(self, u: Floats, pull: Pull | None = None) -> Point:
        """Solve for the best f given this u, and return f with the objective's value and its gradient in u.

        `pull` is a quadratic term by which the penalties act on f, and None if they do not.
        """
        kernel = signal_kernel(self.model, self.t, self.values(u))
        covariance = kernel.covariance
        np.fill_diagonal(covariance, covariance.diagonal() * (1 + JITTER))
        if self.model.objective == "joint":
            inverse, log_det = inverse_and_log_det(covariance)
            tau = self._tau(covariance, pull)
            f = covariance @ tau
            # (5): ‖f − y‖²_R + ‖f‖²_C_f + log|2π C_f|.
            misfit = self.precision @ (self.y - f) ** 2
            data_value = misfit + f @ tau + log_det + self.samples * np.log(2 * np.pi)
        else:
            given_u = Regression(covariance, self.y, self.precision)
            inverse = given_u.gain
            tau = given_u.tau
            f = given_u.mean
            data_value = given_u.evidence

        # The derivatives of C_f, as `Expansion` describes them. Entry (i, j) is proportional to σᵢσⱼ, so its derivative
        # in log σᵢ is the entry itself.
        row_slopes = [kernel.row_slope if row == _LENGTH_SCALE_ROW else covariance for row in self.free]
        expansion = Expansion(kernel, tau, inverse, row_slopes)
        log_slopes, _ = self.log_derivatives(u)
        weighted_u = self.prior_precision @ u
        value = data_value + u @ weighted_u + self._prior_log_det
        gradient = log_slopes * self._log_gradient(expansion) + 2 * weighted_u
        return Point(u, f, float(value), gradient, expansion)

    def _tau(self, covariance: Floats, pull: Pull | None) -> Floats:
        """Solve (I + R⁻¹C_f) τ = R⁻¹y for τ = C_f⁻¹f at the best f, without inverting C_f.

        A `pull` adds the term ½ fᵀ·stiffness·f − forceᵀf to the objective, to represent the penalties on f.
        """
        system = np.eye(self.samples) + self.precision[:, None] * covariance
        right_side = self.precision * self.y
        if pull is not None:
            # The system is half the gradient of the objective's squared errors, so the pull's gradient is halved too.
            system = system + pull.stiffness @ covariance / 2
            right_side = right_side + pull.force / 2
        return np.asarray(np.linalg.solve(system, right_side), dtype=np.float64)

    def _log_gradient(self, expansion: Expansion) -> Floats:
        """Return the gradient of the objective's data term in the log-parameters, for all samples at once.

        Each entry is tr[(W − ττᵀ) ∂C_f] of the paper's appendix E, with W and τ as in `Expansion`.
        """
        weights = expansion.weights
        # A sample's parameter affects both a row and a column of the symmetric C_f, hence the factor 2.
        return 2 * np.ravel([np.einsum("ij,ij->i", weights, slopes) for slopes in expansion.row_slopes])

    def log_derivatives(self, u: Floats) -> Floats:
        """Return the first and second derivatives of the log-parameters with respect to the flat u, as two rows."""
        values = self.values(u)
        by_process = [np.array(self.model.processes[row].log_derivatives(values[row])) for row in self.free]
        return np.hstack([np.zeros((2, 0)), *by_process])

    def hessian(self, point: Point) -> Floats:
        """Return the objective's Hessian in u, with f kept at its best value as u varies, ignoring penalties on f."""
        # `at` stored the `Expansion` for this u in `point.detail`.
        expansion = point.detail
        shifts = expansion.shifts
        gain = Regression(expansion.kernel.covariance, self.y, self.precision).gain
        # The objective is twice a negative log density, hence the factors 2 here and on the prior's precision below.
        in_logs = self._trace_terms(expansion) + 2 * shifts.T @ gain @ shifts
        # The chain rule, from the log-parameters to u.
        slope, curvature = self.log_derivatives(point.u)
        from_transform = np.diag(curvature * self._log_gradient(expansion))
        return np.outer(slope, slope) * in_logs + from_transform + 2 * self.prior_precision

    def _trace_terms(self, expansion: Expansion) -> Floats:
        """Return the part tr[(W − ττᵀ) ∂²C_f] − tr[W ∂C_f W ∂C_f] of the Hessian in the log-parameters.

        W is `expansion.inverse`, and W − ττᵀ is `expansion.weights`.
        """
        weights = expansion.weights
        row_slopes = expansion.row_slopes
        solved = [slopes @ expansion.inverse for slopes in row_slopes]

        def block(i: int, j: int) -> Floats:
            """Return the block for the i-th and the j-th free process, with i ≤ j."""
            if self.free[i] == self.free[j] == _LENGTH_SCALE_ROW:
                same_sample, other_sample = expansion.kernel.second_derivatives()
            else:
                # σ only scales rows and columns, so a derivative in log σ leaves a matrix as it is.
                same_sample = other_sample = row_slopes[i]
            fisher = solved[i] * solved[j].T + expansion.inverse * (solved[i] @ row_slopes[j].T)
            diagonal = (weights * same_sample).sum(axis=1)
            # A sample's parameter affects both a row and a column of the symmetric C_f, hence the factor 2.
            return 2 * (np.diag(diagonal) + weights * other_sample - fisher)

        if len(self.free) == 1:
            return block(0, 0)
        mixed = block(0, 1)
        return np.block([[block(0, 0), mixed], [mixed.T, block(1, 1)]])

    def metric(self, point: Point, stiffness: sparse.csr_array) -> Metric:
        """Return a function that multiplies a vector by the inverse of (the Hessian at `point` + `stiffness`).

        `stiffness` is the curvature that the algorithm adds for its penalties and for damping. If the sum is not
        positive definite, its eigenvalues are replaced by their absolute values, so that a step still goes downhill.
        """
        matrix = self.hessian(point) + stiffness.toarray()
        try:
            factor = linalg.cho_factor(matrix)
        except linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(matrix)
            positive_curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
            return lambda vector: axes @ (vector @ axes / positive_curvatures)
        return lambda vector: linalg.cho_solve(factor, vector, check_finite=False)

    def _terms(self) -> Terms:
        """Collect the penalties of equation (6), widening each one's matrix Φ to act on f followed by the flat u."""
        model = self.model
        penalties = {
            "f": model.penalty,
            "length_scale": model.length_scale.penalty,
            "magnitude": model.magnitude.penalty,
        }
        # `selectors` has a row for each of the three penalties, and a column for each block of the unknowns: f, then
        # each free process. A row picks the block that its penalty acts on, and is zero if that process is not free.
        unknown_blocks = [0, *(row + 1 for row in self.free)]
        selectors = np.eye(len(penalties))[:, unknown_blocks]
        matrices = []
        for (name, penalty), selector in zip(penalties.items(), selectors, strict=True):
            if penalty is not None:
                matrix = sparse.kron(selector[None], _phi(name, penalty, self.samples), format="csr")
                matrices.append((penalty, sparse.csr_array(matrix)))

        # What counts as a change of one unit: the smallest standard deviation of the noise for f, and one for u.
        noise_std = self.precision.max() ** -0.5 if self.precision.any() else 1.0
        f_scale = np.full(self.samples, noise_std)
        u_scale = np.ones(len(self.free) * self.samples)
        return Terms(matrices, f_scale, u_scale)


def _phi(name: str, penalty: Penalty, samples: int) -> sparse.csr_array:
    """Return the matrix Φ that maps the samples to the values on which a penalty acts.

    `name` is the penalised quantity, for error messages.
    """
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

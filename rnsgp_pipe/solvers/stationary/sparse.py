"""`SparseGP`: the FIC and DTC approximations (Quiñonero-Candela and Rasmussen 2005), with learnt inducing points.

With V = L⁻¹K_zf and LLᵀ = K_zz, y has the covariance VᵀV + D. D is the noise, and in FIC also the prior variance that
VᵀV misses. The cost is samples × points².

f is the signal, z are the inducing points, and K is the prior covariance between them. A setting is open if the model
leaves it at None, to be learnt from the data.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, Floats, SparseGP, checked_algorithm
from rnsgp_pipe.solvers.api import learn, solve
from rnsgp_pipe.solvers.batch.dense import JITTER, MAX_SAMPLES, cholesky, pieces
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.fit import Fit, Request
from rnsgp_pipe.solvers.series import Series, model_for
from rnsgp_pipe.solvers.stationary.learning import (
    Learnt,
    Search,
    best_of,
    learnt_model,
    observed,
    settings_of,
    stationary_fit,
)


class Projection:
    """The projection of f onto its inducing points z, for a model that has no open settings.

    `covariance` is K_zz, `covariance_slope` its derivative in log|lag|, and `root` its Cholesky factor L.
    """

    def __init__(self, model: SparseGP) -> None:
        if isinstance(model.inducing, int):
            raise InputError("SparseGP needs the times of its inducing points; learn(model, t, y) fills them in")
        self.nu = model.nu
        self.points = model.inducing
        self.length_scale, self.magnitude, self.noise_variance = settings_of(model)
        self.covariance, self.covariance_slope = self.kernel(self.points)
        self.covariance[np.diag_indices_from(self.covariance)] *= 1 + JITTER
        self.root = cholesky(self.covariance)

    def kernel(self, t: Floats) -> tuple[Floats, Floats]:
        """Return K_zf, the covariance of the inducing points with f at the times t, and its derivative in log|lag|."""
        return stationary(self.nu, self.points[:, None] - t, self.length_scale, self.magnitude)

    def features(self, crossed: Floats) -> tuple[Floats, Floats]:
        """Return the features V = L⁻¹K_zf for `crossed` = K_zf, and the variance σ² − diag(VᵀV) that they miss."""
        features = solve_triangular(self.root, crossed, lower=True, check_finite=False)
        explained = np.square(features).sum(axis=0)
        return features, np.maximum(self.magnitude**2 - explained, 0.0)


class SparseRegression:
    """The posterior given samples without gaps, as a linear regression on the features V with standard normal weights.

    `weights` is their posterior mean, and `root` the Cholesky factor of their precision I + VD⁻¹Vᵀ.
    `evidence` is −2 log p(y).
    """

    def __init__(self, model: SparseGP, data: Series) -> None:
        self.projection = Projection(model)
        self._t = data.t
        self._is_fic = model.approximation == "fic"
        self._crossed, self._crossed_slope = self.projection.kernel(data.t)
        self._features, missed = self.projection.features(self._crossed)
        # D, and V D⁻¹.
        self._diagonal = self.projection.noise_variance + self._is_fic * missed
        self._scaled = self._features / self._diagonal

        self.root = cholesky(np.eye(len(self._features)) + self._scaled @ self._features.T)
        self.weights = cho_solve((self.root, True), self._scaled @ data.y, check_finite=False)
        residual = data.y - self.weights @ self._features
        # τ = (VᵀV + D)⁻¹y.
        self._tau = residual / self._diagonal
        log_det = 2 * np.log(self.root.diagonal()).sum() + np.log(2 * np.pi * self._diagonal).sum()
        self.evidence = float(residual @ self._tau + self.weights @ self.weights + log_det)

    def gradients(self) -> tuple[Floats, Floats]:
        """Return the gradient of `evidence` in (log ℓ, log σ, log noise variance), and that in the inducing points.

        This is reverse-mode differentiation by hand. Each `in_x` is the derivative of `evidence` with respect to x, and
        `half_in_x` is half of that derivative.
        """
        projection = self.projection

        def through_root(matrix: Floats) -> Floats:
            """Multiply the matrix by L⁻ᵀ."""
            return solve_triangular(projection.root, matrix, lower=True, trans="T", check_finite=False)

        # In D and in V.
        solved = cho_solve((self.root, True), self._scaled, check_finite=False)
        in_diagonal = 1 / self._diagonal - (self._scaled * solved).sum(axis=0) - self._tau**2
        in_missed = self._is_fic * in_diagonal
        half_in_features = solved - np.outer(self.weights, self._tau) - self._features * in_missed

        # In K_zf and in K_zz, and then in the logarithm of each of their lags.
        half_in_crossed = through_root(half_in_features)
        in_crossed = 2 * half_in_crossed
        in_covariance = -half_in_crossed @ through_root(self._features).T
        in_crossed_lags = in_crossed * self._crossed_slope
        in_point_lags = in_covariance * projection.covariance_slope

        # In the settings. A longer ℓ acts as shorter lags do, and σ² scales both K and the missed variance.
        in_length_scale = -in_crossed_lags.sum() - in_point_lags.sum()
        through_kernels = np.vdot(in_crossed, self._crossed) + np.vdot(in_covariance, projection.covariance)
        in_variance = through_kernels + projection.magnitude**2 * in_missed.sum()
        in_noise = np.sum(in_diagonal * projection.noise_variance)
        # `in_variance` is the derivative in log σ², so that in log σ is twice as large.
        in_settings = np.array([in_length_scale, 2 * in_variance, in_noise])

        # Each inducing point affects both a row and a column of the symmetric K_zz, hence the factor 2.
        in_points = self._in_points(in_crossed_lags, self._t) + 2 * self._in_points(in_point_lags, projection.points)
        return in_settings, in_points

    def _in_points(self, in_log_lags: Floats, t: Floats) -> Floats:
        """Convert derivatives in log|z − t|, on (inducing point, time), to the derivative in each inducing point z."""
        lags = self.projection.points[:, None] - t
        in_lags = np.divide(in_log_lags, lags, out=np.zeros_like(lags), where=lags != 0)
        return in_lags.sum(axis=1)

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of f at the times t, treating sample times like any others."""
        crossed, _ = self.projection.kernel(t)
        features, missed = self.projection.features(crossed)
        whitened = solve_triangular(self.root, features, lower=True, check_finite=False)
        variance_from_weights = np.square(whitened).sum(axis=0)
        return self.weights @ features, missed + variance_from_weights


@learn.register(SparseGP)
def _learn(model: SparseGP, t: Floats, y: Floats, algorithm: Algorithm | None = None) -> SparseGP:
    return learnt_model(learn_sparse(model_for(model, y), Series(t, y), checked_algorithm(algorithm)))


def learn_sparse(model: SparseGP, series: Series, algorithm: Algorithm) -> Learnt:
    """Fill in the model's open settings and its inducing points by maximum likelihood.

    The settings are learnt first, with the points held. Unless the user gave their times, a second search then moves
    both. Its unknowns are the settings' logarithms, followed by each point's shift in units of their spacing.
    """
    data, data_model = observed(model, series)
    samples = len(data.t)
    search = Search(data_model, data)
    setting_count = len(search.names)
    first_points = _first_points(model, data.t if samples else series.t)
    # A single point has no spacing, so the series' duration stands in, or one second if that is zero too.
    spacing = np.ptp(first_points) / len(first_points) or np.ptp(series.t) or 1.0

    def model_at(unknowns: Floats, template: SparseGP) -> SparseGP:
        """Return `template` with the settings and the inducing points that `unknowns` encodes."""
        logs, shifts = np.split(unknowns, [setting_count])
        points = first_points + spacing * shifts if len(shifts) else first_points
        return replace(search.filled(logs, template), inducing=points)

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        regression = SparseRegression(model_at(unknowns, data_model), data)
        in_settings, in_points = regression.gradients()
        gradient = np.append(search.select(in_settings), spacing * in_points)
        # In the first search the points are not among the unknowns, so their gradient is cut off.
        return regression.evidence, gradient[: len(unknowns)]

    best = best_of(cost, search.guesses, search.bounds, samples, algorithm)
    if isinstance(model.inducing, int) and model.inducing < samples:
        # The points stay between the first and the last sample.
        shift_bounds = (data.t[[0, -1]] - first_points[:, None]) / spacing
        start = np.append(best.point, np.zeros(len(first_points)))
        best = best_of(cost, start[None], np.vstack([search.bounds, shift_bounds]), samples, algorithm)
    best_model = model_at(best.point, model)
    return Learnt(replace(best_model, inducing=np.sort(best_model.inducing)), best.converged, best.history)


def _first_points(model: SparseGP, t: Floats) -> Floats:
    """Return the inducing points from which the search starts.

    `model.inducing` is either their times or their number. A number of points is placed at the midpoints of as many
    equal quantile ranges of t, but there are never more points than times.
    """
    if not isinstance(model.inducing, int):
        points = model.inducing
    elif model.inducing < len(t):
        points = np.quantile(t, (np.arange(model.inducing) + 0.5) / model.inducing)
    else:
        points = t
    if len(points) > MAX_SAMPLES:
        raise InputError(
            f"SparseGP is limited to {MAX_SAMPLES} inducing points, not {len(points)}; "
            "StationaryGP is exact, and linear in time for nu = 0.5, 1.5 or 2.5"
        )
    return points


@solve.register(SparseGP)
def solve_sparse(model: SparseGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any) -> Fit:
    """Learn the model's open settings and inducing points, and give the posterior of f under them."""
    model = model_for(model, y)
    series = Series(t, y)
    algorithm = checked_algorithm(algorithm)
    request = Request(**options)
    if request.derivative:
        raise InputError("SparseGP holds no derivative; use StationaryGP or StateSpaceNSGP with nu=1.5 or 2.5")
    learnt = learn_sparse(model, series, algorithm)
    data, data_model = observed(learnt.model, series)
    regression = SparseRegression(data_model, data)
    mean, variance = np.hstack([regression.at(t[piece]) for piece in pieces(len(t))])
    return stationary_fit(learnt, {"signal": mean + model.mean, "signal_std": np.sqrt(variance)}, request)

"""`SparseGP`: the FIC and DTC approximations (Quiñonero-Candela and Rasmussen 2005), with learnt inducing points.

With V = L⁻¹K_zf and LLᵀ = K_zz, y has the covariance VᵀV + D. D is the noise, and in FIC also the prior variance that
VᵀV misses. The cost is samples × points².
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
    """The process as its inducing points see it, for a model with every setting."""

    def __init__(self, model: SparseGP) -> None:
        if isinstance(model.inducing, int):
            raise InputError("SparseGP needs the times of its inducing points; learn(model, t, y) fills them in")
        self.nu, self.points = model.nu, model.inducing
        self.length_scale, self.magnitude, self.noise_variance = settings_of(model)
        self.own, self.own_slope = self.kernel(self.points)
        self.own[np.diag_indices_from(self.own)] *= 1 + JITTER
        self.root = cholesky(self.own)

    def kernel(self, t: Floats) -> tuple[Floats, Floats]:
        """K_zf, and its derivative in log|lag|."""
        return stationary(self.nu, self.points[:, None] - t, self.length_scale, self.magnitude)

    def features(self, crossed: Floats) -> tuple[Floats, Floats]:
        """V, and the prior variance that it misses."""
        features = solve_triangular(self.root, crossed, lower=True, check_finite=False)
        return features, np.maximum(self.magnitude**2 - np.square(features).sum(axis=0), 0.0)


class SparseRegression:
    """`weights` is the posterior mean of the features' weights, and `root` the factor of its precision I + VD⁻¹Vᵀ."""

    def __init__(self, model: SparseGP, data: Series) -> None:
        self.projection, self._t, self._is_fic = Projection(model), data.t, model.approximation == "fic"
        self._crossed, self._crossed_slope = self.projection.kernel(data.t)
        self._features, missed = self.projection.features(self._crossed)
        self._diagonal = self.projection.noise_variance + self._is_fic * missed
        self._scaled = self._features / self._diagonal
        self.root = cholesky(np.eye(len(self._features)) + self._scaled @ self._features.T)
        self.weights = cho_solve((self.root, True), self._scaled @ data.y, check_finite=False)
        residual = data.y - self.weights @ self._features
        self._tau = residual / self._diagonal
        log_det = 2 * np.log(self.root.diagonal()).sum() + np.log(2 * np.pi * self._diagonal).sum()
        self.evidence = float(residual @ self._tau + self.weights @ self.weights + log_det)
        """−2 log p(y)."""

    def gradients(self) -> tuple[Floats, Floats]:
        """Of the evidence: in the logarithms of the settings, and in the inducing points."""
        own = self.projection
        solved = cho_solve((self.root, True), self._scaled, check_finite=False)
        in_diagonal = 1 / self._diagonal - (self._scaled * solved).sum(axis=0) - self._tau**2
        in_missed = self._is_fic * in_diagonal
        in_features = solved - np.outer(self.weights, self._tau) - self._features * in_missed
        half, spread = (
            solve_triangular(own.root, each, lower=True, trans="T", check_finite=False)
            for each in (in_features, self._features)
        )
        in_crossed, in_own = 2 * half, -half @ spread.T
        by_crossed_lag, by_own_lag = in_crossed * self._crossed_slope, in_own * own.own_slope
        in_variance = np.vdot(in_crossed, self._crossed) + np.vdot(in_own, own.own) + own.magnitude**2 * in_missed.sum()
        in_settings = [
            -by_crossed_lag.sum() - by_own_lag.sum(),
            2 * in_variance,
            np.sum(in_diagonal * own.noise_variance),
        ]
        in_points = self._per_lag(by_crossed_lag, self._t) + 2 * self._per_lag(by_own_lag, own.points)
        return np.array(in_settings), in_points

    def _per_lag(self, in_log_lag: Floats, t: Floats) -> Floats:
        lags = self.projection.points[:, None] - t
        return np.divide(in_log_lag, lags, out=np.zeros_like(lags), where=lags != 0).sum(axis=1)

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of f. A sample's own time is predicted like any other."""
        features, missed = self.projection.features(self.projection.kernel(t)[0])
        unsure = solve_triangular(self.root, features, lower=True, check_finite=False)
        return self.weights @ features, missed + np.square(unsure).sum(axis=0)


@learn.register(SparseGP)
def _learn(model: SparseGP, t: Floats, y: Floats, algorithm: Algorithm | None = None) -> SparseGP:
    return learnt_model(learn_sparse(model_for(model, y), Series(t, y), checked_algorithm(algorithm)))


def learn_sparse(model: SparseGP, series: Series, algorithm: Algorithm) -> Learnt:
    """The points start evenly among the samples, and move once the settings fit. There is at most one a sample."""
    data, on_data = observed(model, series)
    search, points, samples = (
        Search(on_data, data),
        _first_points(model, data.t if len(data.t) else series.t),
        len(data.t),
    )
    count, spacing = len(search.names), np.ptp(points) / len(points) or np.ptp(series.t) or 1.0

    def placed(unknowns: Floats, template: SparseGP) -> SparseGP:
        moved = points + spacing * unknowns[count:] if len(unknowns) > count else points
        return replace(search.filled(unknowns[:count], template), inducing=moved)

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        given = SparseRegression(placed(unknowns, on_data), data)
        in_settings, in_points = given.gradients()
        return given.evidence, np.append(search.select(in_settings), spacing * in_points)[: len(unknowns)]

    best = best_of(cost, search.guesses, search.bounds, samples, algorithm)
    if isinstance(model.inducing, int) and model.inducing < samples:
        reach = (data.t[[0, -1]] - points[:, None]) / spacing
        start = np.append(best.at, np.zeros(len(points)))
        best = best_of(cost, start[None], np.vstack([search.bounds, reach]), samples, algorithm)
    found = placed(best.at, model)
    return Learnt(replace(found, inducing=np.sort(found.inducing)), best.converged, best.history)


def _first_points(model: SparseGP, t: Floats) -> Floats:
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
    model, series = model_for(model, y), Series(t, y)
    algorithm, request = checked_algorithm(algorithm), Request(**options)
    if request.derivative:
        raise InputError("SparseGP holds no derivative; use StationaryGP or StateSpaceNSGP with nu=1.5 or 2.5")
    learnt = learn_sparse(model, series, algorithm)
    data, on_data = observed(learnt.model, series)
    given = SparseRegression(on_data, data)
    mean, variance = np.hstack([given.at(series.t[piece]) for piece in pieces(len(series.t))])
    return stationary_fit(learnt, {"signal": mean + model.mean, "signal_std": np.sqrt(variance)}, request)

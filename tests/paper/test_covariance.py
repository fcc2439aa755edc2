"""`covariance` and `sample`, against the paper's formulas, Monte Carlo and each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.batch.kernel import matern
from tests.paper import cases, reference
from tests.paper.cases import BATCH, CONSTRUCTIONS, STATE_SPACE

T, Y = cases.data(8)
U = np.random.default_rng(4).normal(0, 0.7, (2, len(T)))
SETTINGS = {"length_scale": 0.9, "magnitude": 1.3, "noise_variance": 0.05, "mean": 0.3}
BASELINES = [
    rp.StationaryGP(nu=1.5, **SETTINGS),
    rp.StationaryGP(nu=0.8, **SETTINGS),
    *(rp.SparseGP(approximation=name, inducing=[0.3, 0.8, 1.4], **SETTINGS) for name in ("fic", "dtc")),
]


def assert_drawn_from(draws, mean, covariance, errors=4.5):
    """Each mean and each second moment is within so many of its standard errors."""
    centred, variance = draws - mean, covariance.diagonal()
    assert np.abs(centred.mean(axis=0) / np.sqrt(variance / len(draws))).max() < errors
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / len(draws))
    assert np.abs((centred.T @ centred / len(draws) - covariance) / error).max() < errors


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 1.5, 2.5, 3.7, 7.5, 20.0])
def test_the_batch_covariance_is_paciorek_and_schervishs(nu):
    model = cases.model(BATCH, nu=nu)
    assert_allclose(rp.covariance(model, T, *U), reference.signal_covariance(model, T, U), rtol=1e-10)


def test_a_very_large_nu_tends_to_the_squared_exponential():
    lags = np.linspace(0, 3, 7)
    assert_allclose(matern(500.3, np.sqrt(2 * 500.3) * lags)[0], np.exp(-(lags**2) / 2), atol=1e-3)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_lemma_1_against_monte_carlo_of_the_sde(nu):
    model, rng, paths, substeps = cases.model(STATE_SPACE, nu=nu), np.random.default_rng(5), 10_000, 200
    start = reference.signal_chain(model, T, U)[0]
    state = rng.multivariate_normal(np.zeros(len(start)), start, paths).T
    draws = [state[0].copy()]
    for step, u in zip(np.diff(T) / substeps, U.T, strict=False):
        drift, density = reference.sde(nu, *map(reference.parameter, model.processes, u))
        for _ in range(substeps):
            state += step * drift @ state
            state[-1] += np.sqrt(density * step) * rng.standard_normal(paths)
        draws.append(state[0].copy())
    assert_drawn_from(np.transpose(draws), 0.0, rp.covariance(model, T, *U))
    with pytest.raises(AssertionError):
        assert_drawn_from(np.transpose(draws), 0.0, rp.covariance(model, T, *np.roll(U, 1, axis=1)))
    assert_allclose(rp.covariance(model, T, *U), reference.signal_covariance(model, T, U), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("kind", "nu"), [(BATCH, 0.8), (STATE_SPACE, 0.5), (STATE_SPACE, 1.5)])
def test_prior_draws_follow_the_hierarchy(kind, nu):
    model = cases.model(kind, {"nu": 1.5}, {"transform": "softplus"}, nu=nu)
    draws = rp.sample(model, T, draws=400, seed=0)
    for process, u in zip(model.processes, cases.u_of(draws), strict=True):
        assert_drawn_from(u, 0.0, reference.matern(process.nu, T, T, process.length_scale, process.magnitude))
    assert_allclose(draws.magnitude, reference.parameter(model.magnitude, draws.u_magnitude))
    whitened = [
        np.linalg.solve(np.linalg.cholesky(reference.signal_covariance(model, T, u)), f - model.mean)
        for f, *u in zip(draws.signal, *cases.u_of(draws), strict=True)
    ]
    assert_drawn_from(np.array(whitened), 0.0, np.eye(len(T)))


@pytest.mark.parametrize(("kind", "nu"), [(BATCH, 0.8), (STATE_SPACE, 0.5), (STATE_SPACE, 2.5)])
def test_posterior_draws_have_the_posteriors_covariance(kind, nu):
    model = cases.model(kind, nu=nu, objective="marginal")
    fit, draws = rp.solve(model, T, Y), rp.sample(model, T, Y, draws=20_000, seed=0)
    prior = reference.signal_covariance(model, T, cases.u_of(fit))
    assert_drawn_from(draws.signal, fit.signal, reference.regression(prior, Y - model.mean, model.noise_variance)[1])
    assert_array_equal(draws.magnitude[-1], fit.magnitude)


@pytest.mark.parametrize("model", BASELINES)
def test_draws_from_the_baselines(model):
    assert_drawn_from(rp.sample(model, T, draws=20_000, seed=0).signal, model.mean, rp.covariance(model, T))
    fit, draws = rp.solve(model, T, Y), rp.sample(model, T, Y, draws=20_000, seed=0).signal
    assert_allclose((draws.mean(axis=0) - fit.signal) / fit.signal_std, 0.0, atol=0.03)
    assert_allclose(draws.std(axis=0), fit.signal_std, rtol=0.03)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("y", [None, Y], ids=["prior", "posterior"])
def test_a_seed_fixes_the_draws(kind, y):
    first, again, other = (rp.sample(cases.model(kind), T, y, draws=2, seed=seed).signal for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()

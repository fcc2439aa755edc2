"""The stationary GP and its sparse approximations, and the hierarchical models where they reduce to it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import rnsgp_pipe as rp
from tests.paper import cases, reference
from tests.paper.cases import BATCH, HELD, MEAN, NOISE, STATE_SPACE

T, Y = cases.data(40)
LENGTH, MAGNITUDE = 0.9, 1.3
SETTINGS = {"length_scale": LENGTH, "magnitude": MAGNITUDE, "noise_variance": NOISE, "mean": MEAN}


def assert_stationary_gp(found, nu, t=T, y=Y, keep=slice(None), noise=NOISE):
    mean, covariance = reference.regression(reference.matern(nu, t, t, LENGTH, MAGNITUDE), y - MEAN, noise)
    assert_allclose(found.signal, mean[keep] + MEAN, atol=1e-6)
    assert_allclose(found.signal_std, np.sqrt(covariance.diagonal())[keep], rtol=1e-5)


def constant(kind, nu, process):
    """In the batch covariance ℓ is twice a squared length."""
    length, fields = (2 * LENGTH**2, {}) if kind is BATCH else (LENGTH, {"initial_variance": MAGNITUDE**2})
    baselines = ({**process, "baseline": np.log(value)} for value in (length, MAGNITUDE))
    return cases.model(kind, *baselines, nu=nu, **fields)


@pytest.mark.parametrize("process", [HELD, {"penalty": rp.L1(1e4)}], ids=["held", "penalised to zero"])
@pytest.mark.parametrize(
    ("kind", "nu"), [(BATCH, 0.8), *((k, nu) for k in (BATCH, STATE_SPACE) for nu in (0.5, 1.5, 2.5))]
)
def test_with_u_constant_both_constructions_are_the_stationary_gp(kind, nu, process):
    model = constant(kind, nu, process)
    assert_stationary_gp(rp.solve(model, T, Y), nu)
    assert_allclose(rp.covariance(model, T), reference.matern(nu, T, T, LENGTH, MAGNITUDE), atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 3.5])
def test_stationary_gp_with_a_noise_variance_for_each_sample(nu):
    noise = np.linspace(0.005, 0.05, len(T))
    assert_stationary_gp(
        rp.solve(rp.StationaryGP(nu=nu, **SETTINGS | {"noise_variance": noise}), T, Y), nu, noise=noise
    )


@pytest.mark.parametrize("nu", [0.5, 1.5, 0.8])
@pytest.mark.parametrize("approximation", ["fic", "dtc"])
@pytest.mark.parametrize("inducing", [T, len(T)], ids=["times", "count"])
def test_with_every_input_an_inducing_point_fic_and_dtc_are_the_full_gp(inducing, approximation, nu):
    assert_stationary_gp(
        rp.solve(rp.SparseGP(nu=nu, approximation=approximation, inducing=inducing, **SETTINGS), T, Y), nu
    )


@pytest.mark.parametrize("approximation", ["fic", "dtc"])
def test_with_few_points_they_follow_their_dense_formulas(approximation):
    points = np.linspace(0.5, 7.5, 7)
    crossed = reference.matern(1.5, points, T, LENGTH, MAGNITUDE)
    low_rank = crossed.T @ np.linalg.solve(reference.matern(1.5, points, points, LENGTH, MAGNITUDE), crossed)
    missed = MAGNITUDE**2 - low_rank.diagonal()
    in_prior = missed * (approximation == "fic")
    mean, covariance = reference.regression(low_rank, Y - MEAN, NOISE + in_prior)
    model = rp.SparseGP(nu=1.5, approximation=approximation, inducing=points, **SETTINGS)
    fit = rp.solve(model, T, Y)
    assert_allclose(fit.signal, mean + MEAN, atol=1e-7)
    assert_allclose(fit.signal_std**2, covariance.diagonal() + missed, rtol=1e-6)
    assert_allclose(rp.covariance(model, T), low_rank + np.diag(in_prior), atol=1e-8)


@pytest.mark.parametrize(
    "model",
    [constant(BATCH, 1.5, HELD), rp.StationaryGP(nu=0.8, **SETTINGS), rp.SparseGP(nu=1.5, inducing=T, **SETTINGS)],
    ids=lambda model: type(model).__name__,
)
def test_prediction_between_and_beyond_the_samples(model):
    at = np.array([3.333, -0.2, T[5], T[-1] + 0.3])
    found = rp.predict(model, T, Y, at)
    assert_stationary_gp(found, model.nu, np.append(T, at), np.append(Y, np.nan * at), slice(len(T), None))


def test_batch_prediction_at_the_samples_is_the_fit():
    model = cases.model(BATCH, objective="marginal")
    fit, found = rp.solve(model, T, Y), rp.predict(model, T, Y, np.append(T, T + 1e-7))
    assert_allclose(found.signal, np.tile(fit.signal, 2), atol=1e-4)
    assert_allclose(found.signal_std, np.tile(fit.signal_std, 2), rtol=1e-3)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.0])
def test_learning_finds_the_maximum_of_the_likelihood(nu):
    y = Y + np.random.default_rng(3).normal(0, 0.3, len(Y))

    def cost(logs):
        return reference.evidence(reference.matern(nu, T, T, *np.exp(logs[:2])), y - MEAN, np.exp(logs[2]))

    best = minimize(cost, [0.0, 0.0, -2.0], method="Nelder-Mead")
    model = rp.StationaryGP(nu=nu, mean=MEAN)
    learnt = rp.learn(model, T, y)
    assert_allclose([learnt.length_scale, learnt.magnitude, learnt.noise_variance], np.exp(best.x), rtol=0.01)
    assert_array_equal(rp.solve(model, T, y).signal, rp.solve(learnt, T, y).signal)
    assert rp.learn(replace(model, magnitude=2.0), T, y).magnitude == 2.0


@pytest.mark.parametrize("approximation", ["fic", "dtc"])
def test_learnt_inducing_points_beat_even_ones(approximation):
    def cost(inducing):
        learnt = rp.learn(rp.SparseGP(nu=1.5, approximation=approximation, inducing=inducing, **SETTINGS), T, Y)
        assert len(learnt.inducing) == 8
        return reference.evidence(rp.covariance(learnt, T), Y - MEAN, NOISE)

    assert cost(8) < cost(np.quantile(T, (np.arange(8) + 0.5) / 8)) - 2

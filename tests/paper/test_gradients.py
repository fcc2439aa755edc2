"""Each objective against the paper's formula, and each derivative against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.optimise import Pull
from rnsgp_pipe.solvers.series import Series
from rnsgp_pipe.solvers.stationary.exact import dense_cost, filter_cost
from rnsgp_pipe.solvers.stationary.learning import Search
from rnsgp_pipe.solvers.stationary.sparse import SparseRegression
from tests.paper import cases, reference
from tests.paper.cases import BATCH, CONSTRUCTIONS, HELD, STATE_SPACE

T, Y = cases.data(10)
PROCESSES = {
    "exp": ({}, {}),
    "softplus": ({"transform": "softplus"}, {"transform": "softplus"}),
    "logistic": ({"transform": "logistic"}, {"transform": "logistic"}),
    "smooth u": ({"nu": 1.5}, {"nu": 1.5}),
    "mixed": ({"nu": 1.5, "transform": "softplus"}, {"transform": "logistic"}),
    "length held": (HELD, {}),
    "magnitude held": ({}, HELD),
}
KINDS = [(BATCH, nu) for nu in (0.3, 0.5, 1.0, 1.5, 2.2)] + [(STATE_SPACE, nu) for nu in (0.5, 1.5, 2.5)]


def somewhere(objective):
    return np.random.default_rng(1).normal(0, 0.4, len(objective.start()))


def assert_gradient(objective):
    u = somewhere(objective)
    assert_allclose(objective.at(u).gradient, reference.slopes(lambda x: objective.at(x).value, u), 1e-5, 1e-5)


@pytest.mark.parametrize("name", ["joint", "marginal"])
@pytest.mark.parametrize("processes", PROCESSES)
@pytest.mark.parametrize(("kind", "nu"), KINDS)
def test_value_is_the_papers_and_gradient_is_its_slope(kind, nu, processes, name):
    noise = np.linspace(0.005, 0.02, len(T))
    model = cases.model(kind, *PROCESSES[processes], nu=nu, objective=name, noise_variance=noise)
    objective = cases.objective(model, T, Y)
    point = objective.at(somewhere(objective))
    assert point.value == pytest.approx(reference.Objective(model, T, Y)(cases.unknowns(model, point)), rel=1e-6)
    assert_gradient(objective)


@pytest.mark.parametrize("name", ["joint", "marginal"])
@pytest.mark.parametrize("processes", PROCESSES)
@pytest.mark.parametrize("scheme", ["euler", "tme2"])
def test_gradient_under_the_other_discretisations(scheme, processes, name):
    model = cases.model(STATE_SPACE, *PROCESSES[processes], objective=name, discretisation=scheme)
    assert_gradient(cases.objective(model, T / 4, Y))


@pytest.mark.parametrize(("kind", "nu"), KINDS)
def test_under_a_pull_f_is_at_its_best_and_the_gradient_in_u_holds(kind, nu):
    model = cases.model(kind, nu=nu)
    objective, slow = cases.objective(model, T, Y), reference.Objective(model, T, Y)
    ties = np.diff(np.eye(slow.split), 3, axis=0)
    pull = Pull(sparse.csr_array(ties.T @ ties), np.cos(np.arange(slow.split)))
    point = objective.at(somewhere(objective), pull)
    in_f, in_u = np.split(reference.slopes(slow, cases.unknowns(model, point)), [slow.split])
    assert_allclose(in_f + pull.stiffness @ point.f, pull.force, atol=1e-3)
    assert_allclose(point.gradient, in_u, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["joint", "marginal"])
@pytest.mark.parametrize("processes", PROCESSES)
@pytest.mark.parametrize("nu", [0.5, 1.2])
def test_batch_hessian(nu, processes, name):
    objective = cases.objective(cases.model(BATCH, *PROCESSES[processes], nu=nu, objective=name), T, Y)
    u = somewhere(objective)
    expected = reference.slopes(lambda x: objective.at(x).gradient, u)
    assert_allclose(objective.hessian(objective.at(u)), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("transform", reference.TRANSFORMS)
def test_a_fit_holds_the_transform_of_baseline_plus_u(kind, transform):
    model = cases.model(kind, {"transform": transform}, {"transform": transform})
    fit = rp.solve(model, T, Y)
    assert np.ptp(cases.u_of(fit), axis=1).min() > 0.01
    assert_allclose(fit.length_scale, reference.parameter(model.length_scale, fit.u_length_scale))
    assert_allclose(fit.magnitude, reference.parameter(model.magnitude, fit.u_magnitude))


@pytest.mark.parametrize("transform", reference.TRANSFORMS)
def test_log_derivatives_of_a_transform(transform):
    process, u = rp.Process(0.7, transform=transform), np.linspace(-30, 30, 41)
    slope, curvature = process.log_derivatives(u)
    assert_allclose(slope, np.log(process.value(u + 1e-5) / process.value(u - 1e-5)) / 2e-5, atol=1e-8)
    change = process.log_derivatives(u + 1e-5)[0] - process.log_derivatives(u - 1e-5)[0]
    assert_allclose(curvature, change / 2e-5, atol=1e-8)


SEEN = Series(T[np.isfinite(Y)], Y[np.isfinite(Y)])
LOGS = np.log([0.8, 1.3, 0.05])


@pytest.mark.parametrize(("make", "nu"), [(filter_cost, 0.5), (filter_cost, 2.5), (dense_cost, 0.8), (dense_cost, 3.5)])
def test_stationary_likelihood(make, nu):
    def slow(logs):
        return reference.evidence(reference.matern(nu, SEEN.t, SEEN.t, *np.exp(logs[:2])), SEEN.y, np.exp(logs[2]))

    cost = make(Search(rp.StationaryGP(nu=nu), SEEN), SEEN)
    assert cost(LOGS)[0] == pytest.approx(slow(LOGS))
    assert_allclose(cost(LOGS)[1], reference.slopes(slow, LOGS), rtol=1e-5)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.2])
@pytest.mark.parametrize("approximation", ["fic", "dtc"])
def test_sparse_likelihood(approximation, nu):
    def slow(x):
        settings, points = np.exp(x[:2]), x[3:]
        crossed = reference.matern(nu, points, SEEN.t, *settings)
        low_rank = crossed.T @ np.linalg.solve(reference.matern(nu, points, points, *settings), crossed)
        missed = (settings[1] ** 2 - low_rank.diagonal()) * (approximation == "fic")
        return reference.evidence(low_rank, SEEN.y, np.exp(x[2]) + missed)

    x = np.append(LOGS, [0.3, 0.75, 1.1, 1.9])
    model = rp.SparseGP(nu=nu, approximation=approximation, inducing=x[3:])
    model = replace(model, **dict(zip(("length_scale", "magnitude", "noise_variance"), np.exp(LOGS), strict=True)))
    given = SparseRegression(model, SEEN)
    assert given.evidence == pytest.approx(slow(x))
    assert_allclose(np.concatenate(given.gradients()), reference.slopes(slow, x), rtol=1e-5, atol=1e-6)

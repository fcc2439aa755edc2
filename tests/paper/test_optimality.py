"""What ADMM and the subgradient method return, against the conditions of a minimum and against another solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import rnsgp_pipe as rp
from rnsgp_pipe import L1, Derivative, Difference
from rnsgp_pipe.solvers.optimise import minimise
from tests.paper import cases, reference
from tests.paper.cases import BATCH, CONSTRUCTIONS, HELD, STATE_SPACE, TIGHT

T, Y = cases.data()
PHI = np.random.default_rng(2).normal(size=(9, len(T)))


def on(penalty, **fields):
    return {"penalty": penalty, **fields}


SPARSE = {"length": on(L1(0.7)), "magnitude": on(L1(1.5))}
FOR_BOTH = {
    "sparse u": SPARSE,
    "sparse u, marginal": {"length": on(L1(0.4)), "magnitude": on(L1(1.0)), "objective": "marginal"},
    "sparse u, smoother f": {"length": HELD, "magnitude": on(L1(4.0)), "nu": 1.5},
    "sparse smooth u": {"length": on(L1(0.7), nu=1.5), "magnitude": on(L1(1.5), nu=1.5)},
    "softplus": {"magnitude": on(L1(1.6), transform="softplus")},
    "logistic": {"magnitude": on(L1(1.0), transform="logistic")},
    "total variation of u": {"length": on(L1(0.5, Difference())), "magnitude": on(L1(2.0, Difference()))},
    "second differences of u": {"magnitude": on(L1(1.0, Difference(2))), "objective": "marginal"},
    "sparse f": on(L1(60.0)),
    "total variation of f": on(L1(10.0, Difference())),
    "third differences of f": on(L1(2.0, Difference(3))),
    "all three, each with its rho": {
        "length": on(L1(0.7, rho=5.0)),
        "magnitude": on(L1(2.0, Difference(), rho=20.0)),
        "penalty": L1(10.0, Difference(), rho=300.0),
    },
}
FOR_BATCH = {"matrix on u": {"magnitude": on(L1(1.0, PHI))}, "matrix on f": on(L1(30.0, PHI))}
FOR_STATE_SPACE = {
    "derivative of f": on(L1(2.0, Derivative()), nu=1.5),
    "second derivative of f": on(L1(0.3, Derivative(2)), nu=2.5, length=HELD, magnitude=HELD),
    "derivative of u": {"magnitude": on(L1(0.3, Derivative()), nu=1.5)},
    "matrix on the state of f": on(L1(3.0, [[1.0, 0.5], [0.0, 1.0]]), nu=1.5),
    "matrix on both u": {"magnitude": on(L1(2.0, [[0.0, 1.0, -1.0]]))},
    "matrix that ties u to f": {"magnitude": on(L1(3.0, [[0.5, 0.0, 1.0]]))},
}
PENALTIES = [
    pytest.param(kind, fields, id=f"{kind.__name__}-{name}")
    for kind, own in ((BATCH, FOR_BATCH), (STATE_SPACE, FOR_STATE_SPACE))
    for name, fields in (FOR_BOTH | own).items()
]


def assert_stationary(model, z):
    """Some subgradient of the penalties cancels the gradient, and each penalty has zeros and non-zeros."""
    slow = reference.Objective(model, T, Y)
    gradient, kinks = reference.slopes(slow, z), [np.zeros((1, len(z)))]
    for strength, rows in slow.penalties():
        zero = np.abs(rows @ z) < 1e-5
        assert 0 < zero.sum() < len(zero)
        gradient += strength * np.sign(rows[~zero] @ z) @ rows[~zero]
        kinks.append(strength * rows[zero])
    assert np.abs(lsq_linear(np.vstack(kinks).T, -gradient, bounds=(-1, 1), method="bvls").fun).max() < 2e-3


def total(model, fit):
    """The penalised objective of a fit whose states are scalars."""
    slow = reference.Objective(model, T, Y)
    z = np.zeros(slow.size)
    for place, values in zip(slow.places, (fit.signal_map - model.mean, *cases.u_of(fit)), strict=True):
        z[place] = values[:, None]
    return z, slow(z) + sum(strength * np.abs(rows @ z).sum() for strength, rows in slow.penalties())


@pytest.mark.parametrize(("kind", "fields"), PENALTIES)
def test_admm_meets_the_optimality_conditions(kind, fields):
    model = cases.model(kind, **fields)
    found = minimise(TIGHT, cases.objective(model, T, Y))
    assert found.converged
    assert_stationary(model, cases.unknowns(model, found))


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("name", ["none", "sparse u", "sparse u, marginal", "all three, each with its rho"])
def test_so_does_what_solve_returns(kind, name):
    model = cases.model(kind, **FOR_BOTH.get(name, {}))
    fit = rp.solve(model, T, Y, TIGHT)
    assert_stationary(model, total(model, fit)[0])
    mean, covariance = reference.regression(
        reference.signal_covariance(model, T, cases.u_of(fit)), Y - model.mean, model.noise_variance
    )
    assert_allclose(fit.signal, mean + model.mean, atol=1e-8)
    assert_allclose(fit.signal_std, np.sqrt(covariance.diagonal()), rtol=1e-6)
    assert np.array_equal(fit.signal_map, fit.signal) == (model.penalty is None)


def test_without_a_penalty_the_joint_objective_is_minimised_even_as_q_collapses():
    t, rng = np.arange(100) / 100, np.random.default_rng(0)
    y, process = (t > 0.5) + rng.normal(0, 0.05, 100), {"length_scale": 0.01, "magnitude": 3.0}
    model = cases.model(STATE_SPACE, process | {"baseline": 2.0}, process)
    fit = rp.solve(model, t, y)
    assert fit.magnitude.min() < 1e-8
    assert np.abs(cases.objective(model, t, y).at(cases.u_of(fit).T.ravel()).gradient).max() < 0.01


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("nu", [0.5, 1.5])
@pytest.mark.parametrize("penalty", [L1(60.0), L1(10.0, Difference()), L1(5.0, Difference(2))], ids=range(3))
def test_with_u_fixed_a_penalty_on_f_matches_a_convex_solver(kind, nu, penalty):
    """The dual problem is least squares in a box, which an active-set method solves exactly."""
    model = cases.model(kind, HELD, HELD, nu=nu, penalty=penalty)
    prior = reference.signal_covariance(model, T, np.zeros((2, len(T))))
    mean, covariance = reference.regression(prior, Y - model.mean, model.noise_variance)
    phi = np.diff(np.eye(len(T)), getattr(penalty.operator, "order", 0), axis=0)
    root, box = np.linalg.cholesky(covariance), (-penalty.strength, penalty.strength)
    dual = lsq_linear((phi @ root).T / 2, np.linalg.solve(root, mean), bounds=box, method="bvls").x
    expected = mean - covariance @ phi.T @ dual / 2

    fit = rp.solve(model, T, Y, TIGHT)
    assert np.abs(expected - mean).max() > 0.03
    assert_allclose(fit.signal_map - model.mean, expected, atol=1e-6)
    assert_allclose(fit.signal - model.mean, mean, atol=1e-8)
    assert_allclose(rp.solve(model, T, Y, rp.Subgradient()).signal_map - model.mean, expected, atol=0.01)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("name", ["none", "sparse u", "sparse u, marginal", "total variation of u", "sparse f"])
def test_subgradient_reaches_admms_minimum(kind, name):
    model = cases.model(kind, **FOR_BOTH.get(name, {}))
    best, fit = rp.solve(model, T, Y, TIGHT), rp.solve(model, T, Y, rp.Subgradient())
    assert fit.converged
    assert -1e-4 < total(model, fit)[1] - total(model, best)[1] < 0.05
    assert_allclose(cases.u_of(fit), cases.u_of(best), atol=0.05)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("name", ["sparse u", "softplus", "total variation of u"])
def test_history_ends_at_the_fit_with_small_residuals(kind, name):
    model = cases.model(kind, **FOR_BOTH[name])
    fit = rp.solve(model, T, Y, TIGHT, history=True)
    history = fit.history
    assert {len(values) for values in vars(history).values()} == {fit.iterations}
    assert history.objective[-1] == pytest.approx(total(model, fit)[1], abs=1e-4)
    assert history.lagrangian[-1] == pytest.approx(history.objective[-1], abs=1e-4)
    assert max(history.primal_residual[-1], history.dual_residual[-1]) <= TIGHT.tolerance < history.dual_residual[0]
    silent = rp.solve(model, T, Y, TIGHT)
    assert silent.history is None
    assert_allclose(silent.signal, fit.signal, atol=1e-9)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
def test_subgradient_returns_the_best_point_of_its_history(kind):
    model = cases.model(kind, **SPARSE)
    fit = rp.solve(model, T, Y, rp.Subgradient(), history=True)
    assert len(fit.history.objective) == fit.iterations
    assert fit.history.objective.min() == pytest.approx(total(model, fit)[1], abs=1e-6)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("algorithm", [rp.ADMM, rp.Subgradient])
def test_stopping_early_warns(kind, algorithm):
    with pytest.warns(rp.ConvergenceWarning, match="after 2 iterations"):
        fit = rp.solve(cases.model(kind, **FOR_BOTH["softplus"]), T, Y, algorithm(max_iterations=2))
    assert not fit.converged


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
def test_a_strong_penalty_gives_exact_zeros_and_a_zero_one_changes_nothing(kind):
    def u_with(penalty):
        process = on(penalty, transform="softplus")
        return cases.u_of(rp.solve(cases.model(kind, process, process), T, Y))

    assert not u_with(L1(1e3)).any()
    assert_array_equal(u_with(L1(0.0)), u_with(None))


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_unit_of_the_data_does_not_matter(kind, unit):
    def fit_in(unit):
        fields = {"initial_variance": unit**2} if kind is STATE_SPACE else {}
        fields |= {"noise_variance": 0.01 * unit**2, "mean": 0.0, "penalty": L1(10 / unit, Difference())}
        return rp.solve(cases.model(kind, {}, on(L1(1.5), baseline=np.log(unit)), **fields), T, unit * Y)

    assert_allclose(fit_in(unit).signal_map / unit, fit_in(1.0).signal_map, atol=1e-4)

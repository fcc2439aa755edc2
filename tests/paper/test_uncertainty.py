"""The Laplace approximation against the dense inverse of a Hessian taken by finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.optimise import minimise
from tests.paper import cases, reference
from tests.paper.cases import BATCH, CONSTRUCTIONS, HELD, STATE_SPACE, TIGHT

T, Y = cases.data(4)


def laplace(model):
    fit = rp.solve(model, T, Y, TIGHT, uncertainty="laplace")
    return fit, np.array([fit.signal_std, fit.u_length_scale_std, fit.u_magnitude_std])


def dense_hessian(model):
    objective, slow = cases.objective(model, T, Y), reference.Objective(model, T, Y)
    return slow, reference.hessian(slow, cases.unknowns(model, objective.at(minimise(TIGHT, objective).u))) / 2


def dense_spreads(model, u, precision=None):
    """By default u has the precision prior + ½ Gᵀ(C + R)⁻¹G. f adds what follows from u to its variance given u."""
    seen, centred, covariance = np.isfinite(Y), Y - model.mean, reference.signal_covariance(model, T, u)
    gain = np.linalg.inv((covariance + model.noise_variance * np.eye(len(T)))[np.ix_(seen, seen)])

    def moved(flat):
        if isinstance(model, BATCH):
            return reference.signal_covariance(model, T, flat.reshape(2, -1))
        right = reference.signal_chain(model, T, u)[1]
        return reference.chain_covariance(*reference.signal_chain(model, T, flat.reshape(2, -1)), right)

    shifts = (reference.slopes(moved, u.ravel())[:, :, seen] @ gain @ centred[seen]).T
    if precision is None:
        priors = (reference.matern(each.nu, T, T, each.length_scale, each.magnitude) for each in model.processes)
        precision = np.linalg.inv(block_diag(*priors)) + shifts[seen].T @ gain @ shifts[seen] / 2
    of_u, follows = np.linalg.inv(precision), shifts - covariance[:, seen] @ gain @ shifts[seen]
    of_f = reference.regression(covariance, centred, model.noise_variance)[1] + follows @ of_u @ follows.T
    return np.sqrt(np.append(of_f.diagonal(), of_u.diagonal())).reshape(3, -1)


JOINT = {
    "plain": {},
    "penalised": {"magnitude": {"penalty": rp.L1(1.5)}},
    "smoother f": {"nu": 1.5},
    "smooth u": {"length": {"nu": 1.5}, "magnitude": {"nu": 1.5}},
    "transforms": {"length": {"transform": "logistic"}, "magnitude": {"transform": "softplus"}},
    "length held": {"length": HELD},
    "magnitude held": {"magnitude": HELD},
}


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
@pytest.mark.parametrize("name", JOINT)
def test_joint_laplace_is_the_inverse_of_the_dense_hessian(kind, name):
    model = cases.model(kind, **JOINT[name])
    slow, hessian = dense_hessian(model)
    spread = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert_allclose(laplace(model)[1], [spread[slow.places[0][:, 0]], *slow.u(spread)], rtol=1e-3)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_marginal_batch_laplace_takes_the_dense_hessian(nu):
    model = cases.model(BATCH, {"nu": nu}, {"penalty": rp.L1(0.5)}, nu=nu, objective="marginal")
    fit, found = laplace(model)
    assert_allclose(found, dense_spreads(model, cases.u_of(fit), dense_hessian(model)[1]), rtol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_marginal_banded_laplace_takes_the_average_information(nu):
    model = cases.model(STATE_SPACE, {"nu": nu}, {"penalty": rp.L1(0.5)}, nu=nu, objective="marginal")
    fit, found = laplace(model)
    assert_allclose(found, dense_spreads(model, cases.u_of(fit)), rtol=1e-5)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
def test_an_indefinite_hessian_gives_way_to_the_average_information(kind):
    held_at_zero = {"magnitude": 3.0, "penalty": rp.L1(1e3)}
    model = cases.model(kind, held_at_zero, held_at_zero | {"baseline": -2.5})
    assert np.linalg.eigvalsh(dense_hessian(model)[1])[0] < -0.1
    fit, found = laplace(model)
    assert_allclose(found, dense_spreads(model, cases.u_of(fit)), rtol=1e-5)


@pytest.mark.parametrize("kind", CONSTRUCTIONS)
def test_with_nothing_to_move_laplace_is_the_marginal_approach(kind):
    model = cases.model(kind, HELD, HELD)
    assert_allclose(laplace(model)[1], [rp.solve(model, T, Y).signal_std, 0 * T, 0 * T])


def test_laplace_runs_at_a_length_whose_dense_hessian_would_take_29_gigabytes():
    t, y = cases.data(20_000)
    fit = rp.solve(cases.model(STATE_SPACE, {}, {"penalty": rp.L1(3.0)}), t, y, uncertainty="laplace")
    assert np.all(fit.signal_std > 0)
    assert 0 < fit.u_magnitude_std[10_000 - 1] < 0.7 * np.median(fit.u_magnitude_std)

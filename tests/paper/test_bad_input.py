"""Misuse gets an error that names the remedy; odd but valid input gets an answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rnsgp_pipe as rp
from rnsgp_pipe import L1, Derivative, Difference
from tests.paper import cases
from tests.paper.cases import BATCH, MEAN, STATE_SPACE

T, Y = cases.data()
LONG = np.arange(200_000.0)
SETTINGS = {"length_scale": 1.0, "magnitude": 1.0, "noise_variance": 0.01, "mean": MEAN}


def solve(kind, **fields):
    return rp.solve(cases.model(kind, **fields), T, Y)


MISUSE = {
    "limited to 2000 samples, not 200000; StateSpaceNSGP": lambda: rp.solve(cases.model(BATCH), LONG, LONG),
    "a draw from this BatchNSGP takes cubic time": lambda: rp.sample(cases.model(BATCH), LONG),
    "StationaryGP with a nu other than": lambda: rp.solve(rp.StationaryGP(nu=1.0), LONG, LONG),
    "limited to 2000 inducing points": lambda: rp.solve(rp.SparseGP(inducing=3000), LONG, LONG),
    "limited to 5000 times": lambda: rp.covariance(cases.model(STATE_SPACE), LONG),
    r"only a state-space model holds; use Difference\(1\)": lambda: solve(BATCH, penalty=L1(1.0, Derivative())),
    "Φ needs one for each of the 16 samples": lambda: solve(BATCH, penalty=L1(1.0, np.eye(3))),
    "ν = 0.5 does not have; raise its nu": lambda: solve(STATE_SPACE, magnitude={"penalty": L1(1.0, Derivative())}),
    "A matrix over the samples needs BatchNSGP": lambda: solve(STATE_SPACE, penalty=L1(1.0, np.eye(16))),
    "'joint' with a penalty on f": lambda: solve(BATCH, penalty=L1(1.0), objective="marginal"),
    "magnitude involves f": lambda: solve(
        STATE_SPACE, magnitude={"penalty": L1(1.0, [[1.0, 0.0, 1.0]])}, objective="marginal"
    ),
    "BatchNSGP holds no derivative": lambda: rp.solve(cases.model(BATCH), T, Y, derivative=True),
    "SparseGP holds no derivative": lambda: rp.solve(rp.SparseGP(), T, Y, derivative=True),
    "a derivative for nu = 1.5 or 2.5": lambda: rp.solve(rp.StationaryGP(), T, Y, derivative=True),
    "cannot be learnt from 1 samples": lambda: rp.solve(rp.StationaryGP(), [0.0], [1.0]),
    "learn has a method for, not a BatchNSGP: it takes a S.*GP or a S.*GP": lambda: rp.learn(cases.model(BATCH), T, Y),
    "needs a length_scale and a magnitude": lambda: rp.covariance(rp.StationaryGP(), T),
    "needs the times of its inducing points": lambda: rp.sample(rp.SparseGP(**SETTINGS), T),
    "has no processes u": lambda: rp.covariance(rp.StationaryGP(**SETTINGS), T, 1.0),
    "u_magnitude must be a finite number, or one for": lambda: rp.covariance(cases.model(BATCH), T, 0.0, [1.0, 2.0]),
    "u_length_scale must be a finite number": lambda: rp.covariance(cases.model(BATCH), T, np.nan),
    "strictly increasing": lambda: rp.covariance(cases.model(BATCH), T[::-1]),
    "expected a model": lambda: rp.covariance("matern", T),
    "calibrate.* makes one": lambda: rp.sample("matern", T),
    "draws must be a whole number": lambda: rp.sample(cases.model(BATCH), T, draws=0),
    "seed must be a whole number": lambda: rp.sample(cases.model(BATCH), T, seed=-1),
    "give a mean, or pass y": lambda: rp.sample(cases.model(BATCH, mean=None), T),
}


@pytest.mark.parametrize("message", MISUSE)
def test_misuse(message):
    with pytest.raises(rp.InputError, match=message):
        MISUSE[message]()


PENALISED = {"magnitude": {"penalty": L1(1.0, Difference(2))}, "penalty": L1(1.0, Difference())}
MODELS = {
    "batch": cases.model(BATCH, **PENALISED),
    "batch, marginal": cases.model(BATCH, nu=1.2, objective="marginal"),
    "banded": cases.model(STATE_SPACE, **PENALISED),
    "banded, marginal": cases.model(STATE_SPACE, {"nu": 1.5}, nu=1.5, objective="marginal"),
    "euler": cases.model(STATE_SPACE, discretisation="euler"),
    "stationary": rp.StationaryGP(**SETTINGS),
    "stationary, dense": rp.StationaryGP(nu=1.2, **SETTINGS),
    "sparse": rp.SparseGP(inducing=3, **SETTINGS),
}
ODD = {
    "one sample": ([0.0], [MEAN]),
    "two samples": ([0.0, 0.1], [MEAN, MEAN]),
    "constant": (T, np.full_like(T, MEAN)),
    "all missing": (T, np.nan * T),
    "one seen": (T, np.where(T[3] == T, MEAN, np.nan)),
}


@pytest.mark.parametrize("algorithm", [rp.ADMM(), rp.Subgradient()], ids=["admm", "subgradient"])
@pytest.mark.parametrize("data", ODD)
@pytest.mark.parametrize("name", MODELS)
def test_data_that_never_leave_the_mean_give_the_mean(name, data, algorithm):
    fit = rp.solve(MODELS[name], *ODD[data], algorithm, uncertainty="laplace")
    assert fit.converged
    assert_allclose([fit.signal, fit.signal_map], MEAN)
    assert (fit.signal_std > 0).all()
    assert np.isfinite([fit.signal_std, fit.u_length_scale_std, fit.u_magnitude_std]).all()


@pytest.mark.parametrize("name", MODELS)
def test_inputs_stay_untouched_and_the_origin_of_time_does_not_matter(name):
    t, y = T.copy(), Y.copy()
    fit = rp.solve(MODELS[name], t, y)
    assert_array_equal([t, y], [T, Y])
    assert_allclose(rp.solve(MODELS[name], T + 1.7e9, Y).signal, fit.signal, atol=1e-3)

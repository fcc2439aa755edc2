"""Every option of the state-space model through `smooth`'s windows, against one solve of the whole series."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rnsgp_pipe as rp
from rnsgp_pipe import L1, Derivative, Difference
from tests.paper import cases
from tests.paper.cases import STATE_SPACE

T, Y = cases.data(150)
RECORDING = xr.DataArray(Y, {"time": T})
ADMM = rp.ADMM(tolerance=1e-5)
OPTIONS = {
    "total variation of f": {"penalty": L1(10.0, Difference())},
    "derivative of f": {"penalty": L1(2.0, Derivative()), "nu": 1.5},
    "total variation of u": {"magnitude": {"penalty": L1(2.0, Difference())}},
    "derivative of u": {"magnitude": {"penalty": L1(0.3, Derivative()), "nu": 1.5}},
    "matrix that ties u to f": {"magnitude": {"penalty": L1(3.0, [[0.5, 0.0, 1.0]])}},
    "softplus": {"magnitude": {"penalty": L1(1.0), "transform": "softplus"}, "objective": "marginal"},
    "euler": {"discretisation": "euler"},
    "tme2": {"discretisation": "tme2", "length": {"baseline": 1.0}, "magnitude": {"magnitude": 0.3}},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_windows_agree_with_the_whole(name):
    model = cases.model(STATE_SPACE, **OPTIONS[name])
    whole, result = rp.solve(model, T, Y, ADMM), rp.smooth(RECORDING, model, ADMM, window=75, overlap=40)
    assert ("signal_map" in result) == (np.abs(whole.signal_map - whole.signal).max() > 0.01)
    for variable in {"signal", "signal_std", "signal_map", "length_scale", "magnitude"} & set(result):
        assert_allclose(result[variable], getattr(whole, variable), atol=1e-3, err_msg=variable)


def test_subgradient_through_windows():
    model = cases.model(STATE_SPACE, magnitude={"penalty": L1(1.5)})
    result = rp.smooth(RECORDING, model, rp.Subgradient(), window=75, overlap=40)
    assert_allclose(result["signal"], rp.solve(model, T, Y, ADMM).signal, atol=2e-3)


def test_a_lazy_recording_gives_the_same_map():
    model = cases.model(STATE_SPACE, **OPTIONS["total variation of f"])
    eager, lazy = (rp.smooth(each, model, window=75, overlap=40) for each in (RECORDING, RECORDING.chunk(time=50)))
    assert lazy["signal_map"].chunks
    xr.testing.assert_equal(lazy.compute(scheduler="synchronous"), eager)

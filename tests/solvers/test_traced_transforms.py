"""Transforms other than "exp" on the vector kernels, against the general solver."""

from dataclasses import dataclass

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.statespace.vector import admm
from tests.paper import cases


@dataclass(frozen=True)
class Squareplus(rp.Transform):
    bend: float = 4.0

    def value(self, u):
        return (u + np.sqrt(u**2 + self.bend)) / 2

    def log_slope(self, u):
        return 1 / np.sqrt(u**2 + self.bend)

    def log_curvature(self, u):
        return -u / (u**2 + self.bend) ** 1.5


class Cosh(rp.Transform):
    def value(self, u):
        return np.cosh(u)

    def log_slope(self, u):
        return np.tanh(u)

    def log_curvature(self, u):
        return np.cosh(u) ** -2


class NeedsAnArray(Squareplus):
    def log_curvature(self, u):
        return super().log_curvature(np.asarray(u))


class OtherOnArrays(Squareplus):
    def value(self, u):
        return super().value(u) * (1 if isinstance(u, np.ndarray) else 2)


class NegativeFarAway(rp.Transform):
    def value(self, u):
        return 5.25 + u

    def log_slope(self, u):
        return 1 / (5.25 + u)

    def log_curvature(self, u):
        return -1 / (5.25 + u) ** 2


def model_with(transform, length=cases.HELD, objective="marginal", **process):
    magnitude = {"transform": transform, "penalty": rp.L1(0.1)} | process
    return cases.model(cases.STATE_SPACE, length, magnitude, objective=objective)


@pytest.mark.parametrize(
    "model",
    [
        model_with(Squareplus()),
        model_with(Squareplus(0.5), objective="joint", penalty=rp.L1(3.0)),
        model_with(Cosh(), length={"penalty": rp.L1(0.05)}, baseline=1.0),
        model_with("softplus", length={"transform": "logistic"}, penalty=rp.ElasticNet(0.1, 0.5)),
    ],
)
def test_the_kernels_agree_with_the_general_solver(model, monkeypatch):
    cases.assert_kernels_match_general_solver(model, monkeypatch)


@pytest.mark.parametrize("transform", [NeedsAnArray(), OtherOnArrays(), NegativeFarAway()])
def test_any_other_transform_is_left_to_the_general_solver_with_a_warning(transform):
    model = model_with(transform)
    assert not admm.handles(model)
    with pytest.warns(rp.SlowSolverWarning, match=type(transform).__name__):
        admm.warn_if_slow(model)


def test_channels_that_share_a_kernel_keep_their_own_transforms():
    recording = rp.simulate(seed=1, duration=10)
    models = {
        str(name): model_with(Squareplus(0.5 * number), baseline=-0.2 * number)
        for number, name in enumerate(recording.channel.values, start=1)
    }
    together = rp.smooth(recording, models)
    for name, model in models.items():
        alone = rp.smooth(recording.sel(channel=name), model)
        np.testing.assert_array_equal(together.magnitude.sel(channel=name), alone.magnitude)

"""Penalties other than L1 on the vector kernels, against the general solver and against their own NumPy code."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.kernels import tracing
from rnsgp_pipe.kernels.compiler import Layout, Workspace, _source_digest
from rnsgp_pipe.solvers.statespace.vector import admm, penalties
from tests.paper import cases


@dataclass(frozen=True)
class BoundedL1(rp.Penalty):
    strength: float
    bound: float

    def cost(self, x):
        return self.strength * np.abs(x).sum() if np.abs(x).max() <= self.bound else np.inf

    def prox(self, x, step):
        return np.sign(x) * np.clip(np.abs(x) - step * self.strength, 0, self.bound)


class WithProx(rp.Penalty):
    def __init__(self, function):
        self.function = function

    def cost(self, x):
        return np.abs(x).sum()

    def prox(self, x, step):
        return self.function(x, step)


def in_place(x, step):
    w = x.copy()
    w -= step
    w[w < 0] = 0
    return w + 0.5 * x.clip(max=0)


ELEMENTWISE = [
    in_place,
    lambda x, step: np.copysign(np.fmax(np.fabs(x) - step, 0), x) / (1 + step**2),
    lambda x, step: np.where((x >= step) | ~(x > -step), x, np.zeros_like(x)),
    lambda x, step: (x + np.sqrt(np.square(x) + 4 * step)) / 2 * ((x != 0) & (x <= 2)),
    lambda x, step: np.sign(x) * abs(x) ** 1.5 * np.exp(-step) + np.log(np.hypot(x, 1)) - (2 + x * x) ** -3,
    lambda x, step: np.log1p(np.exp(-abs(x))) * np.cosh(x / 50) + np.logaddexp(x, step) * np.tanh(x),
    lambda x, step: np.sinh(1e-9 * x) + np.expm1(1e-9 * step),
]
NOT_ELEMENTWISE = [
    lambda x, step: x - x.mean(),
    lambda x, step: x / max(1.0, step),
    lambda x, step: x / (1 + math.sqrt(step)),
    lambda x, step: x / (1 + step * np.ones(len(x))),
    lambda x, step: np.asarray(x) / 2,
    lambda x, step: np.sort(x),
    # These two can be recorded, but the record is not what they do to an array.
    lambda x, step: x / (2 if isinstance(x, np.ndarray) else 3),
    lambda x, step: x * ((x > 0) + (x > 1)),
]


def evaluate(frame, spec):
    frame.lane.w = tracing.on_lanes(spec[0], (frame.lane.x, frame.lane.step), frame.lane.constants)


@pytest.mark.parametrize("prox", ELEMENTWISE)
def test_a_traced_prox_gives_on_lanes_what_it_gives_in_numpy(prox):
    program, constants = penalties.traced(WithProx(prox)).prox
    x = np.array([-3.0, -0.7, -0.2, 0.0, 0.3, 0.7, 1.5, 40.0])
    space = Workspace(Layout({"x": (), "step": (), "w": (), "constants": (len(constants),)}, {}), 1, len(x))
    space.lane["x"][:], space.lane["step"][:], space.lane["constants"][:] = x, 0.7, np.array(constants)[:, None]
    # A kernel outside the package is cached by its name and spec alone.
    space.run(evaluate, (program, _source_digest("tracing")), np.zeros((1, 1)), np.zeros((1, 1)))
    np.testing.assert_allclose(space.lane["w"], prox(x.copy(), 0.7), rtol=1e-12)


@pytest.mark.parametrize("prox", NOT_ELEMENTWISE)
def test_any_other_prox_is_left_to_the_general_solver_with_a_warning(prox):
    model = cases.model(cases.STATE_SPACE, magnitude={"penalty": WithProx(prox)}, objective="marginal")
    assert not admm.handles(model)
    with pytest.warns(rp.SlowSolverWarning, match="WithProx"):
        admm.warn_if_slow(model)


def marginal_model(penalty, length=cases.HELD):
    return cases.model(cases.STATE_SPACE, length, {"penalty": penalty}, objective="marginal")


@pytest.mark.parametrize(
    "model",
    [
        marginal_model(rp.ElasticNet(0.3, 2.0)),
        marginal_model(BoundedL1(0.1, 0.25)),
        marginal_model(BoundedL1(0.0, 0.25)),
        marginal_model(rp.OneSidedL1(0.3), length={"penalty": rp.L1(0.1)}),
    ],
)
def test_the_kernels_agree_with_the_general_solver(model, monkeypatch):
    cases.assert_kernels_match_general_solver(model, monkeypatch)


def test_the_history_counts_the_penaltys_cost():
    models = marginal_model(rp.L1(0.3)), marginal_model(rp.ElasticNet(0.3, 0.0))
    built_in, traced = (rp.solve(model, *cases.data(), cases.TIGHT, history=True).history for model in models)
    np.testing.assert_allclose(traced.objective[-1], built_in.objective[-1], rtol=1e-8)
    np.testing.assert_allclose(traced.lagrangian[-1], built_in.lagrangian[-1], rtol=1e-8)


def test_an_edited_prox_is_followed_at_once():
    penalty = WithProx(lambda x, step: np.maximum(x, -0.125))
    model = marginal_model(penalty)
    assert rp.solve(model, *cases.data(), cases.TIGHT).u_magnitude.min() == -0.125
    penalty.function = lambda x, step: np.maximum(x, -0.0625)
    assert rp.solve(model, *cases.data(), cases.TIGHT).u_magnitude.min() == -0.0625
    penalty.function = lambda x, step: np.minimum(x, -0.0625)
    assert rp.solve(model, *cases.data(), cases.TIGHT).u_magnitude.max() == -0.0625


def test_channels_that_share_a_kernel_keep_their_own_strengths():
    recording = rp.simulate(seed=1, duration=10)
    base = marginal_model(None)
    models = {
        str(name): replace(base, magnitude=replace(base.magnitude, penalty=BoundedL1(0.1 * number, 0.25 * number)))
        for number, name in enumerate(recording.channel.values, start=1)
    }
    together = rp.smooth(recording, models)
    for name, model in models.items():
        alone = rp.smooth(recording.sel(channel=name), model)
        np.testing.assert_array_equal(together.magnitude.sel(channel=name), alone.magnitude)

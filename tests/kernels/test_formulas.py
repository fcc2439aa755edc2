from math import factorial

import numpy as np
import pytest

from rnsgp_pipe.kernels import elementary, gaussian, likelihood
from rnsgp_pipe.kernels.compiler import Layout, Workspace, define
from rnsgp_pipe.kernels.lanes import where, zeros
from rnsgp_pipe.kernels.sde import LaneTransition, stationary_factor
from rnsgp_pipe.models.sde import MaternSDE
from tests.paper import reference
from tests.solvers import series


def traced(formula, inputs, outputs, cell=None):
    """Run a formula, without the cache, over the columns of `inputs`."""
    inputs = np.ascontiguousarray(inputs, dtype=float)
    space, result = Workspace(Layout({}, cell or {}), inputs.shape[1], 1), np.zeros((outputs, inputs.shape[1] + 1))
    space.lane["length"][:] = inputs.shape[1]
    define(formula, (), space)(space._lanes.view(float), space.cells.view(float), inputs, result, inputs.shape[1])
    return result[:, :-1]


def pointwise(function, inputs, outputs):
    def formula(frame, _):
        def body(at, carry):
            for row, value in enumerate(function(*(at.read(i) for i in range(len(inputs))))):
                at.write(row, value, at.inside)
            return carry

        frame.sweep(body)

    return traced(formula, inputs, outputs)


def test_exp_expm1_and_log_are_good_to_a_few_ulp():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 20_000), rng.normal(size=20_000) * 10.0 ** rng.uniform(-30, 1, 20_000)])
    positive = np.exp(x)
    found = pointwise(lambda a, b: [*elementary.exp_and_expm1(a), elementary.log(b)], [x, positive], 3)
    np.testing.assert_allclose(found, [np.exp(x), np.expm1(x), np.log(positive)], rtol=2e-15)


def test_so_they_are_in_single_precision():
    def formula(frame, _):
        def body(at, carry):
            for row, value in enumerate([*elementary.exp_and_expm1(at.read(0)), elementary.log(at.read(1))]):
                at.write(row, value, at.inside)
            return carry

        frame.sweep(body)

    rng = np.random.default_rng(0)
    x = np.float32([*rng.uniform(-80, 80, 5000), *rng.normal(size=5000) * 10.0 ** rng.uniform(-20, 1, 5000)])
    inputs, found = np.array([x, np.exp(x)], dtype=float), np.zeros((3, len(x) + 1))
    space = Workspace(Layout({}, {}), 0, 2, np.float32)
    space.lane["length"][:] = len(x)
    define(formula, (), space)(space._lanes.view(float), space.cells.view(float), inputs, found, len(x))
    np.testing.assert_allclose(found[:, :-1], [np.exp(inputs[0]), np.expm1(inputs[0]), np.log(inputs[1])], rtol=1e-6)


def steps_by_kernel(order, steps, rate):
    def entries(step, rate):
        found = LaneTransition(MaternSDE(order), step, rate, 1.69)
        return [*found.matrix.ravel(), *found.noise.ravel()]

    return pointwise(entries, [steps, np.full(len(steps), rate)], 2 * order**2).T.reshape(-1, 2, order, order)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_transition_is_the_matrix_exponential_and_stays_accurate_for_tiny_steps(order):
    nu, usual, tiny = order - 0.5, [0.01, 0.1, 0.199, 0.201, 0.39, 0.41, 1.0, 2.0], [1e-9, 1e-12, 1e-16]
    length_scale = np.sqrt(2 * nu) / 2
    found = steps_by_kernel(order, usual + tiny, 2.0)
    expected = [reference.exact_step(nu, step, length_scale, 1.3) for step in usual]
    np.testing.assert_allclose(found[: len(usual)], expected, rtol=1e-7, atol=1e-12)

    # Over a tiny step the process is an integrated Wiener process.
    powers, density = np.arange(order)[::-1], reference.sde(nu, length_scale, 1.3)[1]
    total, weights = np.add.outer(powers, powers) + 1, [1 / factorial(power) for power in powers]
    wiener = [density * np.outer(weights, weights) * step**total / total for step in tiny]
    np.testing.assert_allclose(found[len(usual) :, 1], wiener, rtol=1e-7)


def derivatives_by_kernel(model, t, y, u):
    """Rows of the gradient in u^ℓ and u^σ, and of the joint objective's curvature in u^σ."""
    order, joint = model.order, model.objective == "joint"

    def formula(frame, _):
        def step_at(at):
            return LaneTransition(MaternSDE(order), at.read(0), at.read(3), at.read(4))

        def forward(at, state):
            filtered, innovation, share = gaussian.measure(state, at.read(1), at.read(2))
            at.cell.filtered, at.cell.score, at.cell.share = (
                gaussian.pack(filtered),
                innovation * at.read(2) * share,
                share,
            )
            step = step_at(at)
            return gaussian.predict(filtered, step.matrix, gaussian.factorise(step.noise))

        def backward(at, after):
            step, filtered = step_at(at), gaussian.unpack(at.cell.filtered, order)
            message = after.through(step.matrix)
            gradient, _ = likelihood.derivatives(step, filtered, message.posterior(filtered)[0], after, joint, 0.1)
            for row, value in enumerate(where(at.has_next, gradient, zeros(2))):
                at.write(row, value, at.inside)
            at.write(2, where(at.has_next, likelihood.own_magnitude_curvature(step, after), 0.0), at.inside)
            return message.with_measurement(filtered, at.read(2), at.cell.score, at.cell.share)

        rate = np.sqrt(2 * model.nu) / model.length_scale.value()
        start = stationary_factor(model.sde, rate, model.initial_variance)
        frame.sweep(forward, gaussian.Gaussian(zeros(order), start))
        frame.sweep(backward, likelihood.Message.empty(order), backward=True)

    rows = [np.diff(t, append=t[-1] + 1), np.nan_to_num(y), np.isfinite(y) / model.noise_variance]
    rows += [np.sqrt(2 * model.nu) / model.length_scale.value(u[0]), model.magnitude.value(u[1]) ** 2]
    return traced(formula, rows, 3, {"filtered": (gaussian.packed_size(order),), "score": (), "share": ()})


@pytest.mark.parametrize("objective", ["marginal", "joint"])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_gradient_in_u_matches_finite_differences(nu, objective):
    model, (t, y) = series.model(nu, objective, mean=0.0), series.uneven(12, missing=0.2)
    u = np.random.default_rng(1).normal(0, 0.5, (2, len(t)))
    expected = reference.slopes(lambda flat: series.data_term(model, t, y, flat.reshape(2, -1)), u.ravel())
    np.testing.assert_allclose(derivatives_by_kernel(model, t, y, u)[:2].ravel(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_joint_objectives_curvature_is_the_slope_of_its_gradient(nu):
    model, (t, y) = series.model(nu, "joint", mean=0.0), series.uneven(12, missing=0.2)
    u = np.random.default_rng(1).normal(0, 0.5, (2, len(t)))
    nudge = np.zeros_like(u)
    nudge[1, 5] = 1e-5
    below, at, above = (derivatives_by_kernel(model, t, y, u + sign * nudge)[:, 5] for sign in (-1, 0, 1))
    np.testing.assert_allclose(at[2], (above[1] - below[1]) / 2e-5, rtol=1e-4, atol=1e-8)

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import linalg

import rnsgp_pipe as rp
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Windows
from rnsgp_pipe.solvers.series import Problem, steps_of
from rnsgp_pipe.solvers.statespace.backends import smooth_given
from rnsgp_pipe.solvers.statespace.sums import estimate, stitching


@dataclass(frozen=True)
class Wander(rp.Component):
    seconds: float
    magnitude: rp.Process

    def drift(self):
        return np.array([[-1 / self.seconds]])


def model_of(nu=1.5, moving_length=0.0, second=None, strength=0.5):
    return rp.StateSpaceNSGP(
        nu=nu,
        noise_variance=0.01,
        mean=0.3,
        initial_variance=0.7,
        length_scale=rp.Process(-1.0, magnitude=moving_length),
        magnitude=rp.Process(-1.0, penalty=rp.L1(strength)),
        components=(rp.Oscillator(2.0, 10.0, 0.8), second or rp.Oscillator(0.4, 0.3, 0.5)),
    )


def uneven(n, seed=0):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.005, 0.06, n))
    y = np.sin(2 * np.pi * 2 * t) * (1 + np.sin(t)) + rng.normal(0, 0.1, n)
    y[rng.random(n) < 0.1] = np.nan
    return t, y, rng.normal(0, 0.4, (4, n))


def problem_of(model, t, y):
    return Problem(model, steps_of(t), y, np.full(len(y), model.noise_variance))


def dense_states(drift, unit_covariance, start, steps, variances):
    """The covariance of all states of dx = F x dt + noise, with each step by a matrix exponential."""
    size, n = len(start), len(steps)
    joint = np.zeros((n, size, n, size))
    joint[0, :, 0] = start
    for k in range(1, n):
        a, steady = linalg.expm(drift(k - 1) * steps[k - 1]), unit_covariance(k - 1)
        joint[k, :, :k] = np.einsum("ij,jlm->ilm", a, joint[k - 1, :, :k])
        joint[:k, :, k] = joint[k, :, :k].transpose(1, 2, 0)
        joint[k, :, k] = a @ joint[k - 1, :, k - 1] @ a.T + variances[k - 1] * (steady - a @ steady @ a.T)
    return joint


def steady_covariance(drift):
    covariance = linalg.solve_continuous_lyapunov(drift, -np.diag(np.eye(len(drift))[-1]))
    return covariance / covariance[0, 0]


def dense(model, t, u):
    """The prior covariance of (f, f′) at all times, from the SDEs as the docs state them."""

    def matern(length):
        return linalg.companion(np.poly([-np.sqrt(2 * model.nu) / length] * model.order))[::-1, ::-1]

    def drift_of(each):
        if isinstance(each, Wander):
            return np.array([[-1 / each.seconds]])
        omega = 2 * np.pi * each.frequency
        return np.array([[0, 1], [-(omega**2), -omega / each.quality]])

    def paper(k):
        length = model.length_scale.value(u[0, k])
        return np.array([[-1 / length]]) if model.order == 1 else matern(length)

    base = model.length_scale.value()
    start = steady_covariance(np.array([[-1 / base]]) if model.order == 1 else matern(base)) * model.initial_variance
    steps = steps_of(t)
    parts = [dense_states(paper, lambda k: steady_covariance(paper(k)), start, steps, model.magnitude.value(u[1]) ** 2)]
    for each, own in zip(model.components, u[2:], strict=True):
        drift = drift_of(each)
        steady, variances = steady_covariance(drift), each.magnitude.value(own) ** 2
        start = steady * each.magnitude.value() ** 2
        parts.append(dense_states(lambda k, f=drift: f, lambda k, p=steady: p, start, steps, variances))
    size = min(2, *(part.shape[1] for part in parts))
    return sum(part[:, :size, :, :size] for part in parts)


def dense_cost(model, t, y, u):
    seen = ~np.isnan(y)
    matrix = dense(model, t, u)[:, 0, :, 0][np.ix_(seen, seen)] + model.noise_variance * np.eye(seen.sum())
    return np.linalg.slogdet(matrix)[1] + (y[seen] - model.mean) @ np.linalg.solve(matrix, y[seen] - model.mean)


@pytest.mark.parametrize("model", [model_of(), model_of(2.5), model_of(0.5, second=Wander(3.0, rp.Process(-0.5)))])
def test_the_smoother_equals_dense_algebra_on_uneven_times(model):
    t, y, u = uneven(60)
    prior, seen = dense(model, t, u), ~np.isnan(y)
    matrix = prior[:, 0, :, 0][np.ix_(seen, seen)] + model.noise_variance * np.eye(seen.sum())
    found = smooth_given(problem_of(model, t, y), u, derivative=model.order > 1)
    for entry, name in enumerate(["signal", "derivative"][: prior.shape[1]]):
        cross = prior[:, entry, seen, 0]
        mean = cross @ np.linalg.solve(matrix, y[seen] - model.mean) + model.mean * (entry == 0)
        variance = prior[:, entry, :, entry].diagonal() - np.sum(cross * np.linalg.solve(matrix, cross.T).T, axis=1)
        np.testing.assert_allclose(found[name], mean, atol=1e-9)
        np.testing.assert_allclose(found[f"{name}_std"], np.sqrt(variance), atol=1e-8)
    np.testing.assert_allclose(rp.covariance(model, t), dense(model, t, 0 * u)[:, 0, :, 0], atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_gradients_equal_finite_differences(nu):
    model, (t, y, u) = model_of(nu, moving_length=1.0), uneven(20)
    given = stitching.SumSeries(problem_of(model, t, y), u)
    [(smoother, _)] = stitching.loaded([given], estimate.spec_of)
    estimate.prepare(smoother)
    smoother.run()
    gradient, curvature = estimate.derivatives(smoother, 0, given)
    for index in [(row, k) for row in range(4) for k in (0, 7, 18)]:
        step = np.zeros_like(u)
        step[index] = 1e-5
        slope = (dense_cost(model, t, y, u + step) - dense_cost(model, t, y, u - step)) / 2e-5
        assert gradient[index] == pytest.approx(slope, abs=1e-6)
    assert (curvature >= 0).all()


def test_the_estimate_meets_the_conditions_of_an_optimum():
    model, (t, y, _) = model_of(moving_length=0.5, strength=0.15), uneven(80)
    fit = rp.solve(model, t, y, rp.ADMM(tolerance=1e-7, max_iterations=3000))
    u = np.vstack([fit.u_length_scale, fit.u_magnitude, fit.u_components])
    given = stitching.SumSeries(problem_of(model, t, y), u)
    [(smoother, _)] = stitching.loaded([given], estimate.spec_of)
    estimate.prepare(smoother)
    smoother.run()
    gradient = estimate.derivatives(smoother, 0, given)[0]
    for row, process in enumerate(model.all_processes):
        prior = process.magnitude**2 * np.exp(-np.abs(t[:, None] - t) / process.length_scale)
        gradient[row] += 2 * np.linalg.solve(prior, u[row])
    assert np.abs(gradient[[0, 2, 3]]).max() < 1e-3 < np.abs(u[[0, 2, 3]]).max(axis=1).min()
    assert np.abs(gradient[1]).max() < 0.15 + 1e-3
    assert 0 < np.count_nonzero(u[1]) < len(t)
    np.testing.assert_allclose(gradient[1][u[1] != 0], -0.15 * np.sign(u[1][u[1] != 0]), atol=1e-3)


def test_windows_stitch_to_one_smoother_however_blocks_are_cut():
    model, (t, y, _), plan = model_of(), uneven(330, seed=1), Windows(64, 16)
    signals = []
    for edges in ([0, 330], [0, 128, 192, 330]):
        parts = [blocks.Block(model, plan, steps_of(t), y, a, b, lead=a) for a, b in itertools.pairwise(edges)]
        solved = blocks.solve_blocks(parts)
        boundary = blocks.scan(model, np.concatenate([each.windows["summary"] for each in solved]))["boundary"]
        rows = np.split(boundary, [edge // 64 for edge in edges[1:-1]])
        results = blocks.smooth_blocks(parts, [each.samples for each in solved], rows, derivative=True)
        u = np.hstack(
            [np.array(blocks._given(part, own.samples).u, float) for part, own in zip(parts, solved, strict=True)]
        )
        whole = smooth_given(problem_of(model, t, y), u, derivative=True)
        for name in ("signal", "signal_std", "derivative", "derivative_std"):
            stitched = np.concatenate([each.samples[name] for each in results])
            np.testing.assert_allclose(stitched, whole[name], rtol=0, atol=1e-9)
        signals.append(np.concatenate([each.samples["signal"] for each in results]))
    np.testing.assert_array_equal(*signals)


def test_draws_have_the_posteriors_moments_and_the_priors_spread():
    model, (t, y, _) = model_of(), uneven(40)
    fit, draws = rp.solve(model, t, y), rp.sample(model, t, y, draws=400, seed=0).signal
    assert np.abs((draws.mean(axis=0) - fit.signal) / fit.signal_std).max() < 0.2
    np.testing.assert_allclose(draws.std(axis=0), fit.signal_std, rtol=0.2)
    held = rp.Process(-5.0, magnitude=0.0)
    quiet = replace(
        model, magnitude=held, initial_variance=None, components=[rp.Oscillator(2.0, 3.0, replace(held, baseline=0.0))]
    )
    assert rp.sample(quiet, t, draws=200, seed=0).signal.std() == pytest.approx(1.0, abs=0.1)


def test_components_are_saved_and_checked(tmp_path):
    model = model_of(second=Wander(3.0, rp.Process(-0.5)))
    rp.save_model(model, tmp_path / "model.yaml")
    assert rp.load_model(tmp_path / "model.yaml") == model
    for wrong in ({"objective": "joint"}, {"components": (2.0,)}, {"components": (Wander(-1.0, rp.Process(0.0)),)}):
        with pytest.raises(rp.InputError):
            replace(model, **wrong)
    with pytest.raises(rp.InputError, match="ADMM"):
        rp.solve(model, *uneven(9)[:2], rp.Subgradient())

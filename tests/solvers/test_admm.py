from dataclasses import replace

import numpy as np
import pytest

import rnsgp_pipe as rp
from benchmarks import peers, signals
from benchmarks.plain_admm import PlainADMM
from rnsgp_pipe.solvers.statespace.vector import admm as vector_admm
from tests.paper import reference
from tests.solvers import series


def smooth_gradient(model, t, y, u):
    data = reference.slopes(lambda flat: series.data_term(model, t, y, flat.reshape(2, -1)), u.ravel())
    priors = [reference.matern(0.5, t, t, each.length_scale, each.magnitude) for each in model.processes]
    return data + 2 * np.concatenate([np.linalg.solve(prior, row) for prior, row in zip(priors, u, strict=True)])


@pytest.mark.parametrize(
    ("nu", "objective", "strength"),
    [(0.5, "marginal", 1.0), (1.5, "marginal", 1.0), (2.5, "marginal", 1.0), (0.5, "joint", 2.5), (1.5, "joint", 4.5)],
)
def test_the_solution_meets_the_optimality_conditions(nu, objective, strength):
    model = series.model(nu, objective, strength, magnitude=rp.Process(-1.0, 0.1, 1.2, rp.L1(strength)))
    t, y = series.uneven(24)
    assert vector_admm.handles(model)
    u = series.u_of(rp.solve(model, t, y, rp.ADMM(tolerance=1e-7, max_iterations=50_000)))
    pull, moved = smooth_gradient(model, t, y, u) / strength, u.ravel() != 0
    assert 0 < moved.sum() < moved.size
    np.testing.assert_allclose(pull[moved], -np.sign(u.ravel()[moved]), atol=5e-3)
    assert np.abs(pull[~moved]).max() <= 1.005


def test_a_length_scale_that_is_held_on_trial_is_freed_where_the_data_pull_on_it():
    model, (t, y) = series.model(0.5, "joint", 2.5, mean=-6.0), series.uneven(24)
    assert vector_admm._spec(model, history=False, screening=True).watch
    u = series.u_of(rp.solve(model, t, y, rp.ADMM(tolerance=1e-7, max_iterations=50_000)))
    assert u[0].any()
    assert np.abs(smooth_gradient(model, t, y, u)).max() <= 1.005 * 2.5


@pytest.mark.parametrize("seed", range(3))
def test_the_objective_is_as_low_as_a_plain_admm_reaches(seed):
    model, (t, _, y) = replace(signals.paper_model(), initial_variance=1.0), series.rectangular(seed)
    plain, fit = PlainADMM(model, t, y), rp.solve(model, t, y)
    assert plain.objective(np.vstack([fit.signal, series.u_of(fit)])) <= plain.objective(plain.solve()) + 1e-3


def test_the_papers_hundred_runs():
    errors, densities, iterations = [], [], []
    for seed in range(100):
        (t, f, y), fresh = series.rectangular(seed), series.rectangular(1000 + seed)[2]
        fit = rp.solve(signals.paper_model(), t, y)
        errors.append(series.rms(fit.signal - f))
        densities.append(peers.nlpd(fresh, fit.signal, fit.signal_std**2 + signals.PAPER_NOISE_VARIANCE).sum())
        iterations.append(fit.iterations)
    print(f"RMSE {np.mean(errors):.5f}, NLPD {np.mean(densities):.1f}, {np.mean(iterations):.1f} iterations")
    assert np.mean(errors) <= 1.70e-2
    assert np.mean(densities) <= -160
    assert np.mean(iterations) <= 30


@pytest.mark.parametrize("algorithm", [None, rp.ADMM(rho=50.0)])
def test_u_is_exactly_zero_except_on_the_steps_that_jump(algorithm):
    t, f, y = series.rectangular(0)
    fit = rp.solve(signals.paper_model(), t, y, algorithm)
    np.testing.assert_array_equal(np.flatnonzero(series.u_of(fit).any(axis=0)), np.flatnonzero(np.diff(f)))
    np.testing.assert_allclose(fit.magnitude, np.exp(fit.u_magnitude - 1))


def test_running_out_of_iterations_is_said():
    t, _, y = series.rectangular(0)
    with pytest.warns(rp.ConvergenceWarning, match="max_iterations"):
        fit = rp.solve(signals.paper_model(), t, y, rp.ADMM(max_iterations=2))
    assert (fit.converged, fit.iterations) == (False, 2)


def test_the_history_follows_the_same_iterations():
    model, (t, y) = series.model(), series.uneven(60)
    plain, fit = rp.solve(model, t, y), rp.solve(model, t, y, history=True)
    # A history is taken in double precision.
    np.testing.assert_allclose(fit.signal, plain.signal, rtol=1e-7)
    assert fit.iterations == plain.iterations
    assert len(fit.history.objective) == fit.iterations
    assert fit.history.objective[-1] < fit.history.objective[0]
    assert max(fit.history.primal_residual[-1], fit.history.dual_residual[-1]) <= vector_admm.TOLERANCE


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_under_a_weak_penalty_few_iterations_bring_the_signal_within_a_hundredth_of_the_noise(nu):
    t, _, y = series.bursts(2000, noise=0.003)
    length, magnitude = (rp.Process(baseline, 0.15, 0.8, rp.L1(0.02)) for baseline in (-1.5, -1.5))
    model = series.model(nu, length_scale=length, magnitude=magnitude, noise_variance=9e-6, mean=1.0)
    fit, tight = rp.solve(model, t, y), rp.solve(model, t, y, rp.ADMM(tolerance=1e-4, max_iterations=5000))
    assert fit.iterations <= 15
    assert series.rms(fit.signal - tight.signal) < 0.01 * 0.003


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("level", [0.0, 0.8])
def test_at_rest_the_first_guess_is_near_the_optimum(nu, level):
    t, y = np.arange(3000) / 100, np.random.default_rng(0).normal(level, 0.003, 3000)
    length, magnitude = (rp.Process(baseline, 0.6, 0.8, rp.L1(0.02)) for baseline in (-1.5, -1.5))
    model = series.model(nu, length_scale=length, magnitude=magnitude, noise_variance=9e-6, mean=0.0)
    with pytest.warns(rp.ConvergenceWarning):
        early = rp.solve(model, t, y, rp.ADMM(max_iterations=1))
    tight = rp.solve(model, t, y, rp.ADMM(tolerance=1e-3, max_iterations=5000))
    guessed, best = (np.median(series.u_of(fit), axis=1) for fit in (early, tight))
    assert np.abs(best).max() > 2
    np.testing.assert_allclose(guessed, best, atol=0.3)


def in_double(monkeypatch, *given):
    with monkeypatch.context() as patch:
        patch.setattr(vector_admm, "_may_be_single", lambda *_: False)
        return rp.solve(*given)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("unit", "second"), [(1.0, 1.0), (1e-25, 1e9), (1e25, 1e-9)])
def test_single_precision_finds_what_double_does_in_any_units(nu, unit, second, monkeypatch):
    t, y = series.uneven(400)
    y[100:160] = np.nan
    length, magnitude = (rp.Process(np.log(each), 0.3 * second, 0.8, rp.L1(0.02)) for each in (second, unit))
    settings = {"noise_variance": 0.01 * unit**2, "mean": 2.5 * unit, "initial_variance": None}
    given = series.model(nu, length_scale=length, magnitude=magnitude, **settings), t * second, y * unit
    single, double = rp.solve(*given), in_double(monkeypatch, *given)
    assert 0 < np.abs((single.signal - double.signal) / double.signal_std).max() < 1e-3
    np.testing.assert_allclose(single.signal_std, double.signal_std, rtol=1e-3)
    assert np.float32(1e-38) / np.float32(8) > 0, "the kernel left the processor rounding subnormal numbers to zero"


@pytest.mark.parametrize("fault", ["a large offset", "a tiny step", "overflow", "too many iterations"])
def test_a_run_that_single_precision_cannot_solve_is_solved_in_double(fault, monkeypatch):
    t, y = series.uneven(100, missing=0)
    y += 1e5 * (fault == "a large offset")
    t[50] = t[49] + 1e-9 if fault == "a tiny step" else t[50]
    model = series.model(initial_variance=1e40 if fault == "overflow" else 3.0)
    if fault == "too many iterations":
        monkeypatch.setattr(vector_admm, "_SINGLE_ITERATIONS", 3)
    np.testing.assert_array_equal(rp.solve(model, t, y).signal, in_double(monkeypatch, model, t, y).signal)


def test_inputs_stay_untouched():
    t, y = series.uneven(50)
    copies = t.copy(), y.copy()
    rp.solve(series.model(), t, y)
    np.testing.assert_array_equal((t, y), copies)


def test_a_series_gives_the_same_bits_beside_any_neighbours_and_at_any_width(monkeypatch):
    model, (t, y) = series.model(1.5, strength=0.02), series.uneven(300)
    alone = rp.smooth(series.labelled(t, y), model)
    others = np.random.default_rng(0).normal(0, [[1e-3], [1], [1e3]] * 4, (12, len(t)))
    crowd = series.labelled(t, y).expand_dims(row=13).copy(data=np.insert(others, 5, y, axis=0))
    beside = rp.smooth(crowd, model, rp.ADMM(max_iterations=5000)).isel(row=5)
    monkeypatch.setattr(vector_admm, "LANES", 1)
    for result in (beside, rp.smooth(series.labelled(t, y), model)):
        np.testing.assert_array_equal(result.signal, alone.signal)
        np.testing.assert_array_equal(result.signal_std, alone.signal_std)

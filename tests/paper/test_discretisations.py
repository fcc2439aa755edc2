"""The three schemes for a(z) and Q(z)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.statespace.general.discretise import central_differences, transition_slopes, transitions
from tests.paper import cases, reference
from tests.paper.cases import HELD, STATE_SPACE, TIGHT

SCHEMES = ["euler", "tme2"]


def moments(model, step, u):
    a, q = transitions(model, np.array([step]), np.array(u)[:, None])
    return np.array([a.item(), q.item()])


def generator(model, function):
    """The generator of the paper's SDE for z = (f, u^ℓ, u^σ), by finite differences."""

    def applied(z):
        length, magnitude = map(reference.parameter, model.processes, z[1:])
        times = np.array([length, *(process.length_scale for process in model.processes)])
        spreads = np.array([magnitude, *(process.magnitude for process in model.processes)])
        ahead, behind = (np.array([function(z + shift) for shift in nudge * np.eye(3)]) for nudge in (5e-3, -5e-3))
        return (-z * (ahead - behind) / 1e-2 + spreads**2 * (ahead + behind - 2 * function(z)) / 25e-6) @ (1 / times)

    return applied


@pytest.mark.parametrize("transform", reference.TRANSFORMS)
@pytest.mark.parametrize(("scheme", "second_order"), [("euler", 0), ("tme2", 1)])
def test_a_scheme_is_the_taylor_expansion_of_the_moments(scheme, second_order, transform):
    model = cases.model(STATE_SPACE, {"transform": transform}, {"transform": transform}, discretisation=scheme)
    z, step = np.array([1.0, 0.3, -0.4]), 0.1

    def expansion(function):
        once = generator(model, function)
        return np.array([function(z), step * once(z), second_order * step**2 / 2 * generator(model, once)(z)])

    mean = expansion(lambda z: z[0])
    variance = (expansion(lambda z: z[0] ** 2) - np.convolve(mean, mean)[:3])[: 2 + second_order]
    assert_allclose(moments(model, step, z[1:]), [mean.sum(), variance.sum()], rtol=1e-4)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 2), ("tme2", 3)])
def test_with_u_held_the_error_of_a_step_has_its_order(scheme, order):
    exact, model = (cases.model(STATE_SPACE, HELD, HELD, discretisation=name) for name in ("exact", scheme))
    coarse, fine = (moments(model, step, [0.0, 0.0]) - moments(exact, step, [0.0, 0.0]) for step in (0.01, 0.005))
    assert_allclose(coarse / fine, 2**order, rtol=0.02)


@pytest.mark.parametrize("objective", ["joint", "marginal"])
def test_the_fits_converge_to_each_other_as_the_step_shrinks(objective):
    def gaps(samples):
        t = np.linspace(0, 1, samples)
        y, penalty = np.tanh(20 * (t - 0.5)), {"penalty": rp.L1(3.0 if objective == "joint" else 0.0)}
        fields = {"objective": objective, "noise_variance": 1e-3 * samples}
        exact, euler, tme2 = (
            rp.solve(cases.model(STATE_SPACE, HELD, penalty, discretisation=name, **fields), t, y, TIGHT)
            for name in ("exact", *SCHEMES)
        )
        pairs = (exact, euler), (exact, tme2), (euler, tme2)
        return np.array([np.abs(one.signal - other.signal).max() for one, other in pairs])

    coarse, medium, fine = gaps(20), gaps(80), gaps(320)
    assert (medium < coarse).all()
    assert (fine < medium / 2).all()
    assert 0 < fine.min() <= fine.max() < 2e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_smoother_uses_the_scheme_too(scheme):
    (t, y), model = cases.data(), cases.model(STATE_SPACE, discretisation=scheme, objective="marginal")
    fit = rp.solve(model, t / 4, y)
    prior = rp.covariance(model, t / 4, *cases.u_of(fit))
    mean, covariance = reference.regression(prior, y - model.mean, model.noise_variance)
    assert_allclose(fit.signal, mean + model.mean, atol=1e-9)
    assert_allclose(fit.signal_std**2, covariance.diagonal(), rtol=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_singular_q_is_refused(scheme):
    with pytest.raises(rp.InputError, match=r"Q singular or indefinite for ν = 1.5.*discretisation='exact'"):
        rp.solve(cases.model(STATE_SPACE, nu=1.5, discretisation=scheme), *cases.data())


def test_an_indefinite_q_is_refused_with_its_step():
    with pytest.raises(rp.InputError, match=r"indefinite \(-.*over a step of 30 s.*discretisation='exact'"):
        rp.solve(cases.model(STATE_SPACE, HELD, HELD, discretisation="tme2"), [0.0, 0.1, 30.1], [0.0, 1.0, 0.0])


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_exact_q_is_positive_definite_for_any_step(nu):
    steps = np.logspace(-12, 12, 25)
    q = transitions(cases.model(STATE_SPACE, nu=nu), steps, np.zeros((2, len(steps)))).q
    scale = np.sqrt(np.einsum("kii->ki", q))
    assert np.linalg.eigvalsh(q / scale[:, None] / scale[:, :, None]).min() > 1e-3


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_the_slopes_match_the_steps_at_any_length_scale(nu):
    model = rp.StateSpaceNSGP(nu=nu, noise_variance=1.0, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))
    u, steps = np.array([[-3.0, 0.0, 20.0, 60.0], [0.0] * 4]), np.full(4, 0.01)
    slopes = transition_slopes(model, steps, u, transitions(model, steps, u))
    assert_allclose(slopes.q, central_differences(lambda each: transitions(model, steps, each).q, u), rtol=1e-6)

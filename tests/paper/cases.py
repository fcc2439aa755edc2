"""Small problems: uneven times, a jump, a missing sample and a mean, so that no symmetry hides a mistake."""

import warnings

import numpy as np

import rnsgp_pipe as rp
from rnsgp_pipe.solvers.batch.objective import BatchObjective
from rnsgp_pipe.solvers.series import Problem, Series, steps_of
from rnsgp_pipe.solvers.statespace.general.objective import StateSpaceObjective
from rnsgp_pipe.solvers.statespace.vector import admm

BATCH, STATE_SPACE = rp.BatchNSGP, rp.StateSpaceNSGP
CONSTRUCTIONS = [BATCH, STATE_SPACE]
TIGHT = rp.ADMM(tolerance=1e-7, max_iterations=50_000)
MEAN, NOISE = 0.3, 0.01
HELD = {"magnitude": 0.0}


def data(samples=16, seed=0):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.1, 0.3, samples))
    y = MEAN + 0.5 * np.sin(t) + 1.5 * (np.arange(samples) >= samples // 2) + rng.normal(0, NOISE**0.5, samples)
    y[samples // 4] = np.nan
    return t, y


def model(kind, length=(), magnitude=(), **fields):
    """`length` and `magnitude` hold fields of the two processes."""
    defaults = {
        "noise_variance": NOISE,
        "mean": MEAN,
        "objective": "joint",
        "length_scale": rp.Process(**{"baseline": -0.2, "length_scale": 0.5, "magnitude": 0.4, **dict(length)}),
        "magnitude": rp.Process(**{"baseline": -0.5, "length_scale": 0.3, "magnitude": 0.6, **dict(magnitude)}),
    }
    return kind(**defaults | ({"initial_variance": 0.7} if kind is STATE_SPACE else {}) | fields)


def problem(model, t, y):
    return Problem(model, steps_of(t), y, np.broadcast_to(model.noise_variance, y.shape))


def objective(model, t, y):
    """The solver's own objective."""
    if isinstance(model, BATCH):
        return BatchObjective(model, Series(t, y))
    return StateSpaceObjective(problem(model, t, y))


def unknowns(model, point):
    """The reference's z for a solver's point."""
    return np.append(point.f, point.u) if model.objective == "joint" else point.u


def u_of(fit):
    return np.array([fit.u_length_scale, fit.u_magnitude])


def assert_kernels_match_general_solver(model, monkeypatch):
    """The kernels take the model without a warning, and find the same moving u as the general solver does."""
    assert admm.handles(model)
    with warnings.catch_warnings(action="error"):
        fast = rp.solve(model, *data(), TIGHT)
    monkeypatch.setattr(admm, "handles", lambda model: False)
    slow = rp.solve(model, *data(), TIGHT)
    assert np.ptp(slow.u_magnitude) > 0.1
    np.testing.assert_allclose(u_of(fast), u_of(slow), atol=1e-4)

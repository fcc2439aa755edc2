"""Series and models that several tests use."""

import numpy as np
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import signals
from tests.paper import reference


def rectangular(seed):
    _, t, f = signals.rectangular()
    return t, f, f + np.random.default_rng(seed).normal(0, signals.PAPER_NOISE_VARIANCE**0.5, len(f))


def uneven(samples, seed=0, missing=0.1):
    """A wave with a jump, at times whose steps differ tenfold, with some samples missing."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.01, 0.1, samples))
    y = 2 + np.sin(3 * t) + 1.5 * (t > t[samples // 2]) + rng.normal(0, 0.1, samples)
    return t, np.where(rng.random(samples) < missing, np.nan, y)


def bursts(samples, seed=0, noise=0.03):
    """Rest on gravity and walking in turn, at 100 Hz: times, truth and measurements."""
    t = np.arange(samples) / 100
    f = 1 + np.clip(3 * np.sin(t / 2), 0, 1) * (0.4 * np.sin(11 * t) + 0.2 * np.sin(37 * t))
    return t, f, f + np.random.default_rng(seed).normal(0, noise, samples)


def model(nu=0.5, objective="marginal", strength=1.0, **changes):
    settings = {
        "noise_variance": 0.01,
        "length_scale": rp.Process(-0.3, 0.3, 0.6, rp.L1(strength)),
        "magnitude": rp.Process(-0.2, 0.1, 1.2, rp.L1(strength)),
        "mean": 2.5,
        "initial_variance": 3.0,
    }
    return rp.StateSpaceNSGP(nu=nu, objective=objective, **settings | changes)


def labelled(t, y):
    return xr.DataArray(y, coords={"time": t})


def u_of(fit):
    return np.array([fit.u_length_scale, fit.u_magnitude])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def data_term(model, t, y, u):
    """The part of the objective that the data enter, by dense algebra, with f integrated or minimised out."""
    start, steps = reference.signal_chain(model, t, u)
    covariance, centred = reference.chain_covariance(start, steps), y - model.mean
    evidence = reference.evidence(covariance, centred, model.noise_variance)
    if model.objective == "marginal":
        return evidence
    squares = evidence - reference.evidence(covariance, 0 * centred, model.noise_variance)
    return squares + sum(np.linalg.slogdet(q)[1] for _, q in steps)

"""Spectra of calibration's sample, in units in which white noise has its variance as its level."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from rnsgp_pipe.models import Floats

_SEGMENT = 256
# Length-scales in steps.
_LENGTHS = np.exp(np.arange(-0.75, 9.3, 1 / 4))
_MATERN = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


class Periodogram:
    """Welch's estimate over runs of (steps, values), pooled into bands. Short gaps are filled by straight lines."""

    def __init__(self, runs: Sequence[tuple[Floats, Floats]], step: float, noise: float, most: float) -> None:
        self.noise, self.most = noise, most
        self.matern = cache(self._matern)
        even = [_evened(steps / step, y) for steps, y in runs]
        self.size = min(_SEGMENT, 1 << (max(map(len, even)).bit_length() - 1))
        starts = [(y, at) for y in even for at in range(0, len(y) - self.size + 1, self.size // 2)]
        segments = np.array([y[at : at + self.size] for y, at in starts])
        power = np.mean(np.abs(np.fft.rfft(segments * _taper(self.size))) ** 2, axis=0)
        self.power = _pooled(power)
        self.weights = np.diff(_edges(len(power)), append=len(power)) * np.append(0.5, np.ones(len(self.power) - 1))

    def _matern(self, nu: float) -> tuple[float, float, float]:
        """ℓ in steps and σ up to `most` by Whittle's likelihood, which is far cheaper than the exact one.

        Also gives their negative log likelihood for each sample, up to a constant.
        """
        shapes, noise, power = _matern_spectra(nu, self.size), self.noise, self.power / self.noise
        variance = np.maximum((power / shapes) @ self.weights / self.weights.sum(), 1e-3)[:, None]
        for _ in range(6):
            signal = variance * shapes
            share = signal / (signal + 1)
            # Fisher scoring of σ² for every ℓ at once.
            factor = (share * (power - 1) / (signal + 1)) @ self.weights / (share**2 @ self.weights)
            variance = np.clip(variance * np.clip(factor, 0.02, 50)[:, None], 4e-4, self.most**2 / noise)
        total = variance * shapes + 1
        costs = (np.log(total) + power / total) @ self.weights / (2 * self.weights.sum())
        best = np.argmin(costs)
        return float(_LENGTHS[best]), math.sqrt(variance[best, 0] * noise), float(costs[best])


def _evened(steps: Floats, y: Floats) -> Floats:
    places = np.append(0, np.cumsum(np.clip(np.round(steps[:-1]), 1, 32)))
    return y if places[-1] < len(y) else np.interp(np.arange(places[-1] + 1), places, y)


def _taper(size: int) -> Floats:
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return window / np.linalg.norm(window)


@cache
def _edges(bins: int) -> np.ndarray:
    return np.unique(np.geomspace(1, bins, 32).astype(int)[:-1]) - 1


def _pooled(power: Floats) -> Floats:
    edges = _edges(power.shape[-1])
    return np.add.reduceat(power, edges, axis=-1) / np.diff(edges, append=power.shape[-1])


@cache
def _matern_spectra(nu: float, size: int) -> Floats:
    """What the periodogram of a process with σ = 1 is expected to be, for each length-scale."""
    x = math.sqrt(2 * nu) * np.arange(size) / _LENGTHS[:, None]
    lagged = np.polyval(_MATERN[nu], x) * np.exp(-x) * np.correlate(_taper(size), _taper(size), "full")[size - 1 :]
    # Rounding leaves no digits where a smooth process has next to no power.
    return _pooled(np.maximum(2 * np.fft.rfft(lagged).real - 1, 1e-13))


def capon(windows: Floats) -> Floats:
    """Capon's spectrum from rows of consecutive samples, at 65 frequencies from zero to half the rate.

    A strong tone does not leak into it, and it needs only short runs of samples between gaps.
    """
    count, size = windows.shape
    covariance = windows.T @ windows / count
    values, vectors = np.linalg.eigh(covariance)
    gains = np.abs(np.fft.rfft(vectors, 128, axis=0)) ** 2
    return size / (gains @ (1 / np.maximum(values, 1e-14 * values[-1] + np.finfo(float).tiny ** 0.5)))

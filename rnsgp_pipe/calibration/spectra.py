"""Spectra of calibration's sample, in units in which white noise has its variance as its level.

The sample is the stretches of a channel on which its model is chosen. A Matérn process has the smoothness ν, the
length-scale ℓ and the magnitude σ.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Floats

# The samples in one of Welch's segments. If no run is this long, the largest power of two that fits is used.
_SEGMENT = 256
# Frequencies are pooled into at most this many bands, evenly on a logarithmic scale.
_BANDS = 31
# A longer gap is filled as if it had this many steps.
_LONGEST_FILLED_STEPS = 32

# The length-scales to try, from about half a step to ten thousand steps, a factor of exp(1/4) apart.
_LENGTH_SCALES = np.exp(np.arange(-0.75, 9.3, 1 / 4))
# By ν, the polynomial in the Matérn correlation, with its highest power first.
_MATERN_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
# The number of Fisher scoring steps for σ².
_SCORING_STEPS = 6
# The least and the greatest factor by which one step may multiply σ².
_STEP_FACTORS = (0.02, 50)
# The least σ² from which scoring starts, in noise variances.
_LEAST_FIRST_VARIANCE = 1e-3
# The least fitted σ², in noise variances. The exact fit in `Trials.stationary` has the same limit.
_LEAST_VARIANCE = 4e-4
# A model's spectrum is kept above this, since rounding error swamps the tiny powers of a smooth process.
_LEAST_POWER = 1e-13

# Capon's spectrum is read from a transform of this length.
_CAPON_TRANSFORM = 128
# An eigenvalue below this share of the largest is rounding, and is raised to it.
_LEAST_EIGENVALUE_SHARE = 1e-14


class WhittleFit(NamedTuple):
    """A Matérn process's ℓ in steps, its σ, and its negative log likelihood for each sample, up to a constant."""

    length_scale: float
    magnitude: float
    cost: float


class Periodogram:
    """Welch's estimate over runs of (steps, values), pooled into bands, and the Matérn processes that fit it.

    Gaps are filled by straight lines. `step` is the usual one, and no fitted σ exceeds `largest_magnitude`.
    """

    def __init__(
        self, runs: Sequence[tuple[Floats, Floats]], step: float, noise_variance: float, largest_magnitude: float
    ) -> None:
        self.noise_variance = noise_variance
        self.largest_magnitude = largest_magnitude
        # `matern(nu)` gives the fit for that ν, which is computed only once.
        self.matern = cache(self._matern)

        even_runs = [_evenly_spaced(steps / step, y) for steps, y in runs]
        longest = max(map(len, even_runs))
        self.segment_size = size = min(_SEGMENT, 1 << (longest.bit_length() - 1))
        segments: list[Floats] = []
        for y in even_runs:
            segments += [y[start : start + size] for start in range(0, len(y) - size + 1, size // 2)]
        transforms = np.fft.rfft(np.array(segments) * _taper(size))
        power = np.mean(np.abs(transforms) ** 2, axis=0)
        self.power = _pooled(power)

        # A band weighs as many frequencies as it holds. Frequency zero has no imaginary part, and counts half.
        self.weights = np.diff(_band_edges(len(power)), append=len(power)).astype(np.float64)
        self.weights[0] *= 0.5

    def _matern(self, nu: float) -> WhittleFit:
        """Fit ℓ and σ by Whittle's likelihood, which is far cheaper than the exact likelihood."""
        # Powers are in noise variances, so the noise contributes each 1 below. `unit_spectra` is on (length-scale,
        # band).
        unit_spectra = _matern_spectra(nu, self.segment_size)
        power = self.power / self.noise_variance
        weights = self.weights
        largest_variance = self.largest_magnitude**2 / self.noise_variance

        variance = np.maximum((power / unit_spectra) @ weights / weights.sum(), _LEAST_FIRST_VARIANCE)[:, None]
        for _ in range(_SCORING_STEPS):
            # Fisher scoring of σ² for every ℓ at once.
            signal = variance * unit_spectra
            signal_share = signal / (signal + 1)
            factor = (signal_share * (power - 1) / (signal + 1)) @ weights / (signal_share**2 @ weights)
            factor = np.clip(factor, *_STEP_FACTORS)
            variance = np.clip(variance * factor[:, None], _LEAST_VARIANCE, largest_variance)

        expected = variance * unit_spectra + 1
        costs = (np.log(expected) + power / expected) @ weights / (2 * weights.sum())
        best = np.argmin(costs)
        magnitude = math.sqrt(variance[best, 0] * self.noise_variance)
        return WhittleFit(float(_LENGTH_SCALES[best]), magnitude, float(costs[best]))


def _evenly_spaced(steps_in_samples: Floats, y: Floats) -> Floats:
    """Return `y` on an even grid, with each gap filled by linear interpolation."""
    whole_steps = np.clip(np.round(steps_in_samples[:-1]), 1, _LONGEST_FILLED_STEPS)
    places = np.append(0, np.cumsum(whole_steps))
    # Every step is one sample long, so there is no gap.
    if places[-1] < len(y):
        return y
    return np.interp(np.arange(places[-1] + 1), places, y)


def _taper(size: int) -> Floats:
    """Return a Hann window of `size` samples, scaled to unit norm."""
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return window / np.linalg.norm(window)


@cache
def _band_edges(frequencies: int) -> np.ndarray:
    """Return the index of the first frequency in each band."""
    return np.unique(np.geomspace(1, frequencies, _BANDS + 1).astype(int)[:-1]) - 1


def _pooled(power: Floats) -> Floats:
    """Average `power` over each frequency band, along the last axis."""
    edges = _band_edges(power.shape[-1])
    return np.add.reduceat(power, edges, axis=-1) / np.diff(edges, append=power.shape[-1])


@cache
def _matern_spectra(nu: float, size: int) -> Floats:
    """Return the expected periodogram of a Matérn process with σ = 1, on (length-scale, band)."""
    distance = math.sqrt(2 * nu) * np.arange(size) / _LENGTH_SCALES[:, None]
    correlation = np.polyval(_MATERN_POLYNOMIALS[nu], distance) * np.exp(-distance)
    taper_correlation = np.correlate(_taper(size), _taper(size), "full")[size - 1 :]
    # Doubling accounts for the negative lags. Lag zero, whose term is 1, must count only once.
    power = 2 * np.fft.rfft(correlation * taper_correlation).real - 1
    return _pooled(np.maximum(power, _LEAST_POWER))


def capon(runs: Floats) -> Floats:
    """Estimate Capon's minimum-variance spectrum from rows of consecutive samples, at 65 frequencies up to Nyquist.

    A strong tone does not leak into it, and it needs only short runs of samples between gaps.
    """
    count, size = runs.shape
    covariance = runs.T @ runs / count
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    least_eigenvalue = _LEAST_EIGENVALUE_SHARE * eigenvalues[-1] + np.finfo(float).tiny ** 0.5
    gains = np.abs(np.fft.rfft(eigenvectors, _CAPON_TRANSFORM, axis=0)) ** 2
    return size / (gains @ (1 / np.maximum(eigenvalues, least_eigenvalue)))

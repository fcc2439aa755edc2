"""Score models on a sample of a recording, with no truth in hand."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.calibration.lockstep import Pending, Trial
from rnsgp_pipe.calibration.noise import quantile
from rnsgp_pipe.calibration.spectra import Periodogram
from rnsgp_pipe.kernels.frame import PRECISION, STEP, Y
from rnsgp_pipe.models import Floats, StateSpaceNSGP
from rnsgp_pipe.models.penalties import strength_of
from rnsgp_pipe.solvers.stationary.likelihood import Likelihood, Stationary

# Every eighth sample is held out at a time; a short series goes through more of the eight folds.
_FOLDS = 8
_SAMPLES_IN_ALL_FOLDS, _SAMPLES_IN_QUICK_FOLDS = 24576, 4096
# Fitted logarithms are rounded to this, so that rounding in the data's unit or clock cannot move them.
_LATTICE = 1 / 8


class TrialStretch(NamedTuple):
    """Observed samples: the step to the next, the value less the mean, the noise variance and what outliers add."""

    steps: Floats
    y: Floats
    noise: Floats
    extra: Floats


class Trials:
    """Independent stretches, whose noise variances can be scaled.

    `quick` trials take the stationary fits from the spectrum, and hold out fewer samples of a short series.
    """

    def __init__(self, stretches: Sequence[TrialStretch], noise_scale: float = 1.0, *, quick: bool = False) -> None:
        self.stretches, self.noise_scale, self.quick = stretches, noise_scale, quick
        steps, y, noise, extra = (np.concatenate(parts) for parts in zip(*stretches, strict=True))
        self.rows = np.empty((3, len(y)))
        self.rows[STEP], self.rows[Y], self.rows[PRECISION] = steps, y, 1 / (noise * noise_scale + extra)
        lengths = [len(stretch.y) for stretch in stretches]
        self.runs = list(zip(np.cumsum([0, *lengths[:-1]]).tolist(), lengths, strict=True))
        self.noise_std = math.sqrt(quantile(noise) * noise_scale)
        self.spread = max(math.sqrt(np.mean(y[extra == 0] ** 2)) if (extra == 0).any() else 0.0, self.noise_std)
        self._fits: dict[float, Stationary] = {}

    @cached_property
    def step(self) -> float:
        """The typical step; a mean, as the median of jittered or rounded stamps jumps between their few values."""
        steps = self.rows[STEP]
        return float(steps[steps <= 4.3 * quantile(steps)].mean())

    @cached_property
    def periodogram(self) -> Periodogram:
        tame = [(steps, y if not extra.any() else _bridged(y, extra > 0)) for steps, y, _, extra in self.stretches]
        noise = float(np.mean(np.concatenate([each.noise for each in self.stretches])))
        return Periodogram(tame, self.step, noise, 30 * self.spread)

    def stationary(self, nu: float) -> Stationary:
        """The stationary model of maximum likelihood."""
        if nu not in self._fits:
            unit = self.noise_std
            if self.quick:
                length_scale, magnitude, _ = self.periodogram.matern(nu)
                best = Stationary(length_scale, magnitude / unit)
            else:
                scaled = self.rows / np.array([[self.step], [unit], [unit**-2]])
                bounds = {"length_scale": (0.5, 1e4), "magnitude": (0.02, 30 * self.spread / unit)}
                best, _ = Likelihood(scaled, self.runs, nu).maximise(Stationary(30.0 / nu, self.spread / unit), bounds)
            length_scale, magnitude = np.exp(np.round(np.log(best[:2]) / _LATTICE) * _LATTICE).tolist()
            self._fits[nu] = Stationary(length_scale * self.step, magnitude * unit)
        return self._fits[nu]

    def stationary_length(self, nu: float) -> float:
        """−2 log p(y) under the stationary model."""
        return Likelihood(self.rows, self.runs, nu)(self.stationary(nu))

    def held_out(self, model: StateSpaceNSGP) -> Pending[tuple[Floats, Floats]]:
        """The negative log predictive density of each held-out sample with u estimated from the others, and that u."""
        n = self.rows.shape[1]
        folds = min(max((_SAMPLES_IN_QUICK_FOLDS if self.quick else _SAMPLES_IN_ALL_FOLDS) // n, 1), _FOLDS)
        phases = [(1 + 3 * fold) % _FOLDS for fold in range(folds)]
        runs = [(fold * n + first, length) for fold in range(folds) for first, length in self.runs]
        probes = [np.arange(phase, length, _FOLDS) for phase in phases for _, length in self.runs]
        held = np.concatenate([first + each for (first, _), each in zip(runs, probes, strict=True)])
        rows = np.tile(self.rows, folds)
        y, noise = rows[Y, held], 1 / rows[PRECISION, held]
        rows[Y, held] = rows[PRECISION, held] = 0.0
        [(outcomes, u)] = yield [Trial(model, rows, runs, probes)]
        error = y - np.concatenate([outcome.signal for outcome in outcomes])
        variance = noise + np.maximum(np.concatenate([outcome.variance for outcome in outcomes]), 0.0)
        return 0.5 * (np.log(variance) + error**2 / variance), u

    def description_length(self, model: StateSpaceNSGP) -> Pending[float]:
        """−2 log p(y | u) plus the price of u, which for the joint objective's spikes is their places and sizes.

        Holding out cannot judge jumps: a sample next to one may belong to either side.
        """
        [(outcomes, u)] = yield [Trial(model, self.rows, self.runs, [slice(length) for _, length in self.runs])]
        information = self.rows[PRECISION] * np.concatenate([outcome.noise_share for outcome in outcomes])
        score = np.concatenate([outcome.score for outcome in outcomes])
        cost = float(np.sum(score**2 / information - np.log(information / (2 * math.pi))))
        if model.objective == "joint":
            return cost + np.count_nonzero(u) * (2 * math.log(len(score)) + 2)
        for process, path in zip(model.processes, u, strict=True):
            if process.magnitude > 0:
                memory = np.exp(-self.rows[STEP, :-1] / process.length_scale)
                memory[[first - 1 for first, _ in self.runs[1:]]] = 0.0
                squares = path[0] ** 2 + np.sum((path[1:] - memory * path[:-1]) ** 2 / (1 - memory**2 + 1e-12))
                cost += squares / process.magnitude**2
                cost += strength_of(process.penalty) * np.abs(path).sum()
        return cost


def _bridged(y: Floats, is_wild: np.ndarray) -> Floats:
    places = np.arange(len(y))
    return y if is_wild.all() else np.interp(places, places[~is_wild], y[~is_wild])


def gain(challenger: Floats, holder: Floats) -> tuple[float, float]:
    """How much lower the challenger's held-out scores are on average, and the standard error of that."""
    differences = holder - challenger
    return float(differences.mean()), float(differences.std()) / math.sqrt(max(len(differences) - 1, 1))

"""Score models on a sample of a recording, with no truth in hand.

The sample is some stretches of one channel, and a trial is a fit of one model to them. u holds, at each sample, the
departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default on a log scale. A wild sample
is a lone outlier. A `Pending` result is a generator, which yields the fits that it needs (see `lockstep`).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.calibration.lockstep import Pending, Trial
from rnsgp_pipe.calibration.noise import quantile
from rnsgp_pipe.calibration.spectra import Periodogram
from rnsgp_pipe.kernels.frame import PRECISION, STEP, Y
from rnsgp_pipe.models import Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import strength_of
from rnsgp_pipe.solvers.stationary.likelihood import Likelihood, Stationary

# Each fold of the cross-validation holds out every eighth sample. A shorter series uses more of the eight folds.
_FOLDS = 8
# Each fold fits the whole series. As many folds are used as fit within this many samples, but at least one.
_SAMPLES_IN_ALL_FOLDS = 24576
# The same budget for quick trials.
_SAMPLES_IN_QUICK_FOLDS = 4096
# The held-out samples shift by this many places from fold to fold, so that even a few folds are well spread.
_FOLD_SHIFT = 3
# A step of more than this many median ones is a gap, and is left out of the typical step.
_LONGEST_TYPICAL_STEP = 4.3

# The bounds on ℓ in a stationary fit, in time steps.
_LENGTH_SCALE_BOUNDS = (0.5, 1e4)
# The least σ of a stationary fit, in standard deviations of the noise.
_LEAST_MAGNITUDE = 0.02
# The largest σ of a stationary fit, in multiples of `Trials.spread`.
_LARGEST_MAGNITUDE = 30
# The exact fit starts from an ℓ of this many steps, divided by ν.
_FIRST_LENGTH_SCALE = 30.0
# The fitted log ℓ and log σ are rounded to multiples of this, so that rounding errors in the data's values or times do
# not move them.
_LATTICE = 1 / 8


class TrialStretch(NamedTuple):
    """Observed samples: the step to the next, the value less the mean, the noise variance and what outliers add."""

    steps: Floats
    y: Floats
    noise: Floats
    extra: Floats


class Trials:
    """A channel's stretches, on which models are fitted and scored. `noise_scale` multiplies their noise variances.

    `quick` trials take the stationary fits from the spectrum, and hold out fewer samples of a short series.

    Attributes
    ----------
    rows, runs
        The stretches side by side, as the kernels take them, and each one's first column and length.
    noise_std, spread
        The median standard deviation of the noise, and the root mean square of the values that are not wild.
    """

    def __init__(self, stretches: Sequence[TrialStretch], noise_scale: float = 1.0, *, quick: bool = False) -> None:
        self.stretches = stretches
        self.noise_scale = noise_scale
        self.quick = quick
        self._fits: dict[float, Stationary] = {}

        steps, y, noise, extra = (np.concatenate(parts) for parts in zip(*stretches, strict=True))
        self.rows = np.empty((3, len(y)))
        self.rows[STEP] = steps
        self.rows[Y] = y
        self.rows[PRECISION] = 1 / (noise * noise_scale + extra)
        lengths = [len(stretch.y) for stretch in stretches]
        first_columns = np.cumsum([0, *lengths[:-1]]).tolist()
        self.runs = list(zip(first_columns, lengths, strict=True))

        self.noise_std = math.sqrt(quantile(noise) * noise_scale)
        tame = y[extra == 0]
        root_mean_square = math.sqrt(np.mean(tame**2)) if len(tame) else 0.0
        self.spread = max(root_mean_square, self.noise_std)

    @cached_property
    def step(self) -> float:
        """The mean time step, without gaps. A median would jump between the few values that rounded stamps allow."""
        steps = self.rows[STEP]
        return float(steps[steps <= _LONGEST_TYPICAL_STEP * quantile(steps)].mean())

    @cached_property
    def periodogram(self) -> Periodogram:
        """The spectrum of the stretches, without their wild samples."""
        tame_runs = [(stretch.steps, _without_wild(stretch)) for stretch in self.stretches]
        noise_variance = float(np.mean(np.concatenate([stretch.noise for stretch in self.stretches])))
        return Periodogram(tame_runs, self.step, noise_variance, _LARGEST_MAGNITUDE * self.spread)

    def stationary(self, nu: float) -> Stationary:
        """Return the stationary model of maximum likelihood, in the data's units."""
        if nu not in self._fits:
            fit = self._spectral_fit(nu) if self.quick else self._exact_fit(nu)
            logarithms = np.log([fit.length_scale, fit.magnitude])
            length_scale, magnitude = np.exp(np.round(logarithms / _LATTICE) * _LATTICE).tolist()
            self._fits[nu] = Stationary(length_scale * self.step, magnitude * self.noise_std)
        return self._fits[nu]

    def _spectral_fit(self, nu: float) -> Stationary:
        """Fit ℓ, in steps, and σ, in standard deviations of the noise, by Whittle's likelihood."""
        fit = self.periodogram.matern(nu)
        return Stationary(fit.length_scale, fit.magnitude / self.noise_std)

    def _exact_fit(self, nu: float) -> Stationary:
        """Fit ℓ, in steps, and σ, in standard deviations of the noise, by the Kalman filter's likelihood."""
        unit = self.noise_std
        # The three rows are the time steps, the values and the precisions.
        scaled_rows = self.rows / np.array([[self.step], [unit], [unit**-2]])
        start = Stationary(_FIRST_LENGTH_SCALE / nu, self.spread / unit)
        bounds = {
            "length_scale": _LENGTH_SCALE_BOUNDS,
            "magnitude": (_LEAST_MAGNITUDE, _LARGEST_MAGNITUDE * self.spread / unit),
        }
        best, _ = Likelihood(scaled_rows, self.runs, nu).maximise(start, bounds)
        return best

    def stationary_description_length(self, nu: float) -> float:
        """−2 log p(y) under the stationary model."""
        return Likelihood(self.rows, self.runs, nu)(self.stationary(nu))

    def held_out(self, model: StateSpaceNSGP) -> Pending[tuple[Floats, Floats]]:
        """Score a model on samples that are held out while u is estimated from the others.

        The result is the negative log predictive density of each held-out sample, and that u.
        """
        samples = self.rows.shape[1]
        budget = _SAMPLES_IN_QUICK_FOLDS if self.quick else _SAMPLES_IN_ALL_FOLDS
        folds = min(max(budget // samples, 1), _FOLDS)

        # Each fold has its own copy of the stretches.
        rows = np.tile(self.rows, folds)
        runs, probes, held_by_run = [], [], []
        for fold in range(folds):
            phase = (1 + _FOLD_SHIFT * fold) % _FOLDS
            for first, length in self.runs:
                first_column = fold * samples + first
                held_in_run = np.arange(phase, length, _FOLDS)
                runs.append((first_column, length))
                probes.append(held_in_run)
                held_by_run.append(first_column + held_in_run)
        held = np.concatenate(held_by_run)
        y = rows[Y, held]
        noise = 1 / rows[PRECISION, held]
        # A precision of zero hides a sample from the fit.
        rows[Y, held] = rows[PRECISION, held] = 0.0

        # The fit comes back with an outcome for each run, which has the signal at that run's `probes`.
        [(outcomes, u)] = yield [Trial(model, rows, runs, probes)]
        error = y - np.concatenate([outcome.signal for outcome in outcomes])
        signal_variance = np.concatenate([outcome.variance for outcome in outcomes])
        variance = noise + np.maximum(signal_variance, 0.0)
        return 0.5 * (np.log(variance) + error**2 / variance), u

    def description_length(self, model: StateSpaceNSGP) -> Pending[float]:
        """Fit the model, and return −2 log p(y | u) plus a cost for u.

        Under the joint objective, the cost is that of coding the place and size of each spike in u. This score is used
        for jumps, which holding out cannot judge: a sample next to a jump may belong to either side.
        """
        every_sample = [slice(length) for _, length in self.runs]
        [(outcomes, u)] = yield [Trial(model, self.rows, self.runs, every_sample)]
        # `noise_share` is the noise variance over the innovation's variance, so `information` is the inverse variance
        # of each innovation. `score` is the innovation times `information`.
        information = self.rows[PRECISION] * np.concatenate([outcome.noise_share for outcome in outcomes])
        score = np.concatenate([outcome.score for outcome in outcomes])
        cost = float(np.sum(score**2 / information - np.log(information / (2 * math.pi))))

        if model.objective == "joint":
            # A spike costs 2 log n for its place among n samples, and 2 for its size, as one more fitted number.
            price_of_spike = 2 * math.log(len(score)) + 2
            return cost + np.count_nonzero(u) * price_of_spike
        for process, path in zip(model.processes, u, strict=True):
            if process.magnitude > 0:
                cost += self._prior_cost(process, path)
                cost += strength_of(process.penalty) * np.abs(path).sum()
        return cost

    def _prior_cost(self, process: Process, path: Floats) -> float:
        """Return −2 log p of a `path` of u under its Ornstein–Uhlenbeck prior, up to a constant.

        The runs are independent of each other.
        """
        memory = np.exp(-self.rows[STEP, :-1] / process.length_scale)
        joints = [first - 1 for first, _ in self.runs[1:]]
        memory[joints] = 0.0
        innovations = path[1:] - memory * path[:-1]
        # The small term keeps the quotient finite where the memory rounds to one.
        squares = path[0] ** 2 + np.sum(innovations**2 / (1 - memory**2 + 1e-12))
        return squares / process.magnitude**2


def _without_wild(stretch: TrialStretch) -> Floats:
    """Return a stretch's values, with the wild samples replaced by linear interpolation."""
    is_wild = stretch.extra > 0
    if not stretch.extra.any() or is_wild.all():
        return stretch.y
    places = np.arange(len(stretch.y))
    return np.interp(places, places[~is_wild], stretch.y[~is_wild])


def mean_gain(challenger: Floats, holder: Floats) -> tuple[float, float]:
    """Return the mean by which the challenger's held-out scores are lower than the holder's, and its standard error."""
    differences = holder - challenger
    standard_error = float(differences.std()) / math.sqrt(max(len(differences) - 1, 1))
    return float(differences.mean()), standard_error

"""Fit the oscillators to stretches with saturated samples, until the peaks no longer move."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.peaks import bank
from rnsgp_pipe.restoration.peaks.inequalities import Inequalities
from rnsgp_pipe.restoration.peaks.series import Filled
from rnsgp_pipe.solvers.statespace.sums.smoother import Smoother, System, in_lanes

# A fit has converged when a pass moves the peaks by less than this share of their height above the rail.
_TOLERANCE = 0.01
# A long run starts slowly, which must not pass for convergence. The second figure only bounds the cost.
_FEWEST_PASSES, _MOST_PASSES = 6, 100
# Steps are rounded to this fraction of the usual one, which leaves few distinct ones also where time stamps jitter.
_STEP_FRACTIONS = 256
# Floors that keep the smoother regular: for the noise as a share of the variance, and for an oscillator of the noise.
_LEAST_NOISE, _LEAST_VARIANCE = 1e-10, 1e-3


class Stretch(NamedTuple):
    """The samples `span` of a series, within which the saturated `runs` are to be rebuilt."""

    series: Filled
    span: slice
    runs: np.ndarray


class BankFit(NamedTuple):
    """The posterior at a stretch's times. `signal_std` is that of a sample, so it includes the noise."""

    signal: Floats
    signal_std: Floats
    derivative_std: Floats | None


class _StretchFit:
    """One stretch while it is being fitted."""

    def __init__(self, stretch: Stretch) -> None:
        series, span = stretch.series, stretch.span
        self.level = series.joined[span].mean()
        y = series.joined[span] - self.level
        self.noise = np.maximum(series.noise[span], _LEAST_NOISE * y.var())
        self.inequalities = Inequalities(y, series.side[span], self.noise)
        self.peaks = np.concatenate([np.arange(*run) for run in stretch.runs]) - span.start
        self.rails = y[self.peaks]
        self.heights = np.zeros(len(self.peaks))
        self.has_converged = False

        step = float(f"{series.step:.4g}")
        oscillators, variances = bank.choose(y, step)
        variances = variances + _LEAST_VARIANCE * self.noise.min()
        self.magnitudes = bank.Magnitudes(variances, len(y))
        steps = np.diff(series.t[span], append=series.t[span][-1] + series.step)
        fractions = np.maximum(np.rint(steps * (_STEP_FRACTIONS / step)), 1)
        distinct, of_sample = np.unique(fractions, return_inverse=True)
        matrix, noise, start = bank.discretised(oscillators, distinct * (step / _STEP_FRACTIONS))
        if len(distinct) > 1:
            matrix, noise = matrix[of_sample], noise[of_sample]
        precision = ~np.isnan(series.y[span]) / self.noise
        self.system = System(y, precision, matrix, noise, start * variances[:, None, None])

    def movement(self, peaks: Floats) -> float:
        """How far the latest pass has moved the `peaks`, as a share of their height."""
        earlier, self.heights = self.heights, np.abs(peaks - self.rails)
        return float(np.abs(self.heights - earlier).sum() / (self.heights.sum() + np.finfo(float).tiny))


def fit(stretches: Sequence[Stretch], derivative: bool = False) -> Iterator[tuple[int, BankFit]]:
    """Each stretch's number and posterior. They share the vector lanes, so pass many at once."""
    lengths = [stretch.span.stop - stretch.span.start for stretch in stretches]
    smoother = Smoother(SumsSpec(bank.COUNT, probes=int(derivative)), max(lengths) + bank.STRIDE)
    if derivative:
        smoother.probe(np.tile([0.0, 1.0], (1, bank.COUNT, 1)))
    for members in in_lanes(sorted(range(len(stretches)), key=lengths.__getitem__)):
        lanes = [_StretchFit(stretches[number]) for number in members]
        _converge(smoother, lanes)
        for place, (number, lane) in enumerate(zip(members, lanes, strict=True)):
            signal_std = np.sqrt(smoother.get(place, "spread").clip(0) + lane.noise)
            derivative_std = np.sqrt(smoother.get(place, "probe_spread")[:, 0].clip(0)) if derivative else None
            yield number, BankFit(smoother.get(place, "signal") + lane.level, signal_std, derivative_std)


def _converge(smoother: Smoother, lanes: list[_StretchFit]) -> None:
    """Improve the magnitudes and the inequalities in turn. A lane that is done rests, so lanes affect no other."""
    smoother.load([lane.system for lane in lanes], multiple=bank.STRIDE)
    cells = smoother.cells
    strides = cells.reshape(-1, bank.STRIDE)
    variances = np.ones(strides["variance"][:, 0].shape)
    for passes in range(1, _MOST_PASSES + 1):
        moving = [(place, lane) for place, lane in enumerate(lanes) if not lane.has_converged]
        if not moving:
            break
        for place, lane in moving:
            variances[: len(lane.magnitudes.log), :, place] = np.exp(2 * lane.magnitudes.log)
            cells["y"][lane.inequalities.at, place] = lane.inequalities.value
            cells["precision"][lane.inequalities.at, place] = lane.inequalities.precision
        strides["variance"] = variances[:, None]
        smoother.run()
        down, up = (reduce(np.add, strides[name].swapaxes(0, 1)) for name in ("down", "up"))
        for place, lane in moving:
            movement = lane.movement(cells["signal"][lane.peaks, place])
            lane.has_converged = movement < _TOLERANCE and passes >= _FEWEST_PASSES
            if not lane.has_converged:
                saturated = lane.inequalities.at
                lane.magnitudes.improve(down[..., place], up[..., place])
                lane.inequalities.improve(cells["error"][saturated, place], cells["weight"][saturated, place])

"""Fit the oscillators to stretches with saturated samples, until the peaks no longer move.

A rail is the value at which a sensor saturates. A saturated sample says only that the signal lay beyond it, and so
enters as an inequality. The oscillators' magnitudes are held over strides of `bank.STRIDE` samples. A lane is one slot
of the processor's vector registers, in which a compiled kernel works on a series of its own.
"""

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
# A fit takes at least this many passes, since a long run moves slowly at first, which could look like convergence.
_FEWEST_PASSES = 6
# This limit on the passes only bounds the cost.
_MOST_PASSES = 100
# Time steps are rounded to the usual step divided by this, so that few distinct ones remain even with jitter.
_STEP_FRACTIONS = 256
# The noise variance is at least this share of the stretch's variance, which keeps the smoother regular.
_LEAST_NOISE = 1e-10
# For the same reason, this share of the noise variance is added to each oscillator's starting variance.
_LEAST_VARIANCE = 1e-3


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
    """One stretch while it is being fitted. Its values are taken about their mean `level`.

    `peaks` are the samples to rebuild, and `heights` is how far the latest pass put them from their `rails`.
    """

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

        # To four digits, so that the stretches of a recording have the same oscillators, and share their matrices.
        step = float(f"{series.step:.4g}")
        oscillators, variances = bank.choose(y, step)
        variances = variances + _LEAST_VARIANCE * self.noise.min()
        self.magnitudes = bank.Magnitudes(variances, len(y))

        t = series.t[span]
        steps = np.diff(t, append=t[-1] + series.step)
        fractions = np.maximum(np.rint(steps * (_STEP_FRACTIONS / step)), 1)
        distinct, place_of_sample = np.unique(fractions, return_inverse=True)
        transition, process_noise, covariance = bank.discretised(oscillators, distinct * (step / _STEP_FRACTIONS))
        if len(distinct) > 1:
            transition = transition[place_of_sample]
            process_noise = process_noise[place_of_sample]
        is_measured = ~np.isnan(series.y[span])
        precision = is_measured / self.noise
        self.system = System(y, precision, transition, process_noise, covariance * variances[:, None, None])

    def update_heights(self, peak_signal: Floats) -> float:
        """Store the heights from a pass's `peak_signal`, and return their total change relative to their total."""
        earlier = self.heights
        self.heights = np.abs(peak_signal - self.rails)
        return float(np.abs(self.heights - earlier).sum() / (self.heights.sum() + np.finfo(float).tiny))


def fit(stretches: Sequence[Stretch], derivative: bool = False) -> Iterator[tuple[int, BankFit]]:
    """Fit the stretches, and yield each one's index and posterior. Pass many at once to fill the vector lanes."""
    lengths = [stretch.span.stop - stretch.span.start for stretch in stretches]
    smoother = Smoother(SumsSpec(bank.COUNT, probes=int(derivative)), max(lengths) + bank.STRIDE)
    if derivative:
        # The derivative is the sum of every oscillator's second state.
        smoother.probe(np.tile([0.0, 1.0], (1, bank.COUNT, 1)))
    shortest_first = sorted(range(len(stretches)), key=lengths.__getitem__)
    for members in in_lanes(shortest_first):
        lanes = [_StretchFit(stretches[number]) for number in members]
        _converge(smoother, lanes)
        for place, (number, lane) in enumerate(zip(members, lanes, strict=True)):
            # The smoother's "spread" is a variance, and its probe is the derivative.
            signal_std = np.sqrt(smoother.get(place, "spread").clip(0) + lane.noise)
            derivative_std = np.sqrt(smoother.get(place, "probe_spread")[:, 0].clip(0)) if derivative else None
            yield number, BankFit(smoother.get(place, "signal") + lane.level, signal_std, derivative_std)


def _converge(smoother: Smoother, lanes: list[_StretchFit]) -> None:
    """Alternate smoothing with updates of the magnitudes and the inequalities, until every lane has converged.

    A lane that has converged is no longer updated, so its result does not depend on the other lanes.
    """
    smoother.load([lane.system for lane in lanes], multiple=bank.STRIDE)
    # A cell is the smoother's record of one step, with the lanes along the last axis of each field. `strides` is a view
    # of the cells on (stride, sample in it).
    cells = smoother.cells
    strides = cells.reshape(-1, bank.STRIDE)
    variances = np.ones(strides["variance"][:, 0].shape)
    for passes in range(1, _MOST_PASSES + 1):
        moving = [(place, lane) for place, lane in enumerate(lanes) if not lane.has_converged]
        if not moving:
            break
        for place, lane in moving:
            variances[: len(lane.magnitudes.log), :, place] = np.exp(2 * lane.magnitudes.log)
            cells["y"][lane.inequalities.rows, place] = lane.inequalities.value
            cells["precision"][lane.inequalities.rows, place] = lane.inequalities.precision
        strides["variance"] = variances[:, None]
        smoother.run()
        # What pulls the magnitudes down and up, summed over the samples of each stride.
        down = reduce(np.add, strides["down"].swapaxes(0, 1))
        up = reduce(np.add, strides["up"].swapaxes(0, 1))
        for place, lane in moving:
            movement = lane.update_heights(cells["signal"][lane.peaks, place])
            lane.has_converged = movement < _TOLERANCE and passes >= _FEWEST_PASSES
            if not lane.has_converged:
                saturated = lane.inequalities.rows
                lane.magnitudes.improve(down[..., place], up[..., place])
                lane.inequalities.improve(cells["error"][saturated, place], cells["weight"][saturated, place])

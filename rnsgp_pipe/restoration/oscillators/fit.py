"""Fit the oscillators to damaged windows, and give the posterior of what was lost or saturated."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.oscillators import bank, guides
from rnsgp_pipe.restoration.oscillators.series import Filled
from rnsgp_pipe.solvers.statespace.sums.smoother import Smoother, System, in_lanes

# Passes that improve the magnitudes. Expectation propagation needs more.
_PASSES, _PASSES_IF_SATURATED = 5, 10
_DAMPING = 0.7
# The band is that of the smoother given the magnitudes, which are themselves uncertain where nothing was measured. It
# is widened by up to this share in long gaps, and by the second over saturated peaks.
_WIDER_IF_LOST, _WIDER_IF_SATURATED = 0.42, 0.35


class Sibling(NamedTuple):
    """Another channel at a window's times, and where it was truly measured."""

    y: Floats
    is_known: np.ndarray


class BankWindow(NamedTuple):
    """The samples `span` of a series, of which the `runs` are to be restored."""

    series: Filled
    span: slice
    runs: np.ndarray
    siblings: list[Sibling]


class BankPosterior(NamedTuple):
    """At a window's times. `signal_std` is that of a sample, so it includes the noise."""

    signal: Floats
    signal_std: Floats
    derivative_std: Floats | None


class _Inequalities:
    """Expectation propagation: a Gaussian sample, of a value and precision to be found, stands in for each."""

    def __init__(self, y: Floats, side: np.ndarray, noise: Floats) -> None:
        self.at = np.flatnonzero(side)
        self.limit, self.side, self.noise = y[self.at], side[self.at], noise[self.at]
        self.precision = 1 / (self.noise + 30 * np.diff(y).var())
        self.value = self.limit.copy()

    def improve(self, error: Floats, weight: Floats) -> None:
        """`error` and `weight` are the samples' entries of K⁻¹y and of the diagonal of K⁻¹."""
        mean, variance = self.value - error / weight, np.maximum(1 / weight - 1 / self.precision, 0.0)
        spread = np.sqrt(variance + self.noise)
        z = np.minimum(self.side * (mean - self.limit) / spread, 5.0)
        hazard = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
        share = np.clip(hazard * (hazard + z), 1e-9, 1 - 1e-9)
        precision, value = share / (spread**2 - share * variance), mean + self.side * hazard * spread / share
        precision, kept = _DAMPING * precision, (1 - _DAMPING) * self.precision
        self.precision, self.value = precision + kept, (precision * value + kept * self.value) / (precision + kept)


class _BankFit:
    """One window while it is being fitted."""

    def __init__(self, window: BankWindow) -> None:
        series, span = window.series, window.span
        lost = np.isnan(series.y)
        whole = np.interp(series.t, series.t[~lost], series.y[~lost])
        self.window, self.lost, self.side, self.level = window, lost[span], series.side[span], whole[span].mean()
        self.line, self.range = whole[span] - self.level, np.array([whole.min(), whole.max()]) - self.level
        self.noise = np.maximum(series.noise[span], 1e-10 * self.line.var())
        self.analogues, served = guides.analogues(series, whole, window.runs, span)
        self.served, self.runs = served - span.start, window.runs - span.start

        step = float(f"{series.step:.4g}")
        oscillators, variances = bank.choose(self.line, step)
        variances = variances + 1e-3 * self.noise.min()
        self.magnitudes = bank.Magnitudes(variances, len(self.line))
        self.inequalities = _Inequalities(self.line, self.side, self.noise)
        # Rounding leaves few distinct steps, also where the time stamps jitter.
        steps = np.diff(series.t[span], append=series.t[span][-1] + series.step)
        distinct, back = np.unique(np.maximum(np.rint(steps * (256 / step)), 1), return_inverse=True)
        matrix, noise, start = bank.discretised(oscillators, distinct * (step / 256))
        if len(distinct) > 1:
            matrix, noise = matrix[back], noise[back]
        self.system = System(self.line, ~self.lost / self.noise, matrix, noise, start * variances[:, None, None])

    @property
    def guides(self) -> list[Floats]:
        return [each - each.mean() for each in (*self.analogues, *(sibling.y for sibling in self.window.siblings))]

    def correction(self, variance: Floats, missed: list[Floats], innovations: list[Floats]) -> Floats:
        """What the guides add to the signal. `innovations` has the channel's own before theirs."""
        count = len(self.analogues)
        correction = guides.from_analogues(missed[:count], variance, self.served) if count else np.zeros(len(variance))
        if siblings := self.window.siblings:
            known = [each * sibling.is_known for each, sibling in zip(missed[count:], siblings, strict=True)]
            helped = guides.from_siblings(known, innovations[:1] + innovations[1 + count :])
            for start, stop in self.served:
                # Both may have seen the same thing, which must not count twice.
                own = correction[start:stop]
                own *= 1 - np.clip(own @ helped[start:stop] / (own @ own + 1e-300), 0.0, 1.0)
            correction += helped
        return correction

    def cautious(self, signal: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The signal, kept within what is plausible, and a standard deviation that allows for the model's errors."""
        length = np.zeros(len(signal))
        for start, stop in self.runs:
            length[start:stop] = stop - start
        doubt, std = -np.expm1(-length / 8), np.sqrt(variance)
        # In a long gap that is hard to guess, a step toward the straight line costs nothing and spares the worst cases.
        leaning = np.clip(0.15 * (self.line - signal), -0.25 * std, 0.25 * std) * doubt**3
        span = np.ptp(self.range)
        margin = [side * span * (1.0 if side in self.side else 0.1) for side in (-1, 1)]
        signal = np.where(self.lost, np.clip(signal + leaning, *(self.range + margin)), signal)
        std *= 1 + np.where(self.side, _WIDER_IF_SATURATED, _WIDER_IF_LOST * doubt)
        for side in (-1, 1):
            if (at := self.side == side).any():
                excess = (side * (signal - self.line)[at]).clip(0, span)
                # A Gaussian is symmetric, but motion is not: the flight of a running step is flat, however hard the
                # landing. So a peak that the tail of the measured values makes unlikely is lowered, within its band.
                scale = 0.7 * _tail_scale(self.window.series, side)
                lower = np.maximum(0.9 * scale * np.arcsinh(excess / scale), excess - 0.5 * std[at])
                signal[at] = self.line[at] + side * lower
        return signal + self.level, std


def _tail_scale(series: Filled, side: int) -> float:
    """The mean excess over a limit, if the values short of it thin out exponentially and go on doing so."""
    saturated = int(np.count_nonzero(series.side == side))
    others = side * series.y[(series.side != side) & ~np.isnan(series.y)]
    if not len(others):
        return 1e-150
    count = min(max(saturated, 10), len(others))
    reach = (side * series.y[series.side == side]).min() - np.partition(others, -count)[-count]
    return max(reach / math.log1p(count / saturated), 1e-150)


def fit(windows: Sequence[BankWindow], derivative: bool = False) -> Iterator[tuple[int, BankPosterior]]:
    """Each window's number and posterior. The windows share the vector lanes, so pass many at once."""
    if not windows:
        return
    lengths = [each.span.stop - each.span.start for each in windows]
    smoother = Smoother(SumsSpec(bank.COUNT, probes=int(derivative)), max(lengths) + bank.STRIDE)
    if derivative:
        smoother.probe(np.tile([0.0, 1.0], (1, bank.COUNT, 1)))
    is_saturated = [bool(each.series.side[each.span].any()) for each in windows]
    for kind, passes in ((False, _PASSES), (True, _PASSES_IF_SATURATED)):
        alike = sorted((i for i in range(len(windows)) if is_saturated[i] == kind), key=lengths.__getitem__)
        for members in in_lanes(alike):
            fits = [_BankFit(windows[i]) for i in members]
            _learn(smoother, fits, passes)
            yield from zip(members, _posteriors(smoother, fits), strict=True)


def _learn(smoother: Smoother, fits: list[_BankFit], passes: int) -> None:
    smoother.load([each.system for each in fits], multiple=bank.STRIDE)
    cells = smoother.cells
    strides = cells.reshape(-1, bank.STRIDE)
    logs = np.zeros(strides["variance"][:, 0].shape)
    for remaining in range(passes, -1, -1):
        for lane, each in enumerate(fits):
            logs[: len(each.magnitudes.log), :, lane] = each.magnitudes.log
            cells["y"][each.inequalities.at, lane] = each.inequalities.value
            cells["precision"][each.inequalities.at, lane] = each.inequalities.precision
        strides["variance"] = np.exp(2 * logs)[:, None]
        smoother.run()
        if remaining:
            down, up = (reduce(np.add, strides[name].swapaxes(0, 1)) for name in ("down", "up"))
            for lane, each in enumerate(fits):
                each.magnitudes.improve(down[..., lane], up[..., lane])
                if len(at := each.inequalities.at):
                    each.inequalities.improve(cells["error"][at, lane], cells["weight"][at, lane])


def _posteriors(smoother: Smoother, fits: list[_BankFit]) -> list[BankPosterior]:
    def innovations(lane: int) -> Floats:
        return smoother.get(lane, "score") / np.sqrt(smoother.get(lane, "information") + 1e-300)

    lanes, series = range(len(fits)), [each.guides for each in fits]
    signals = [smoother.get(lane, "signal") for lane in lanes]
    variances = [smoother.get(lane, "spread").clip(0) + fits[lane].noise for lane in lanes]
    slopes = [np.sqrt(smoother.get(k, "probe_spread")[:, 0].clip(0)) if smoother.spec.probes else None for k in lanes]
    surprises, missed = [[innovations(lane)] for lane in lanes], [list[Floats]() for _ in lanes]
    for number in range(max(map(len, series))):
        guided = [lane for lane in lanes if number < len(series[lane])]
        for lane in guided:
            smoother.put(lane, y=series[lane][number])
        smoother.run()
        for lane in guided:
            missed[lane].append(series[lane][number] - smoother.get(lane, "signal"))
            surprises[lane].append(innovations(lane))
    signals = [signals[k] + fits[k].correction(variances[k], missed[k], surprises[k]) for k in lanes]
    return [BankPosterior(*fits[k].cautious(signals[k], variances[k]), slopes[k]) for k in lanes]

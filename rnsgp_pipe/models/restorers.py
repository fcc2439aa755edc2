"""Restorers: methods that guess the samples which were lost or saturated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.registry import Serialisable

# The share of their trace that is added to the diagonal of an autoregression's moments. It only keeps them regular.
_RIDGE = 1e-10


class Window(NamedTuple):
    """A few thousand consecutive samples of all the channels that share their time stamps.

    `t` is in seconds, and has a time for each absent row too. The others are on (time, channel): `y` is NaN where a
    sample was lost, `side` is 1 where it saturated at the top and −1 at the bottom, and `noise_variance` is that of
    a measurement.

    The rest may be ignored. `neighbours` has the channels of the person's sensors on other time stamps, read at `t`.
    `is_wanted` marks the samples whose answers will be used. `blends` is what the recording's hold-out trial set for
    the default restorer.
    """

    t: Floats
    y: Floats
    side: np.ndarray
    noise_variance: Floats
    neighbours: Floats | None = None
    is_wanted: np.ndarray | None = None
    blends: Floats | None = None


class Restorer(Serialisable):
    """Base of the restorers. A new one is a frozen dataclass with a method `restore`; pass it as ``restore=``.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> @dataclass(frozen=True)
    ... class WindowMean(rp.Restorer):
    ...     def restore(self, window):
    ...         ones = np.ones(window.y.shape)
    ...         return ones * np.nanmean(window.y, axis=0), ones * np.nanstd(window.y, axis=0)
    >>> result = rp.smooth(rp.simulate(seed=1, duration=10, dropouts=0.05), restore=WindowMean())
    >>> bool(result.bridged.any())
    True
    """

    def restore(self, window: Window) -> tuple[Floats, Floats]:
        """The signal and its standard deviation, both on (time, channel).

        `window.t` has the times in seconds. `window.y` is NaN where a sample was lost, and `window.side` is ±1 where
        one saturated. Only those samples take the results, and where a result is NaN they keep the paper's process.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class StraightLine(Restorer):
    """Join the samples on either side of a gap, as most studies do. Saturated samples stay at the sensor's limit.

    The band is that of a random walk with the steps of the measured samples, tied down at both ends of the gap.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> y = np.arange(50.0) ** 2
    >>> y[10] = np.nan
    >>> round(float(rp.smooth(y, sample_rate=10, restore=rp.StraightLine()).signal[10]), 6)
    101.0
    """

    def restore(self, window: Window) -> tuple[Floats, Floats]:
        signal, signal_std = np.full((2, *window.y.shape), np.nan)
        for channel, y in enumerate(window.y.T):
            is_measured = ~np.isnan(y)
            if is_measured.sum() < 2:
                continue
            times = window.t[is_measured]
            values = y[is_measured]
            signal[:, channel] = np.interp(window.t, times, values)
            diffusion = np.mean(np.diff(values) ** 2 / np.diff(times))
            variance = diffusion * _bridge_variance(window.t, times) + window.noise_variance[:, channel]
            signal_std[:, channel] = np.sqrt(variance)
        return signal, signal_std


def _bridge_variance(t: Floats, known_times: Floats) -> Floats:
    """The variance at `t` of a unit random walk that is known at `known_times`."""
    edges = np.concatenate([[-np.inf], known_times, [np.inf]])
    following = np.searchsorted(edges, t)
    with np.errstate(divide="ignore"):
        return 1 / (1 / (t - edges[following - 1]) + 1 / (edges[following] - t))


@dataclass(frozen=True)
class Janssen(Restorer):
    """Fit an autoregression to each channel, solve for its damaged samples, and repeat.

    This is the standard of audio restoration (Janssen, Veldhuis and Vries, 1986). It takes the samples to be evenly
    spaced. The band takes the fitted autoregression for the true one, and so is narrow.

    Parameters
    ----------
    order : int
        How many earlier samples predict the next.
    segment : int
        The samples that one autoregression is fitted to. It restores the middle half of them.
    iterations : int
        How often it is fitted.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> truth = np.sin(np.arange(600) / 5)
    >>> y = np.where(np.arange(600) // 20 == 15, np.nan, truth)
    >>> result = rp.smooth(y, sample_rate=100, restore=rp.Janssen(order=32, iterations=20))
    >>> bool(np.abs(result.signal - truth).max() < 0.1)
    True
    """

    order: int = 32
    segment: int = 1000
    iterations: int = 4

    def __post_init__(self) -> None:
        checks.count(self, "order", at_least=1)
        checks.count(self, "segment", at_least=2 * self.order + 2)
        checks.count(self, "iterations", at_least=1)

    def restore(self, window: Window) -> tuple[Floats, Floats]:
        is_damaged = np.isnan(window.y) | (window.side != 0)
        line, line_std = StraightLine().restore(window._replace(y=np.where(is_damaged, np.nan, window.y)))
        signal = line.copy()
        signal_std = line_std.copy()
        samples = len(window.t)
        # The cores tile the window. Each is the middle half of its segment, except near the window's ends.
        core_length = self.segment // 2
        for core_start in range(0, samples, core_length):
            core_stop = core_start + core_length
            start = max(min(core_start - self.segment // 4, samples - self.segment), 0)
            segment = slice(start, start + self.segment)
            for channel in np.flatnonzero(is_damaged[core_start:core_stop].any(axis=0)):
                guess = line[segment, channel]
                can_fit = len(guess) > 2 * self.order and np.ptp(guess) > 0
                if not can_fit:
                    continue
                unknown = np.flatnonzero(is_damaged[segment, channel])
                values, std = self._solve_segment(guess, unknown)
                rows = start + unknown
                in_core = (rows >= core_start) & (rows < core_stop)
                signal[rows[in_core], channel] = values[in_core]
                signal_std[rows[in_core], channel] = std[in_core]
        # A saturated sample lay at or beyond the limit.
        is_inside_limit = window.side * (signal - window.y) < 0
        return np.where(is_inside_limit, window.y, signal), signal_std

    def _solve_segment(self, guess: Floats, unknown: np.ndarray) -> tuple[Floats, Floats]:
        """The values and standard deviations of the `unknown` samples, starting from a `guess` for all."""
        from scipy import linalg

        order = self.order
        level = guess.mean()
        x = guess - level
        lags = _band_lags(unknown, order, len(x))
        for _ in range(self.iterations):
            # Fit the autoregression by least squares, predicting forward and backward in time alike.
            lagged = np.lib.stride_tricks.sliding_window_view(x, order + 1)
            moments = lagged.T @ lagged
            moments = moments + moments[::-1, ::-1]
            moments += _RIDGE * np.trace(moments) * np.eye(order + 1)
            coefficients = linalg.cho_solve(linalg.cho_factor(moments[1:, 1:]), moments[1:, 0])
            whitening = np.append(1.0, -coefficients)

            # The precision of two samples is the whitening filter's autocorrelation at their lag.
            autocorrelation = np.correlate(whitening, whitening, "full")
            precision_by_lag = np.append(autocorrelation[order:], 0.0)
            root = linalg.cholesky_banded(precision_by_lag[lags], lower=True)
            x[unknown] = 0.0
            from_known = np.convolve(x, autocorrelation, "same")[unknown]
            x[unknown] = -linalg.cho_solve_banded((root, True), from_known)

        innovation_variance = whitening @ moments @ whitening / (2 * len(lagged))
        inverse_root = linalg.lapack.dtbtrs(root, np.eye(len(unknown), order="F"), uplo="L")[0]
        variance = innovation_variance * np.einsum("ij,ij->j", inverse_root, inverse_root)
        return level + x[unknown], np.sqrt(variance)


def _band_lags(unknown: np.ndarray, order: int, samples: int) -> np.ndarray:
    """The lag from each unknown sample to itself and to the next ones, in LAPACK's storage of a lower band.

    Only samples within `order` of each other are tied, so their precision matrix is a band. Any longer lag is given
    as `order + 1`.
    """
    positions = np.arange(len(unknown))
    width = np.max(np.searchsorted(unknown, unknown + order, side="right") - positions)
    # Past the last unknown sample, the band is filled with one that is too far away to be tied.
    padded = np.append(unknown, np.full(width, samples + order))
    later = padded[np.arange(width)[:, None] + positions]
    return np.minimum(later - unknown, order + 1)


def check_restore(owner: object) -> None:
    """Check a `restore` field, which is a flag or a restorer."""
    restore = owner.restore  # type: ignore[attr-defined]
    if isinstance(restore, Restorer):
        checks.implements(restore, Restorer, "restore")
    elif not isinstance(restore, bool):
        raise checks.refusal(owner, "restore", "True, False or a Restorer, such as Janssen()")

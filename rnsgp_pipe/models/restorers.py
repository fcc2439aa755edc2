"""Restorers: methods that guess the samples which were lost or saturated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.registry import Serialisable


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
            times, values = window.t[is_measured], y[is_measured]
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
        signal, signal_std = line.copy(), line_std.copy()
        samples = len(window.t)
        for first in range(0, samples, self.segment // 2):
            start = max(min(first - self.segment // 4, samples - self.segment), 0)
            segment = slice(start, start + self.segment)
            for channel in np.flatnonzero(is_damaged[first : first + self.segment // 2].any(axis=0)):
                guess, unknown = line[segment, channel], np.flatnonzero(is_damaged[segment, channel])
                if len(guess) <= 2 * self.order or not np.ptp(guess) > 0:
                    continue
                values, std = self._solve_segment(guess, unknown)
                rows = start + unknown
                is_own = (rows >= first) & (rows < first + self.segment // 2)
                signal[rows[is_own], channel] = values[is_own]
                signal_std[rows[is_own], channel] = std[is_own]
        # A saturated sample lay at or beyond the limit.
        is_inside_limit = window.side * (signal - window.y) < 0
        return np.where(is_inside_limit, window.y, signal), signal_std

    def _solve_segment(self, guess: Floats, unknown: np.ndarray) -> tuple[Floats, Floats]:
        """The values and standard deviations of the `unknown` samples, starting from a `guess` for all."""
        from scipy import linalg

        order, level = self.order, guess.mean()
        x = guess - level
        # Only unknown samples within `order` of each other are tied, so their precision matrix is a band.
        width = np.max(np.searchsorted(unknown, unknown + order, side="right") - np.arange(len(unknown)))
        later = np.append(unknown, np.full(width, len(x) + order))[np.arange(width)[:, None] + np.arange(len(unknown))]
        lags = np.minimum(later - unknown, order + 1)
        for _ in range(self.iterations):
            lagged = np.lib.stride_tricks.sliding_window_view(x, order + 1)
            moments = lagged.T @ lagged
            # Predict forward and backward in time alike, with a ridge that only keeps the matrix regular.
            moments = moments + moments[::-1, ::-1]
            moments += 1e-10 * np.trace(moments) * np.eye(order + 1)
            whitening = np.append(1.0, -linalg.cho_solve(linalg.cho_factor(moments[1:, 1:]), moments[1:, 0]))
            band = np.correlate(whitening, whitening, "full")
            root = linalg.cholesky_banded(np.append(band[order:], 0.0)[lags], lower=True)
            x[unknown] = 0.0
            x[unknown] = -linalg.cho_solve_banded((root, True), np.convolve(x, band, "same")[unknown])
        innovation_variance = whitening @ moments @ whitening / (2 * len(lagged))
        inverse_root = linalg.lapack.dtbtrs(root, np.eye(len(unknown), order="F"), uplo="L")[0]
        variance = innovation_variance * np.einsum("ij,ij->j", inverse_root, inverse_root)
        return level + x[unknown], np.sqrt(variance)


def check_restore(owner: object) -> None:
    """Check a `restore` field, which is a flag or a restorer."""
    given = owner.restore  # type: ignore[attr-defined]
    if isinstance(given, Restorer):
        checks.implements(given, Restorer, "restore")
    elif not isinstance(given, bool):
        raise checks.refusal(owner, "restore", "True, False or a Restorer, such as Janssen()")

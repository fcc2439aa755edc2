"""What people use today to fill gaps, to rebuild peaks and to find bouts. Each takes NaN for what is to be found."""

import numpy as np
from scipy import interpolate, linalg, ndimage

from benchmarks import peers
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats


def straight_line(t: Floats, y: Floats) -> Floats:
    seen = ~np.isnan(y)
    return np.interp(t, t[seen], y[seen])


def cubic_spline(t: Floats, y: Floats) -> Floats:
    seen = ~np.isnan(y)
    return interpolate.CubicSpline(t[seen], y[seen])(t.clip(t[seen][0], t[seen][-1]))


def stationary_gp(t: Floats, y: Floats, nu: float) -> Floats:
    seen = ~np.isnan(y)
    setting = peers.celerite_fit(t[seen], y[seen], nu, starts=(10,))
    return peers.celerite(t[seen], nu, setting, mean=y[seen].mean()).predict(y[seen], t=t)


def janssen(t: Floats, y: Floats, order: int = 32, length: int = 1000) -> Floats:
    """Janssen, Veldhuis and Vries (1986): fit an autoregression, solve for the lost samples, and repeat four times.

    Each segment gives its middle half.
    """
    start, result = straight_line(t, y), y.copy()
    for first in range(0, len(y), length // 2):
        low = max(min(first - length // 4, len(y) - length), 0)
        lost = np.flatnonzero(np.isnan(y[low : low + length]))
        if not len(lost):
            continue
        level = start[low : low + length].mean()
        x = start[low : low + length] - level
        for _ in range(4):
            past = np.lib.stride_tricks.sliding_window_view(x, order + 1)
            moments = past.T @ past + (past.T @ past)[::-1, ::-1]
            moments += 1e-10 * np.trace(moments) * np.eye(order + 1)
            weights = np.append(1.0, -linalg.solve(moments[1:, 1:], moments[1:, 0], assume_a="pos"))
            band = np.correlate(weights, weights, "full")
            x[lost] = 0.0
            matrix = np.append(band[order:], 0.0)[np.minimum(np.abs(lost[:, None] - lost), order + 1)]
            x[lost] = -linalg.solve(matrix, np.convolve(x, band, "same")[lost], assume_a="pos")
        result[first : first + length // 2] = level + x[first - low : first - low + length // 2]
    return result


def mims(t: Floats, y: Floats, seconds: float) -> Floats:
    """The extrapolation of John, Tang, Albinali and Intille (2019), written from their description.

    Both flanks of a peak, `seconds` long, are smoothed and carried on in a straight line to its middle. A spline then
    passes through the mean of the two and the measured samples.
    """
    seen, step = ~np.isnan(y), np.median(np.diff(t))
    count, points = max(round(seconds / step), 2), [(t[seen], y[seen])]
    for start, stop in runs_of(~seen):
        middle, guesses = (t[start] + t[stop - 1]) / 2, []
        for flank in (np.arange(start - 1, start - count - 1, -1), np.arange(stop, stop + count)):
            flank = flank[(flank >= 0) & (flank < len(y))]
            if len(flank := flank[seen[flank]]) > 1:
                nearer = np.linspace(1, 0.2, len(flank))
                guesses.append(np.polynomial.polynomial.polyfit(t[flank] - middle, y[flank], 1, w=nearer)[0])
        if guesses:
            points.append((np.array([middle]), np.array([np.mean(guesses)])))
    times, values = np.concatenate(points, axis=1)
    return interpolate.CubicSpline(np.sort(times), values[np.argsort(times)])(t.clip(times.min(), times.max()))


def autocorrelation_bouts(y: Floats, rate: float) -> np.ndarray:
    """Where, over 3 s, the axes (in g, on the first axis) correlate with themselves by 0.3 and move by 0.05 g."""
    motion = y - ndimage.uniform_filter1d(y, round(1.2 * rate), axis=1)

    def mean(products: Floats) -> Floats:
        return ndimage.uniform_filter1d(products.sum(axis=0), round(3 * rate))

    best = np.zeros(y.shape[1])
    for lag in range(round(0.35 * rate), round(1.5 * rate) + 1):
        early, late = np.roll(motion, lag // 2, axis=1), np.roll(motion, lag // 2 - lag, axis=1)
        best = np.maximum(best, mean(early * late) / np.sqrt(mean(early**2) * mean(late**2)))
    return (best > 0.3) & (mean(motion**2) > 0.05**2)

"""What people use today to fill gaps and to rebuild peaks. Each takes NaN for what is to be found."""

import numpy as np
from scipy import interpolate

import rnsgp_pipe as rp
from benchmarks import peers
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.restorers import Window


def restored(restorer: rp.Restorer, t: Floats, y: Floats) -> Floats:
    """One series, restored by one of the package's own peers as a single window."""
    blank = np.zeros((len(y), 1))
    return restorer.restore(Window(t, y[:, None], blank, blank))[0][:, 0]


def janssen(t: Floats, y: Floats, order: int) -> Floats:
    """Janssen's method for all channels of `y`, on segments that are long enough for its order."""
    blank = np.zeros(y.shape)
    return rp.Janssen(order, segment=max(1000, 16 * order)).restore(Window(t, y, blank, blank))[0]


def straight_line(t: Floats, y: Floats) -> Floats:
    return restored(rp.StraightLine(), t, y)


def cubic_spline(t: Floats, y: Floats) -> Floats:
    seen = ~np.isnan(y)
    return interpolate.CubicSpline(t[seen], y[seen])(t.clip(t[seen][0], t[seen][-1]))


def stationary_gp(t: Floats, y: Floats, nu: float) -> Floats:
    seen = ~np.isnan(y)
    setting = peers.celerite_fit(t[seen], y[seen], nu, starts=(10,))
    return peers.celerite(t[seen], nu, setting, mean=y[seen].mean()).predict(y[seen], t=t)


def mims(t: Floats, y: Floats, seconds: float) -> Floats:
    """The extrapolation of John, Tang, Albinali and Intille (2019), written from their description.

    Both flanks of a peak, `seconds` long, are smoothed and carried on in a straight line to its middle. A spline then
    passes through the mean of the two and the measured samples.
    """
    seen = ~np.isnan(y)
    step = np.median(np.diff(t))
    count = max(round(seconds / step), 2)
    points = [(t[seen], y[seen])]
    for start, stop in runs_of(~seen):
        middle = (t[start] + t[stop - 1]) / 2
        guesses = []
        for flank in (np.arange(start - 1, start - count - 1, -1), np.arange(stop, stop + count)):
            flank = flank[(flank >= 0) & (flank < len(y))]
            if len(flank := flank[seen[flank]]) > 1:
                nearer = np.linspace(1, 0.2, len(flank))
                guesses.append(np.polynomial.polynomial.polyfit(t[flank] - middle, y[flank], 1, w=nearer)[0])
        if guesses:
            points.append((np.array([middle]), np.array([np.mean(guesses)])))
    times, values = np.concatenate(points, axis=1)
    return interpolate.CubicSpline(np.sort(times), values[np.argsort(times)])(t.clip(times.min(), times.max()))

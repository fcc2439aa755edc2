"""The default restorer, which learns from the recording itself.

Its `Window` is a stretch of a sensor's samples on (time, channel), in which `side` is not zero where they saturated. A
blend is a set of weights for the methods that bridge gaps.
"""

from dataclasses import dataclass

import numpy as np

from rnsgp_pipe.models import Floats, Restorer
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.gaps import blend
from rnsgp_pipe.restoration.gaps.methods import guesses_for
from rnsgp_pipe.restoration.peaks import peaks_in


@dataclass(frozen=True)
class LearningRestorer(Restorer):
    """Bridges gaps by a blend of methods that learn from the samples around them, and rebuilds saturated peaks."""

    def restore(self, window: Window) -> tuple[Floats, Floats]:
        signal, signal_std = bridge_gaps(window)
        if window.side.any():
            peaks, peaks_std = peaks_in(window)
            is_peak = ~np.isnan(peaks)
            signal[is_peak], signal_std[is_peak] = peaks[is_peak], peaks_std[is_peak]
        return signal, signal_std


def bridge_gaps(window: Window) -> tuple[Floats, Floats]:
    """Return the signal and its standard deviation at a window's wanted lost samples, and NaN elsewhere.

    If `window.is_wanted` is None, all lost samples are wanted. If `window.blends` is None, the default blends are used.
    """
    signal, signal_std = np.full((2, *window.y.shape), np.nan)
    is_wanted = np.isnan(window.y) if window.is_wanted is None else window.is_wanted & np.isnan(window.y)
    if is_wanted.any():
        blends = np.array([blend.DEFAULT_BLENDS] * window.y.shape[1]) if window.blends is None else window.blends
        guesses = guesses_for(window, is_wanted)
        _, channel_of_sample = np.nonzero(is_wanted)
        mean, std = blend.blended(guesses, blend.blends_for(guesses, channel_of_sample, blends))
        signal[is_wanted] = mean
        signal_std[is_wanted] = np.maximum(std, np.sqrt(window.noise_variance[is_wanted]))
    return signal, signal_std

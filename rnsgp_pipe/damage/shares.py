"""How much of a recording was changed, bridged or rebuilt. The summary, `summarise` and the report all ask here.

The bridged share is that of the signal's values which lie in a loss. The rebuilt share is that of the measured values
which were saturated. Both pool the channels, and a NaN is no value. Sums and counts add up over blocks.

A value was bridged if it was lost and then estimated. A filler is a value that a logger or an exporter wrote in the
place of a lost sample. A block is the part of a long recording that is processed at once.
"""

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.models import Floats


def squares_about_mean(count: Floats | float, total: Floats | float, squares: Floats | float) -> Floats:
    """The sum of squared distances from the mean, from the number of values, their sum and their sum of squares."""
    return np.maximum(squares - np.square(total) / np.maximum(count, 1), 0.0)


def changed_share(residual_squares: ArrayLike, spread_squares: ArrayLike) -> float:
    """The root mean square of `observed − signal` over the standard deviation of `observed`.

    Each argument has a sum of squares for each channel, the second about the channel's mean. Channels differ in unit,
    so their shares are averaged. A constant channel has no share, and without any the result is NaN.
    """
    residual = np.atleast_1d(residual_squares)
    spread = np.atleast_1d(spread_squares)
    varies = spread > 0
    if not varies.any():
        return np.nan
    return float(np.sqrt(residual[varies] / spread[varies]).mean())


def measured_only(observed: Floats, bridged: np.ndarray | None) -> Floats:
    """Return `observed` with NaN where `bridged` is set, which removes the fillers that were kept from the file."""
    return np.where(bridged, np.nan, observed) if bridged is not None and bridged.any() else observed


def flagged_and_present(values: Floats, flags: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the finite values that are flagged, and of all finite values, for `flagged_share` to compare."""
    present = np.isfinite(values)
    if isinstance(flags, bool):
        # NumPy is many times slower with a scalar than with an array here.
        flags = np.full(present.shape, flags)
    return present & flags, present


def flagged_share(flagged: float, present: float) -> float:
    """The bridged or rebuilt share, from the counts of `flagged_and_present`. It is NaN where there are no values."""
    return flagged / present if present > 0 else np.nan


def percent(share: float) -> str:
    """Format a share as a percentage with two significant digits. Only an exact zero reads as 0%."""
    if 0 < share < 0.0001:
        return "under 0.01%"
    return f"{float(f'{100 * share:.2g}'):g}%"

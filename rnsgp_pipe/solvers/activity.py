"""When u counts as having left its baseline.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale.
"""

import numpy as np

# An event must at least double the size of the signal's increments; smaller excursions are mostly the noise's doing.
_LEAST_LOG_GROWTH = float(np.log(2))


def activity(nu: float, log_length_scale: np.ndarray, log_magnitude: np.ndarray) -> np.ndarray:
    """Return the log growth of the signal's increments at each sample, minus the least growth of an event.

    The result is positive where the increments, which scale as σ/ℓ^ν, are over twice their size at the baselines. `nu`
    is the Matérn smoothness ν. The two arrays are log(ℓ / baseline ℓ) and log(σ / baseline σ).
    """
    return log_magnitude - nu * log_length_scale - _LEAST_LOG_GROWTH

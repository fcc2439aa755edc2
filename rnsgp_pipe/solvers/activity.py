"""When u counts as having left its baseline.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale.
"""

import numpy as np

# An event must at least double the size of the signal's increments; smaller excursions are mostly the noise's doing.
_LEAST_LOG_GROWTH = float(np.log(2))


def activity(nu: float, log_length_scale: np.ndarray, log_magnitude: np.ndarray) -> np.ndarray:
    """How active the signal is at each sample: positive where its increments are over twice their size at rest.

    The increments scale as σ/ℓ^ν. The arrays are the logarithms of ℓ and σ over their baselines.
    """
    return log_magnitude - nu * log_length_scale - _LEAST_LOG_GROWTH

"""Expectation propagation for saturated samples, each of which says only that the signal lay beyond its value.

That value is the sample's rail. `side` is 1 for a sample at the upper rail, −1 at the lower, and else 0.
"""

import math

import numpy as np
from scipy import special

from rnsgp_pipe.models import Floats

# All samples are updated at once, which would oscillate if each took its whole step.
_DAMPING = 0.7
# At first a saturated sample counts as a measurement at the rail, with this many times the variance of the increments.
_FIRST_DOUBT = 30.0
# The distance beyond the rail is capped at this many standard deviations, where truncation has next to no effect.
_SURELY_BEYOND = 5.0
# The share of the variance that truncation takes stays this far from 0 and 1, where the update would divide by zero.
_TINY = 1e-9


class Inequalities:
    """The saturated samples of a series, each with a Gaussian sample that stands in for it in the smoother.

    `rows` says where they are. The stand-ins' `value` and `precision` are what is fitted.
    """

    def __init__(self, y: Floats, side: np.ndarray, noise: Floats) -> None:
        self.rows = np.flatnonzero(side)
        self.rail = y[self.rows]
        self.side = side[self.rows]
        self.noise = noise[self.rows]
        self.precision = 1 / (self.noise + _FIRST_DOUBT * np.diff(y).var())
        self.value = self.rail.copy()

    def improve(self, error: Floats, weight: Floats) -> None:
        """One damped update of every stand-in, toward the moments of the posterior that is truncated at its rail.

        `error` and `weight` are the samples' entries of K⁻¹y and of the diagonal of K⁻¹, with K the covariance of y.
        """
        # The cavity distribution: what all the other samples say of each.
        mean = self.value - error / weight
        variance = np.maximum(1 / weight - 1 / self.precision, 0.0)
        spread = np.sqrt(variance + self.noise)
        # Truncation at the rail moves the mean by `hazard` spreads, and takes away `share` of the variance.
        score = np.minimum(self.side * (mean - self.rail) / spread, _SURELY_BEYOND)
        # `hazard` is the normal density over its distribution function, φ/Φ, in a form that cannot underflow.
        hazard = math.sqrt(2 / math.pi) / special.erfcx(-score / math.sqrt(2))
        share = np.clip(hazard * (hazard + score), _TINY, 1 - _TINY)
        # Find the Gaussian measurement that would give those moments, and mix it with the current one for damping.
        new_value = mean + self.side * hazard * spread / share
        new_precision = _DAMPING * share / (spread**2 - share * variance)
        kept_precision = (1 - _DAMPING) * self.precision
        self.precision = new_precision + kept_precision
        self.value = (new_precision * new_value + kept_precision * self.value) / self.precision

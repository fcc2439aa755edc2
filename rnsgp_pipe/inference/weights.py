"""Weigh samples by how far they can be trusted. Each verdict needs only nearby samples, so blocks do not change it.

A block is the stretch of a channel that is processed at once, with a halo of further samples on either side. A wild
sample is a lone outlier. A corrupt one lies so far off that no motion explains it, and a sentinel is a code such as
−32768 that stands for a lost sample.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.calibration.noise_level import noise_scale
from rnsgp_pipe.damage.fillers.finding import FillerKind
from rnsgp_pipe.damage.outliers import corrupt_variance, wild_variance
from rnsgp_pipe.inference.block_types import Block
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import Problem


class Weights(NamedTuple):
    """A sample's noise variance is the model's times `noise_scale` plus `outlier_variance`; None changes nothing."""

    noise_scale: np.ndarray | None = None
    outlier_variance: Floats | None = None

    def applied_to(self, noise: Floats) -> Floats:
        """Return each sample's noise variance under these weights, given the model's variance `noise`."""
        noise = noise if self.noise_scale is None else noise * self.noise_scale
        return noise if self.outlier_variance is None else noise + self.outlier_variance


def weigh(block: Block, follow_noise: bool) -> Weights:
    """Compute the weights of a block's samples, halo included. `follow_noise` lets the noise level vary in time.

    Corrupt values are found first, so that they upset neither the level of the noise nor the search for wild ones.
    """
    model = block.model
    y = block.y
    noise = block.noise
    scale = None
    outlier_variance = None
    # `screens_values` says whether the model's settings allow a search for corrupt values.
    if model.screens_values:
        outlier_variance = corrupt_variance(model, y, noise)
        if outlier_variance.any():
            y = np.where(outlier_variance > 0, np.nan, y)
    if follow_noise:
        scale = noise_scale(block.steps, y, float(noise[0]), block.start - block.lead)
    if model.outliers and outlier_variance is not None:
        scaled_noise = Weights(noise_scale=scale).applied_to(noise)
        outlier_variance += wild_variance(model.outliers, y, scaled_noise, block.limits)
    if outlier_variance is not None and block.fillers is not None:
        # A sentinel is already NaN in `y`. Giving it a positive variance only makes it show in the `outlier` flag.
        outlier_variance = np.where(block.fillers == FillerKind.SENTINEL, noise, outlier_variance)
    return Weights(scale, outlier_variance)


def weighted_problem(block: Block) -> tuple[Problem, Weights]:
    """Return a block's problem with its wild samples and noisier stretches down-weighted, and those weights."""
    weights = weigh(block, block.model.follow_noise)
    return Problem(block.model, block.steps, block.y, weights.applied_to(block.noise)), weights

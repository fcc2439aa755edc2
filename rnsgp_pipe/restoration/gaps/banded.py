"""The Gaussian over the unknown samples of an autoregression, whose precision matrix is banded.

Samples are numbered row by row, so `unknown` holds row × channels + channel, in order. An equation ties together the
`size` samples that end with one row. Row i of a band holds the entries (i, i), (i, i + 1) and so on.

The kernels index with unsigned integers in their inner loops, which spares Numba's check for a negative index.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats


class BandedGaussian(NamedTuple):
    """The mean of the unknown samples, and their covariance within the band. Its diagonal is the middle column.

    `factors` are those of the precision, Uᵀ D U, with D in the first column. `widths` says how many entries of each
    of their rows are in use.
    """

    mean: Floats
    covariance: Floats
    factors: Floats
    widths: np.ndarray

    @property
    def variance(self) -> Floats:
        return self.covariance[:, self.covariance.shape[1] // 2]

    def deviations(self, shocks: Floats) -> Floats:
        """Turn standard normal `shocks` on (unknown sample, draw) into zero-mean draws with this covariance."""
        deviations = np.ascontiguousarray(shocks / np.sqrt(self.factors[:, :1]))
        _substitute_back(self.factors, self.widths, deviations)
        return deviations


class Equations:
    """Which unknown samples each equation holds: equation k has `unknown[first[k] : stop[k]]`.

    `widths[i]` counts the unknown samples, from the i-th on, that share an equation with the i-th.
    """

    def __init__(self, unknown: np.ndarray, rows: int, channels: int, order: int) -> None:
        self.unknown, self.channels = unknown, channels
        starts = np.arange(rows - order) * channels
        self.first = np.searchsorted(unknown, starts)
        self.stop = np.searchsorted(unknown, starts + (order + 1) * channels)
        after_reach = np.searchsorted(unknown, (unknown // channels + order + 1) * channels)
        self.widths = after_reach - np.arange(len(unknown))

    def solve(self, form: Floats, weights: Floats, prior_precision: Floats, target: Floats) -> BandedGaussian:
        """Build the banded precision matrix, and solve for the Gaussian over the unknown samples.

        The precision is the diagonal `prior_precision`, plus the matrix `form` placed at each equation's samples and
        multiplied by that equation's weight. `target` is the right-hand side: the precision times the mean.
        """
        band = np.zeros((len(self.unknown), int(self.widths.max())))
        band[:, 0] = prior_precision
        _add_forms(band, form, weights, self.unknown, self.first, self.stop, self.channels)
        mean = target.copy()
        _factorise_and_solve(band, self.widths, mean)
        covariance = np.zeros((len(band), 2 * band.shape[1] - 1))
        _invert_within_band(band, self.widths, covariance)
        return BandedGaussian(mean, covariance, band, self.widths)

    def summed_covariance(self, gaussian: BandedGaussian, weights: Floats, size: int) -> Floats:
        """Sum the covariance matrices of the equations' `size` samples, with `weights`. Measured samples add zero."""
        upper = np.zeros((size, size))
        _sum_covariances(upper, gaussian.covariance, weights, self.unknown, self.first, self.stop, self.channels)
        return upper + np.triu(upper, 1).T


@scalar_kernel
def _add_forms(
    band: Floats, form: Floats, weights: Floats, unknown: np.ndarray, first: np.ndarray, stop: np.ndarray, channels: int
) -> None:
    """Add to the band each equation's weight times the entries of `form` that concern its unknown samples."""
    for equation in range(len(first)):
        places = unknown[first[equation] : stop[equation]]
        start = equation * channels
        weight = weights[equation]
        for i in range(len(places)):
            entries = band[first[equation] + i]
            coefficients = form[places[i] - start]
            later = places[i:]
            for j in range(len(later)):
                entries[j] += weight * coefficients[np.uint64(later[j] - start)]


@scalar_kernel
def _sum_covariances(
    upper: Floats,
    covariance: Floats,
    weights: Floats,
    unknown: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    channels: int,
) -> None:
    """Add to the `upper` triangle each equation's weight times the covariance of its unknown samples."""
    middle = covariance.shape[1] // 2
    for equation in range(len(first)):
        places = unknown[first[equation] : stop[equation]]
        start = equation * channels
        weight = weights[equation]
        for i in range(len(places) if weight > 0 else 0):
            entries = covariance[first[equation] + i, middle:]
            sums = upper[places[i] - start]
            later = places[i:]
            for j in range(len(later)):
                sums[np.uint64(later[j] - start)] += weight * entries[j]


@scalar_kernel
def _factorise_and_solve(band: Floats, widths: np.ndarray, x: Floats) -> None:
    """Overwrite the band with its factors Uᵀ D U, with D on the diagonal, and the target `x` with the solution."""
    for i in range(len(band)):
        row = band[i]
        for k in range(1, widths[i]):
            factor = row[k] / row[0]
            below = band[i + k]
            rest = row[k : widths[i]]
            for j in range(len(rest)):
                below[j] -= factor * rest[j]
            x[i + k] -= factor * x[i]
        for k in range(1, widths[i]):
            row[k] /= row[0]
    for i in range(len(band) - 1, -1, -1):
        value = x[i] / band[i, 0]
        for k in range(1, widths[i]):
            value -= band[i, k] * x[i + k]
        x[i] = value


@scalar_kernel
def _invert_within_band(factors: Floats, widths: np.ndarray, inverse: Floats) -> None:
    """Fill `inverse` with the entries of the matrix's inverse that lie within the band, from its `factors`.

    This is the recursion of Takahashi, Fagan and Chin (1973), which needs no entry outside the band. The diagonal goes
    in the middle column of `inverse`.
    """
    middle = inverse.shape[1] // 2
    for i in range(len(factors) - 1, -1, -1):
        right = inverse[i, middle + 1 : middle + widths[i]]
        for k in range(1, widths[i]):
            factor = factors[i, k]
            below = inverse[i + k, middle + 1 - k :]
            for j in range(len(right)):
                right[j] -= factor * below[j]
        diagonal = 1 / factors[i, 0]
        for k in range(1, widths[i]):
            diagonal -= factors[i, k] * right[k - 1]
            inverse[i + k, middle - k] = right[k - 1]
        inverse[i, middle] = diagonal


@scalar_kernel
def _substitute_back(factors: Floats, widths: np.ndarray, x: Floats) -> None:
    """Overwrite each column of `x` with U⁻¹ times it."""
    for i in range(len(factors) - 1, -1, -1):
        row = x[i]
        for k in range(1, widths[i]):
            factor = factors[i, k]
            below = x[i + k]
            for j in range(len(row)):
                row[j] -= factor * below[j]

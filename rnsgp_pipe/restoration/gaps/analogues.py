"""Bridge a gap by what happened at the other places of the recording whose surroundings look alike.

The surroundings of a place are means over bins that widen with distance. Its filling is what lay there, less a straight
line. A ridge regression from surroundings to filling gives a first guess, and a Gaussian process over the nearest
places, the analogues, adds what that regression missed at them.

A place is a stretch as long as the gap. Its description is the vector of its bins, and `z` is the channels, centred and
scaled.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.gaps.guess import Guess, matern, sum_nearby

# On each side of a place, this many nearest bins hold a single sample each.
_SINGLE_BINS = 4
# Each further bin is this many times as wide as the one before.
_BIN_GROWTH = 1.6
# The bins extend to this many seconds from the place, which is about one stride.
_SURROUNDINGS_S = 1.0
# The weight in a description of the place's mean level, which reflects posture, relative to the bins.
_LEVEL_WEIGHT = 0.3
# A bin's weight in the distance between places decays exponentially with its time from the gap. This is the decay time
# in seconds for a gap of zero length.
_MEMORY_S = 0.04
# The decay time grows by this share of the gap's duration.
_MEMORY_SHARE = 0.65
# The regression favours places within about this many seconds, since a person's activity changes.
_SAME_ACTIVITY_S = 30.0
# The regression weights a place by its local energy to this power, so that a few impacts do not dominate.
_ENERGY_POWER = -0.4
# This share of the mean energy is added to each place's energy, so that a perfect rest does not dominate either.
_LEAST_ENERGY_SHARE = 0.01
# The ridge penalty is this factor times the squared gap length, as longer places overlap their neighbours more.
_RIDGE = 0.2
# The penalty grows linearly with a bin's time from the gap, and has doubled at this many seconds.
_RIDGE_DOUBLES_S = 0.1
# The regression uses at most this many places, since adjacent ones are nearly redundant.
_MOST_PLACES = 4096
# For the same reason, the places of a fast recording are thinned to about this many per second.
_PLACES_A_SECOND = 150.0
# With fewer intact places than this, the method gives no answer.
_FEWEST_PLACES = 32
# The regression uses fewer places for long gaps, so that their fillings hold at most this many values (16 MB).
_MOST_VALUES = 1 << 22
# A place is used only if at most this share of its rows are doubtful, because they were lost themselves.
_MOST_LOST = 0.2
# The number of analogues for each gap. 300 did no better, at many times the cost.
_ANALOGUES = 64
# The noise variance of the Gaussian process, relative to its prior variance of one.
_NUGGET = 0.4
# Distances are taken along this many directions, those in which places differ most.
_DIRECTIONS = 32
# Those directions are estimated from at most this many places.
_PLACES_FOR_DIRECTIONS = 512
# Each gap length needs its own regression. With more distinct lengths than this, the lengths are rounded up.
_MOST_LENGTHS = 4
# Lengths are rounded up to powers of this ratio.
_LENGTH_RATIO = 1.3
# A gap of at least this many seconds also gets one-sided analogues, which match only what precedes or follows it.
_LONG_GAP_S = 0.25
# The share of the one-sided analogues in the correction of such a gap.
_ONE_SIDED_SHARE = 0.6
# In the search for one-sided analogues, the other side and the first guess have this weight in the distance.
_FAR_SIDE_WEIGHT = 0.05
# An axis is scaled by at most this many times its own standard deviation, in case its triple is not really one sensor.
_QUIETEST_AXIS = 4.0
# Keeps matrices regular when channels are constant or copies of each other.
_JITTER = 1e-6


class Surroundings:
    """The bins on either side of every place in some channels, which have no NaN. Single precision is ample here."""

    def __init__(self, z: Floats, rate: float) -> None:
        # The edges of the bins, in samples from the place.
        edges = list(range(_SINGLE_BINS + 1))
        width = 1.0
        while edges[-1] < _SURROUNDINGS_S * rate:
            width *= _BIN_GROWTH
            edges.append(edges[-1] + round(width))
        reach = edges[-1]
        rows, channels = z.shape
        sums = np.cumsum(np.pad(z, ((reach + 1, reach), (0, 0)), mode="edge"), axis=0)
        self.z = z.astype(np.float32)
        self.rate = rate
        # On (row, bin, channel): the means before a place that begins at a row, and after one that stops there.
        self.before, self.after = np.empty((2, rows + 1, len(edges) - 1, channels), np.float32)
        for number, (near, far) in enumerate(pairwise(edges)):
            means = (sums[far - near :] - sums[: near - far]) / (far - near)
            self.before[:, number] = means[reach - far :][: rows + 1]
            self.after[:, number] = means[reach + near :][: rows + 1]
        # For each entry of a description: its bin's width in samples, and its distance from the gap in seconds.
        self.widths = np.repeat(np.tile(np.diff(edges), 2), channels)
        self.seconds = np.repeat(np.tile(np.add(edges[:-1], edges[1:]) / (2 * rate), 2), channels)

    def describe(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return the description of the place of `length` rows at each of `starts`: its bins, minus its ends' mean."""
        bins = np.concatenate([self.before[starts], self.after[starts + length]], axis=1)
        level = (self.z[starts - 1] + self.z[starts + length]) / 2
        descriptions = bins.reshape(len(starts), -1)
        descriptions -= np.tile(level, bins.shape[1])
        # After that subtraction, the nearest bins on the two sides are negatives of each other. One is redundant, and
        # stores the level instead.
        bins[:, 0] = _LEVEL_WEIGHT * level
        return descriptions

    def lines(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return the straight line across each place, as one row of flattened (time, channel) values per place."""
        progress = np.repeat(np.arange(1, length + 1, dtype=np.float32) / (length + 1), self.z.shape[1])
        first, last = self.z[starts - 1], self.z[starts + length]
        return np.tile(first, length) + np.tile(last - first, length) * progress

    def fillings(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return each place's values minus its straight line, flattened as in `lines`."""
        channels = self.z.shape[1]
        stretches = np.lib.stride_tricks.sliding_window_view(self.z.reshape(-1), length * channels)[::channels]
        return stretches[starts] - self.lines(starts, length)


def analogues(filled: Floats, is_doubtful: np.ndarray, gaps: np.ndarray, rate: float) -> Guess:
    """Guess the samples in `gaps`, which are (start, stop) pairs of rows, from similar places in the same channels.

    `filled` is on (time, channel) at `rate` Hz, with a preliminary estimate for every lost sample. `is_doubtful` marks
    the rows whose estimates are too poor to learn from.
    """
    guess = Guess.blank(filled.shape)
    rows = len(filled)
    level = filled.mean(axis=0)
    spread = _spreads(filled)
    surroundings = Surroundings((filled - level) / np.where(spread > 0, spread, 1.0), rate)
    doubtful_so_far = np.concatenate([[0], np.cumsum(is_doubtful)])
    lengths = gaps[:, 1] - gaps[:, 0]
    rounded = _rounded_lengths(lengths)
    has_both_ends = (gaps[:, 0] > 0) & (gaps[:, 0] + rounded < rows)
    for length in np.unique(rounded[has_both_ends]).tolist():
        places = np.arange(1, rows - length, max(round(rate / _PLACES_A_SECOND), 1))
        doubtful_rows = doubtful_so_far[places + length + 1] - doubtful_so_far[places - 1]
        places = places[doubtful_rows <= _MOST_LOST * length]
        places = places[~is_doubtful[places - 1] & ~is_doubtful[places + length]]
        if len(places) < _FEWEST_PLACES:
            continue
        like_gaps = gaps[has_both_ends & (rounded == length)]
        means, variances = _bridge(surroundings, places, like_gaps[:, 0], length)
        for (start, stop), mean, variance in zip(like_gaps.tolist(), means, variances, strict=True):
            if (count := stop - start) < length:
                # The gap is shorter than its rounded length, and must meet the sample that follows it.
                # The miss at that sample is spread over the gap along a straight line.
                miss = surroundings.z[stop] - mean[count]
                mean = mean[:count] + np.outer(np.arange(1, count + 1) / (count + 1), miss)
                variance = variance[np.linspace(0, length - 1, count).astype(np.int64)]
            guess.mean[start:stop] = mean * spread + level
            guess.variance[start:stop] = variance * spread**2
    return guess


def _spreads(filled: Floats) -> Floats:
    """Return a scale for each channel: the pooled standard deviation of its triple of axes, if channels come in threes.

    A quiet axis thus counts for less than a lively one. Otherwise each channel has its own standard deviation.
    """
    std = filled.std(axis=0)
    if len(std) % 3:
        return std
    of_three = np.repeat(np.sqrt(np.mean(std.reshape(-1, 3) ** 2, axis=1)), 3)
    return np.minimum(of_three, _QUIETEST_AXIS * std)


def _rounded_lengths(lengths: np.ndarray) -> np.ndarray:
    """The gaps' lengths, rounded up to a geometric ladder if there are too many different ones."""
    if len(np.unique(lengths)) <= _MOST_LENGTHS:
        return lengths
    # Two spare rungs make sure that the ladder reaches the longest gap.
    rungs = np.log(lengths.max()) / np.log(_LENGTH_RATIO) + 2
    ladder = np.unique(np.ceil(_LENGTH_RATIO ** np.arange(rungs)))
    return ladder[np.searchsorted(ladder, lengths)].astype(np.int64)


def _bridge(surroundings: Surroundings, places: np.ndarray, starts: np.ndarray, length: int) -> tuple[Floats, Floats]:
    """Means and variances on (gap, time, channel), for gaps of one length, learnt from the intact `places`."""
    descriptions = surroundings.describe(places, length)
    wanted = surroundings.describe(starts, length)
    most_places = min(_MOST_PLACES, _MOST_VALUES // (length * surroundings.z.shape[1]))
    thinned = slice(None, None, -(-len(places) // most_places))
    # The regression, and the choice of directions below, use only the thinned places.
    coefficients = _regression(surroundings, descriptions[thinned], places[thinned], starts.mean(), length)

    def missed_by_analogues(weight_before: float, weight_after: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each gap's correction of the first guess, and the mean squared residual at its analogues."""
        sides = np.repeat([weight_before, weight_after], len(coefficients) // 2)
        directions = _directions(surroundings, descriptions[thinned], coefficients, sides, length)
        positions, wanted_positions = descriptions @ directions, wanted @ directions
        nearest = np.empty((len(starts), min(_ANALOGUES, len(places))), np.int64)
        # The squared distance is |p|² − 2 g·p + |g|² for place p and gap g. The last term does not affect the ranking.
        squared_norms = np.einsum("ij,ij->i", positions, positions)
        _select_least(squared_norms, -2 * wanted_positions @ positions.T, nearest)
        shares = _kriging_weights(positions[nearest] - wanted_positions[:, None]).astype(np.float32)
        chosen = nearest.reshape(-1)
        missed = surroundings.fillings(places[chosen], length) - descriptions[chosen] @ coefficients
        missed = missed.reshape(*nearest.shape, -1)
        mean_square = np.einsum("gkj,gkj->gj", missed, missed) / nearest.shape[1]
        return (shares[:, None] @ missed)[:, 0], mean_square

    correction, variance = missed_by_analogues(1.0, 1.0)
    if length >= _LONG_GAP_S * surroundings.rate:
        progress = np.repeat(np.linspace(0, 1, length), surroundings.z.shape[1])
        from_before, variance_before = missed_by_analogues(1.0, _FAR_SIDE_WEIGHT)
        from_after, variance_after = missed_by_analogues(_FAR_SIDE_WEIGHT, 1.0)
        correction += _ONE_SIDED_SHARE * ((1 - progress) * from_before + progress * from_after - correction)
        variance += _ONE_SIDED_SHARE * ((1 - progress) * variance_before + progress * variance_after - variance)
    mean = surroundings.lines(starts, length) + wanted @ coefficients + correction
    return mean.reshape(len(starts), length, -1), variance.reshape(len(starts), length, -1)


def _regression(
    surroundings: Surroundings, descriptions: np.ndarray, places: np.ndarray, centre: float, length: int
) -> np.ndarray:
    """Fit the weighted ridge regression from descriptions to fillings, favouring the places near row `centre`."""
    fillings = surroundings.fillings(places, length)
    energy = np.einsum("ij,ij->i", fillings, fillings).astype(np.float64) / fillings.shape[1]
    rows_apart = (places[-1] - places[0]) / (len(places) - 1)
    # Average the energy over about one place's length plus its single-sample bins on both sides, counted in places.
    reach = (length + 2 * _SINGLE_BINS) / rows_apart
    local_energy = sum_nearby(energy, reach) / sum_nearby(np.ones(len(energy)), reach)
    weights = (local_energy + _LEAST_ENERGY_SHARE * energy.mean() + _JITTER**2) ** _ENERGY_POWER
    weights *= np.exp(-np.abs(places - centre) / (_SAME_ACTIVITY_S * surroundings.rate)) + _JITTER
    weights /= weights.sum()

    weighted = descriptions * weights[:, None].astype(np.float32)
    moments = (weighted.T @ descriptions).astype(np.float64)
    ridge = _RIDGE * length**2 / (len(places) * rows_apart) * (weights @ energy)
    ridge = ridge * (1 + surroundings.seconds / _RIDGE_DOUBLES_S) + _JITTER * moments.diagonal() + _JITTER**2
    return np.linalg.solve(moments + np.diag(ridge), weighted.T @ fillings).astype(np.float32)


def _directions(
    surroundings: Surroundings, descriptions: np.ndarray, coefficients: np.ndarray, sides: Floats, length: int
) -> np.ndarray:
    """Return the matrix that projects descriptions into the space in which the nearest places are sought.

    Distance in that space combines the difference in surroundings with the difference in the regression's first guess.
    `sides` gives each entry of a description the weight of its side, before or after the gap.
    """
    memory = _MEMORY_S + _MEMORY_SHARE * length / surroundings.rate
    # The factor 2 is there because these weights multiply squared differences.
    bin_weights = sides * surroundings.widths * np.exp(-2 * surroundings.seconds / memory) + _JITTER
    first_guess = coefficients.astype(np.float64)
    root = np.linalg.cholesky(np.diag(bin_weights) + sides.min() * first_guess @ first_guess.T)
    # Find the principal directions of the descriptions, normalised first so that quiet places count as much as lively
    # ones.
    stretched = descriptions[:: len(descriptions) // _PLACES_FOR_DIRECTIONS + 1] @ root
    stretched /= np.linalg.norm(stretched, axis=1, keepdims=True) + _JITTER
    axes = linalg.eigh(stretched.T @ stretched, driver="evd", check_finite=False)[1]
    return (root @ axes[:, -_DIRECTIONS:]).astype(np.float32)


@scalar_kernel
def _select_least(common: np.ndarray, by_gap: np.ndarray, nearest: np.ndarray) -> None:
    """Fill each row of `nearest` with the indices of the smallest values of `common + by_gap[row]`, in no order."""
    count = nearest.shape[1]
    for gap in range(len(nearest)):
        row = by_gap[gap]
        kept = nearest[gap]
        kept[:] = np.arange(count)
        distances = common[:count] + row[:count]
        worst = np.argmax(distances)
        limit = distances[worst]
        for place in range(count, len(common)):
            if common[place] + row[place] < limit:
                kept[worst] = place
                distances[worst] = common[place] + row[place]
                worst = np.argmax(distances)
                limit = distances[worst]


def _kriging_weights(offsets: np.ndarray) -> Floats:
    """The weight of each analogue in a Gaussian process's mean, from their offsets on (gap, analogue, direction).

    The length-scale is the median distance from the gap.
    """
    distances = np.linalg.norm(offsets, axis=2)
    length_scale = np.median(distances, axis=1, keepdims=True) + _JITTER
    offsets, distances = offsets / length_scale[..., None], distances / length_scale
    squares = distances[:, :, None] ** 2 + distances[:, None] ** 2 - 2 * offsets @ offsets.transpose(0, 2, 1)
    covariance = matern(np.sqrt(np.maximum(squares, 0))) + _NUGGET * np.eye(offsets.shape[1])
    return np.linalg.solve(covariance, matern(distances)[..., None])[..., 0]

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

# The bins: so many single samples, then each this much wider than the last, out to about the length of a stride.
_SINGLE_BINS = 4
_BIN_GROWTH = 1.6
_SURROUNDINGS_S = 1.0
# The level at a place, which tells the posture, counts this much beside the motion around it.
_LEVEL_WEIGHT = 0.3
# A bin's part in the distance falls by a factor of e over this many seconds, plus this share of the gap's length.
_MEMORY_S = 0.04
_MEMORY_SHARE = 0.65
# The regression favours places within about this many seconds, since a person's activity changes.
_SAME_ACTIVITY_S = 30.0
# It weighs a place by its local energy to this power, so that a few impacts do not decide it.
_ENERGY_POWER = -0.4
# This share of the mean energy is added to every place's, so that a perfect rest does not decide it either.
_LEAST_ENERGY_SHARE = 0.01
# Its ridge, for each squared sample of a gap's length: adjacent places repeat each other, the more so the longer it is.
_RIDGE = 0.2
# The ridge has doubled for a bin that lies this many seconds from the gap.
_RIDGE_DOUBLES_S = 0.1
# Adjacent places say nearly the same, so the regression takes at most this many, and the search this many a second.
_MOST_PLACES = 4096
_PLACES_A_SECOND = 150.0
# With fewer intact places than this, the method gives no answer.
_FEWEST_PLACES = 32
# Long gaps get fewer, so that their fillings hold at most this many values, which is 16 MB.
_MOST_VALUES = 1 << 22
# A place serves as long as no more than this share of it was itself lost.
_MOST_LOST = 0.2
# The analogues of a gap. 300 did no better, at many times the cost.
_ANALOGUES = 64
# The share of an analogue's filling that is its own and no other's, beside a prior variance of one.
_NUGGET = 0.4
# Distances are taken along this many directions, those in which places differ most.
_DIRECTIONS = 32
# They are taken from at most this many places.
_PLACES_FOR_DIRECTIONS = 512
# Each length of gap needs a regression of its own. Beyond this many, lengths are rounded up to powers of this ratio.
_MOST_LENGTHS = 4
_LENGTH_RATIO = 1.3
# From this length in seconds on, each half of a gap also has analogues of its own, which match on its side alone.
_LONG_GAP_S = 0.25
# Those count this much, and for them the far side and the first guess count this little in the distance.
_ONE_SIDED_SHARE = 0.6
_FAR_SIDE_WEIGHT = 0.05
# No axis counts as more than this many times quieter than its sensor, in case the three are not one sensor at all.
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
        """A row for each place of this length: its bins, less the level between its two ends."""
        bins = np.concatenate([self.before[starts], self.after[starts + length]], axis=1)
        level = (self.z[starts - 1] + self.z[starts + length]) / 2
        descriptions = bins.reshape(len(starts), -1)
        descriptions -= np.tile(level, bins.shape[1])
        # The nearest bins on the two sides now mirror each other, which frees one of them for the level itself.
        bins[:, 0] = _LEVEL_WEIGHT * level
        return descriptions

    def lines(self, starts: np.ndarray, length: int) -> np.ndarray:
        """The straight line through each place, with a row for each."""
        progress = np.repeat(np.arange(1, length + 1, dtype=np.float32) / (length + 1), self.z.shape[1])
        first, last = self.z[starts - 1], self.z[starts + length]
        return np.tile(first, length) + np.tile(last - first, length) * progress

    def fillings(self, starts: np.ndarray, length: int) -> np.ndarray:
        """What lies in each place, less its straight line."""
        channels = self.z.shape[1]
        stretches = np.lib.stride_tricks.sliding_window_view(self.z.reshape(-1), length * channels)[::channels]
        return stretches[starts] - self.lines(starts, length)


def analogues(filled: Floats, is_doubtful: np.ndarray, gaps: np.ndarray, rate: float) -> Guess:
    """A guess for the samples in `gaps`, which has each one's first row and the row after its last.

    `filled` is on (time, channel) and has a first guess for all that was lost. Its `is_doubtful` rows teach nothing.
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
    """Each channel's unit: the spread of the three axes that it is one of, so that a quiet axis counts for less."""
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
        """The Gaussian process's correction of the first guess, and the mean square of the analogues' own errors."""
        sides = np.repeat([weight_before, weight_after], len(coefficients) // 2)
        directions = _directions(surroundings, descriptions[thinned], coefficients, sides, length)
        positions, wanted_positions = descriptions @ directions, wanted @ directions
        nearest = np.empty((len(starts), min(_ANALOGUES, len(places))), np.int64)
        # These two terms add up to the squared distance, but for a third that is the same for all places.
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
    """The coefficients from description to filling, for gaps around the row `centre`."""
    fillings = surroundings.fillings(places, length)
    energy = np.einsum("ij,ij->i", fillings, fillings).astype(np.float64) / fillings.shape[1]
    rows_apart = (places[-1] - places[0]) / (len(places) - 1)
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
    """The matrix that maps descriptions to the positions among which the nearest places are sought.

    The distance between positions is that of the surroundings and of the first guesses together. `sides` is the weight
    of the side that each entry of a description lies on.
    """
    memory = _MEMORY_S + _MEMORY_SHARE * length / surroundings.rate
    bin_weights = sides * surroundings.widths * np.exp(-2 * surroundings.seconds / memory) + _JITTER
    first_guess = coefficients.astype(np.float64)
    root = np.linalg.cholesky(np.diag(bin_weights) + sides.min() * first_guess @ first_guess.T)
    # At unit length, so that quiet places have their say in the choice of directions.
    stretched = descriptions[:: len(descriptions) // _PLACES_FOR_DIRECTIONS + 1] @ root
    stretched /= np.linalg.norm(stretched, axis=1, keepdims=True) + _JITTER
    axes = linalg.eigh(stretched.T @ stretched, driver="evd", check_finite=False)[1]
    return (root @ axes[:, -_DIRECTIONS:]).astype(np.float32)


@scalar_kernel
def _select_least(common: np.ndarray, by_gap: np.ndarray, nearest: np.ndarray) -> None:
    """Fill each row of `nearest` with the places where `common` plus that row of `by_gap` is least."""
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

"""A recording checks its own restoration: intact stretches are hidden like its real losses, restored and compared.

For the default restorer the trial also sets the weight of each method and the width of the band. The error and the
coverage that it reports are cross-validated: each half of the hidden gaps is judged under what the other half set.

Each round of the trial works on one page, a stretch of `GAP_PAGE` rows. Gaps are sorted into classes by their length. A
blend has the weights of the methods and the factor on the band, which is the signal's error bar, for one class. A group
is channels that tend to be lost together.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.losses import LossPattern
from rnsgp_pipe.damage.pages import GAP_PAGE, Page
from rnsgp_pipe.damage.runs import run_lengths
from rnsgp_pipe.kernels.blas import one_blas_thread
from rnsgp_pipe.models import Floats, Restorer
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.gaps import blend
from rnsgp_pipe.restoration.gaps.guess import SHORT_GAP, straight_lines
from rnsgp_pipe.restoration.gaps.methods import GOES_ON, LINE, METHODS, Guesses, guesses_for
from rnsgp_pipe.restoration.windows import PageWindow, by_restorer, checked_answer, windows_of

# The largest number of rounds in a trial. Each round works on one page.
MOST_ROUNDS = 12
# A trial ends early once it has hidden this many gaps in every class of length that matters.
_ENOUGH_GAPS = 100
# A long recording gets at least one round per this many pages, up to `MOST_ROUNDS`, to cover its various activities.
_PAGES_A_ROUND = 8
# A trial does not end early before this many rounds.
_FEWEST_ROUNDS = 3
# A class of gap lengths matters if it holds this share of the lost samples.
_MATTERS = 0.1
# The share of a page that a round hides. More would leave the methods less to learn from than they really have.
_HIDDEN_SHARE = 0.08
# No hidden gap is longer than this share of a page.
_LONGEST_SHARE = 0.25
# At least this share of the rows in a long hidden gap must have been measured.
_LEAST_MEASURED = 1 / 3
# Fewer hidden gaps than this give no figure that is worth reporting.
_FEWEST_GAPS = 6
# No figure is reported unless the classes of length that were tried hold this share of the really lost samples.
_LEAST_TRIED = 0.75
# The recording is cut into parts, this many per page, which alternate between the two halves of the cross-validation.
# The parts are fixed in the recording, so overlapping rounds assign a row to the same half.
_PARTS = 8
# Multiples of this, less their whole part, are evenly spread however many are taken.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class ChannelTrial(NamedTuple):
    """One channel's result: its rms error relative to linear interpolation, its 95% band's coverage, and its blends.

    The two figures are NaN if the trial had too little to go by. `blends` is None if it set none, as for a channel
    without gaps or with a restorer of the user's own.
    """

    error: float = np.nan
    coverage: float = np.nan
    blends: Floats | None = None


class _Hidden(NamedTuple):
    """Hidden samples, each with its channel index, its gap's number, its true value and the methods' guesses."""

    channel: np.ndarray
    gap: np.ndarray
    truth: Floats
    guesses: Guesses

    def where(self, chosen: np.ndarray) -> "_Hidden":
        return _Hidden(self.channel[chosen], self.gap[chosen], self.truth[chosen], self.guesses.where(chosen))


def _joined(parts: list[_Hidden]) -> _Hidden:
    """The hidden samples of several rounds, one after another."""
    guess_fields = zip(*(part.guesses for part in parts), strict=True)
    return _Hidden(
        channel=np.concatenate([part.channel for part in parts]),
        gap=np.concatenate([part.gap for part in parts]),
        truth=np.concatenate([part.truth for part in parts]),
        guesses=Guesses(*(np.concatenate(field, axis=-1) for field in guess_fields)),
    )


def trial_starts(rows: int) -> list[int]:
    """Return the first row of each round's page. The first n pages are spread over the recording for any n."""
    shares = (0.5 + _GOLDEN_RATIO * np.arange(MOST_ROUNDS)) % 1
    middles = np.rint(shares * rows)
    return np.clip(middles - GAP_PAGE // 2, 0, max(rows - GAP_PAGE, 0)).astype(np.int64).tolist()


@one_blas_thread()
def hold_out(pages: Iterable[Page], pattern: LossPattern, rows: int) -> list[ChannelTrial]:
    """Run the hold-out trial on a sensor of `rows` rows whose real losses are `pattern`, with a result per channel.

    `pages` must begin at the rows that `trial_starts` gives. Only as many pages are consumed as are needed.
    """
    trials = [ChannelTrial()] * len(pattern.gaps)
    if not pattern.groups:
        return trials
    lengths = np.arange(pattern.gaps.shape[1])
    # On (channel, class of length): the samples that were really lost, and the gaps that are still to be hidden.
    lost_by_class = np.array([np.bincount(blend.class_of(lengths), gaps * lengths) for gaps in pattern.gaps], float)
    matters = lost_by_class > _MATTERS * lost_by_class.sum(axis=1, keepdims=True)
    still_wanted = _ENOUGH_GAPS * matters
    fewest_rounds = max(_FEWEST_ROUNDS, rows // (GAP_PAGE * _PAGES_A_ROUND))
    starts = trial_starts(rows)
    part_rows = max(min(rows, GAP_PAGE) // _PARTS, 1)

    rounds: list[_Hidden] = []
    gaps_so_far = 0
    restorers = []
    for number, page in enumerate(pages):
        restorers = [channel.restore for channel in page.channels]
        for view in windows_of(page):
            for hidden in _round(page, view, pattern, np.random.default_rng(number), starts[number], part_rows):
                rounds.append(hidden._replace(gap=hidden.gap + gaps_so_far))
                # Every gap counts once in each of its channels.
                _, first_samples = np.unique(hidden.gap * len(trials) + hidden.channel, return_index=True)
                classes = blend.class_of(hidden.guesses.gap_length[first_samples])
                np.subtract.at(still_wanted, (hidden.channel[first_samples], classes), 1)
                # Advance the gap numbers by an even amount, since a number's parity is the gap's half of the
                # cross-validation.
                gaps_so_far += int(hidden.gap.max()) // 2 * 2 + 2
        if number + 1 >= fewest_rounds and still_wanted.max() <= 0:
            break
    if not rounds:
        return trials

    everything = _in_units_of_the_lines_error(_joined(rounds))
    for group in pattern.groups:
        # A `restore` of True stands for the default restorer.
        is_default = [restorers[member] is True for member in group]
        for member, trial in zip(group, _judge(everything, group, is_default, lost_by_class), strict=True):
            trials[member] = trial
    return trials


def _round(
    page: Page, view: PageWindow, pattern: LossPattern, rng: np.random.Generator, start: int, part_rows: int
) -> Iterable[_Hidden]:
    """Hide gaps in each group of a window's channels, restore them, and yield the hidden samples for each restorer.

    The page begins at row `start` of the recording, which is cut into parts of `part_rows` rows. A gap's number has the
    parity of the part in which the gap begins, and that parity is its half of the cross-validation.
    """
    window = view.window
    numbers = np.array([page.channels.index(channel) for channel in view.channels])
    page_rows = slice(*np.searchsorted(view.row, [page.first, page.stop]))
    # On (time, channel), the number of the gap that hides a sample, or −1.
    gap_of = np.full(window.y.shape, -1)
    for group in pattern.groups:
        if len(columns := np.flatnonzero(np.isin(numbers, group))):
            is_measured = np.asarray(~np.isnan(window.y[page_rows, columns]).all(axis=1))
            gaps = _place_gaps(is_measured, pattern.gaps[group].sum(axis=0), rng)
            _, first_rows, gap_index = np.unique(gaps, return_index=True, return_inverse=True)
            rows_in_recording = start + view.row[page_rows][first_rows] - page.first
            half = rows_in_recording // part_rows % 2
            # The numbers go on from those of the earlier groups, and their last bit is the half.
            numbered = 2 * (gaps + gap_of.max() // 2 + 1) + half[gap_index]
            gap_of[page_rows, columns] = np.where(gaps < 0, -1, numbered)[:, None]

    is_hidden = gap_of >= 0
    damaged = window._replace(
        y=np.where(is_hidden, np.nan, window.y),
        side=np.where(is_hidden, 0, window.side),
        neighbours=_neighbours_in_real_gaps(window),
    )
    for restore, channels in by_restorer(view.channels):
        is_wanted = is_hidden & np.array([channel in channels for channel in view.channels])
        if is_wanted.any():
            guesses = _guess(restore, damaged._replace(is_wanted=is_wanted), is_wanted)
            _, wanted_columns = np.nonzero(is_wanted)
            hidden = _Hidden(numbers[wanted_columns], gap_of[is_wanted], window.y[is_wanted], guesses)
            is_judged = np.isfinite(hidden.truth) & (window.side[is_wanted] == 0)
            # Keep the samples for which a user's restorer gave NaN, or it would be judged only where it chose to
            # answer.
            methods = [LINE] if isinstance(restore, Restorer) else slice(None)
            is_judged &= np.isfinite(guesses.mean[methods]).all(axis=0)
            if is_judged.any():
                yield hidden.where(is_judged)


def _neighbours_in_real_gaps(window: Window) -> Floats | None:
    """Return the columns of `window.neighbours` that kept measuring during the window's real long gaps.

    A sensor that drops out together with this one cannot help in real gaps, so it must not help in the trial.
    """
    in_long_gap = run_lengths(np.asarray(np.isnan(window.y).all(axis=1))) > SHORT_GAP
    if window.neighbours is None or not in_long_gap.any():
        return window.neighbours
    measured_share = np.mean(~np.isnan(window.neighbours[in_long_gap]), axis=0)
    return window.neighbours[:, measured_share >= GOES_ON]


def _guess(restore: bool | Restorer, window: Window, is_wanted: np.ndarray) -> Guesses:
    """Return the default methods' guesses. For a user's restorer, its answer replaces every method but the line."""
    if not isinstance(restore, Restorer):
        return guesses_for(window, is_wanted)
    signal, signal_std = checked_answer(restore, window)
    mean = np.tile(signal[is_wanted], (len(METHODS), 1))
    mean[LINE] = straight_lines(window.y)[is_wanted]
    gap_length = np.column_stack([run_lengths(lost) for lost in np.isnan(window.y).T])[is_wanted]
    variance = np.tile(signal_std[is_wanted] ** 2, (len(METHODS), 1))
    return Guesses(mean, variance, gap_length, np.zeros(len(gap_length), bool))


def _place_gaps(is_measured: np.ndarray, real_gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose gaps to hide, and return for each row the number of the gap that hides it, or −1.

    `real_gaps[k]` is the number of real gaps of length k, which the hidden gaps imitate.
    """
    rows = len(is_measured)
    gap_of = np.full(rows, -1)
    lengths = _draw_lengths(real_gaps[: int(_LONGEST_SHARE * rows) + 1], _HIDDEN_SHARE * rows, rng)
    if not len(lengths):
        return gap_of
    # Each gap has a slot of its own, so that they lie apart. It has room for a row on either side.
    slots = lengths + 2
    edges = np.rint(np.concatenate([[0], np.cumsum(slots)]) * (rows - 1) / np.sum(slots)).astype(np.int64)
    measured_so_far = np.concatenate([[0], np.cumsum(is_measured)])
    chance = rng.random(rows)
    for number, length in enumerate(lengths.tolist()):
        starts = np.arange(edges[number] + 1, edges[number + 1] - length)
        measured_share = (measured_so_far[starts + length] - measured_so_far[starts]) / length
        is_possible = measured_share >= (1 if length <= SHORT_GAP else _LEAST_MEASURED)
        # Choose at random among the possible starts, but prefer those with a measured sample at both ends, where the
        # hidden gap does not merge with a real one.
        merit = is_possible * (1 + chance[starts] + is_measured[starts - 1] + is_measured[starts + length])
        if merit.any():
            start = starts[np.argmax(merit)]
            gap_of[start : start + length] = number
    return gap_of


def _draw_lengths(real_gaps: np.ndarray, hidden_rows: float, rng: np.random.Generator) -> np.ndarray:
    """Draw lengths from the histogram `real_gaps`: about `hidden_rows` rows in all, and at least one per class."""
    lengths = np.flatnonzero(real_gaps)
    lost_rows = real_gaps[lengths] @ lengths
    drawn = [np.empty(0, np.int64)]
    for length_class in np.unique(blend.class_of(lengths)):
        class_lengths = lengths[blend.class_of(lengths) == length_class]
        class_gaps = real_gaps[class_lengths]
        count = max(round(hidden_rows * class_gaps.sum() / lost_rows), 1)
        drawn.append(rng.choice(class_lengths, count, p=class_gaps / class_gaps.sum()))
    return rng.permutation(np.concatenate(drawn))


def _in_units_of_the_lines_error(hidden: _Hidden) -> _Hidden:
    """Turn the guesses into errors, in units of each channel's rms straight-line error, so channels can be pooled."""
    guesses = hidden.guesses
    squares = np.bincount(hidden.channel, (guesses.mean[LINE] - hidden.truth) ** 2)
    unit = np.sqrt(squares / np.maximum(np.bincount(hidden.channel), 1))[hidden.channel]
    unit[unit == 0] = 1.0
    guesses = guesses._replace(mean=(guesses.mean - hidden.truth) / unit, variance=guesses.variance / unit**2)
    return hidden._replace(truth=np.zeros(len(unit)), guesses=guesses)


def _judge(everything: _Hidden, group: list[int], is_default: list[bool], lost_by_class: Floats) -> list[ChannelTrial]:
    """Fit the blends that a `group` of channels shares, and return each channel's cross-validated result.

    `is_default` says for each channel of the `group` whether it uses the default restorer. `lost_by_class` has the
    samples that were really lost, on (channel, class of length).
    """
    pooled = everything.where(np.isin(everything.channel, np.compress(is_default, group)))
    blends = blend.fit_blends(pooled.guesses, pooled.truth, pooled.gap)
    # The reported figures are honest only if each half is judged under the blends of the other.
    other_halves = [pooled.where(pooled.gap % 2 != half) for half in (0, 1)]
    by_half = np.array([blend.fit_blends(other.guesses, other.truth, other.gap) for other in other_halves])
    trials = []
    for channel, uses_blends in zip(group, is_default, strict=True):
        hidden = everything.where(everything.channel == channel)
        if uses_blends:
            # `by_half` has a set of blends for each half, so the half takes the place of the channel.
            sample_blends = blend.blends_for(hidden.guesses, hidden.gap % 2, by_half)
            mean, std = blend.blended(hidden.guesses, sample_blends)
        else:
            # Another restorer's answer stands in the place of every method but the line.
            mean = hidden.guesses.mean[-1]
            std = np.sqrt(hidden.guesses.variance[-1])
        error, coverage = _score(hidden, mean, std, lost_by_class[channel])
        trials.append(ChannelTrial(error, coverage, blends if uses_blends else None))
    return trials


def _score(hidden: _Hidden, mean: Floats, std: Floats, lost_by_class: Floats) -> tuple[float, float]:
    """Return the rms error relative to a straight line's, and the coverage, weighting classes as in the real losses.

    Both are NaN if the hidden gaps are too few, or too unlike the real ones, or if an answer is missing.
    """
    classes = blend.class_of(hidden.guesses.gap_length)
    weights = lost_by_class[classes] / np.bincount(classes, minlength=blend.CLASSES)[classes]
    line_error = weights @ (hidden.guesses.mean[LINE] - hidden.truth) ** 2
    is_representative = lost_by_class[np.unique(classes)].sum() >= _LEAST_TRIED * lost_by_class.sum()
    has_enough_gaps = len(np.unique(hidden.gap[weights > 0])) >= _FEWEST_GAPS
    if not (is_representative and has_enough_gaps and line_error > 0 and np.isfinite(mean + std).all()):
        return np.nan, np.nan
    errors = mean - hidden.truth
    error_ratio = np.sqrt(weights @ errors**2 / line_error)
    is_covered = np.abs(errors) <= blend.HALF_WIDTH * std
    return float(error_ratio), float(weights @ is_covered / weights.sum())

"""The record of what was repaired, and of what the user should know."""

from collections import Counter

from rnsgp_pipe.readers.options import spell

# A message lists at most this many names, and quotes at most this many characters of a user's text.
MOST_LISTED = 24
_LONGEST_EXCERPT = 60

# What each count means. A sentence that says `{n}` is also given as a warning.
REPAIRS = {
    "text_lines_skipped": "lines among or below the data that hold no sample were skipped: {n}",
    "empty_rows_skipped": "rows of empty cells were skipped, and take no time: {n}",
    "empty_rows_kept": "rows of empty cells were read as missing samples",
    "misfit_rows_dropped": "rows whose numbers do not fit the table's columns were dropped, and leave gaps: {n}",
    "short_rows_padded": "rows with too few cells were filled up with missing values: {n}",
    "cut_last_line_dropped": "the last line is cut short and was dropped: {n}",
    "unreadable_cells": "cells that are not numbers were read as missing: {n}",
    "infinite_values": "infinite values were read as missing: {n}",
    "missing_codes": "values that the option `missing` names were read as missing",
    "rows_without_time_dropped": "rows with no readable time stamp were dropped: {n}",
    "rows_without_values_dropped": "rows with a time and no values, which held no lost sample's place, were dropped",
    "rows_without_subject_dropped": "rows that name no subject were dropped: {n}",
    "subjects_filled_down": "rows that name no subject were given that of the row above: {n}",
    "damaged_blocks_dropped": "damaged blocks of the file were dropped, and leave gaps: {n}",
    "counter_wraps": "the time counter returned to zero and was unwrapped",
    "repeated_rows_dropped": "rows that repeat another, stamp and values, were dropped",
    "shared_stamps_averaged": "rows were averaged with a different row on the same stamp: {n}",
    "partial_rows_joined": "rows that fill different channels on one stamp were joined",
    "shared_stamps_dropped": "rows after the first on their stamp were dropped",
    "shared_stamps_spread": "rows that share late or coarse stamps were spaced evenly: {n}",
    "bursts_spread": "samples that were stamped on arrival were spaced evenly: {n}",
    "backward_steps_sorted": "time steps back, and the rows were sorted: {n}",
    "stray_stamps_dropped": "lone rows stamped zero, or far outside the recording, were dropped: {n}",
    "summer_time_changes": "the clock went back for the end of summer time, and that was undone: {n}",
    "clock_resets": "the clock was set back, and later rows were moved to follow on; "
    "how long the break really was is unknown: {n}",
    "lost_as_zeros": "rows of zeros stand for lost samples, and smoothing bridges them: {n}",
    "lost_as_repeats": "rows that repeat the last amid motion stand for lost samples, and smoothing bridges them: {n}",
    "lost_as_lines": "rows on a straight line amid motion stand for lost samples, and smoothing bridges them: {n}",
    "lost_as_sentinels": "rows with a sentinel such as -32768 stand for lost samples, and smoothing bridges them: {n}",
    "idle_zero_rows": "rows in long runs of zeros were read as missing: {n}",
    "idle_held_rows": "rows in long runs of held values were read as missing: {n}",
}

# For the repairs that an option governs: what their count is of, and how to choose otherwise.
_SHARED_STAMPS_CHOICE = f"{spell('shared_stamps')} chooses among spread, mean, first and refuse"
_IDLE_CHOICE = f"if they are true readings, give {spell('idle', 'keep')}"
_CHOICES = {
    "empty_rows_skipped": ("row", f"if they stand for lost samples, give {spell('empty_rows', 'missing')}"),
    "shared_stamps_averaged": ("row", _SHARED_STAMPS_CHOICE),
    "shared_stamps_spread": ("row", _SHARED_STAMPS_CHOICE),
    "bursts_spread": ("sample", f"to leave the stamps as they are, give {spell('bursts', 'keep')}"),
    "backward_steps_sorted": ("time", f"if the clock was reset, give {spell('backward_time', 'continue')}"),
    "summer_time_changes": ("time", f"{spell('time_zone')} states the clock's zone"),
    "clock_resets": ("time", f"if the rows are only out of order, give {spell('backward_time', 'sort')}"),
    "idle_zero_rows": ("row", _IDLE_CHOICE),
    "idle_held_rows": ("row", _IDLE_CHOICE),
}


class ReadWarning(UserWarning):
    """A recording was read, but with a repair or a guess that its owner should know of.

    Examples
    --------
    >>> import warnings
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", rp.ReadWarning)  # accept only files that need no judgement
    ...     recording = rp.read(rp.simulate(duration=2))
    """


class Notes:
    """Counts of repairs, and sentences for the user."""

    def __init__(self) -> None:
        self.repairs: Counter[str] = Counter()
        self._first_places: dict[str, str] = {}
        self._warnings: list[str] = []
        self._unsaid: set[str] = set()

    def count(self, repair: str, n: int = 1, place: str = "") -> None:
        """Add `n` to the count of a repair in `REPAIRS`. The first `place` that is given goes into its warning."""
        if n:
            self.repairs[repair] += int(n)
            if place:
                self._first_places.setdefault(repair, place)

    def keep_quiet(self, repair: str) -> None:
        """Leave a repair in the counts, but give no warning of it."""
        self._unsaid.add(repair)

    def warn(self, sentence: str) -> None:
        """Add a warning, unless it has been given already."""
        if sentence not in self._warnings:
            self._warnings.append(sentence)

    @property
    def warnings(self) -> list[str]:
        """The sentences given to `warn`, and then one for every repair that the user should know of."""
        sentences = list(self._warnings)
        for repair, n in self.repairs.items():
            if "{n}" in REPAIRS[repair] and repair not in self._unsaid:
                sentences.append(self._sentence(repair, n))
        return sentences

    def _sentence(self, repair: str, n: int) -> str:
        """The warning of a repair, with its count, its first place and the option that governs it."""
        place = f" (first: {self._first_places[repair]})" if repair in self._first_places else ""
        if repair not in _CHOICES:
            return REPAIRS[repair].format(n=n) + place
        counted, choice = _CHOICES[repair]
        count = f"{n} {counted}" if n == 1 else f"{n} {counted}s"
        return f"{REPAIRS[repair].format(n=count)}{place}; {choice}"


def excerpt(text: object) -> str:
    """A user's text, short and quoted, for a message."""
    text = str(text)
    if len(text) > _LONGEST_EXCERPT:
        text = text[: _LONGEST_EXCERPT - len("...")] + "..."
    return repr(text)

"""Put back the rows that a file lacks, as rows of NaN at each sensor's own sample times. Times are nanoseconds.

The stages then bridge them like any missing sample, and the measured rows stay exactly as they are.

A page is a fixed number of consecutive rows that are judged together. A step is the time from one sample to the next.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.inputs import CHANNEL, times_of
from rnsgp_pipe.pipeline.stages.memory import ArrayTimes
from rnsgp_pipe.pipeline.stages.recording import channels_by_sensor
from rnsgp_pipe.readers.repair.histogram import Spacing, StepHistogram
from rnsgp_pipe.readers.table import SECOND, Floats, Ints, SampleBlock

# Rows are judged in pages of this many, counted from the first, so that it does not matter how the blocks came in.
# A page is long enough to show a sensor's step to a small part of a sample in the longest gap.
_PAGE_ROWS = 2**16
# A row that is already there serves for a lost sample that is within a millisecond of it, to which stamps are often
# rounded, and within this share of a step. Synchronised sensors so keep one row for each instant.
_SAME_ROW_NANOSECONDS = 10**6
_SAME_ROW_STEPS = 0.25
# A misread clock must not fill the memory: a page may gain this many rows at most.
_MOST_NEW_ROWS = 100 * _PAGE_ROWS


def absent_times(time: Ints, spacing: Spacing, max_gap: float) -> Ints:
    """The times of the samples that are missing between `time`, spread evenly over each gap of up to `max_gap` s."""
    steps = np.diff(time)
    gaps = np.flatnonzero((steps > spacing.longest_regular) & (steps <= max_gap * SECOND))
    counts = _lost_in(gaps, steps[gaps] / spacing.step - 1)
    if counts.sum() > _MOST_NEW_ROWS:
        raise InputError(
            f"filling the gaps would add {counts.sum():.3g} rows to {len(time)} samples; "
            "lower max_gap (--max-gap), or check the time stamps with `rnsgp inspect`"
        )
    gap_of_row = np.repeat(gaps, counts)
    place_in_gap = np.arange(len(gap_of_row)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    share_of_gap = place_in_gap / np.repeat(counts + 1, counts)
    return time[gap_of_row] + np.rint(share_of_gap * steps[gap_of_row]).astype(np.int64)


def _lost_in(gaps: Ints, room: Floats) -> Ints:
    """How many samples each gap lost.

    `gaps` has each gap's place among the steps, and `room` how many samples would fit into it, before rounding. Gaps
    that follow one another are rounded together, since a late stamp between two gaps adds to one what it takes from the
    other.
    """
    # The first gap begins a run, also at step 0.
    begins_run = np.diff(gaps, prepend=-2) > 1
    room_before = np.cumsum(room) - room
    before_in_run = room_before - np.maximum.accumulate(np.where(begins_run, room_before, 0.0))
    return (np.rint(before_in_run + room) - np.rint(before_in_run)).astype(np.int64)


class _Filler:
    """Takes a recording's rows in time order, and gives them back later with the absent ones among them.

    `sensors` has the channels of each joined sensor, whose own rows are those with a value. It is empty for one sensor.
    """

    def __init__(self, sensors: Sequence[Sequence[int]], max_gap: float) -> None:
        self._sensors = sensors
        self._max_gap = max_gap
        self._histograms = [StepHistogram() for _ in range(max(1, len(sensors)))]
        self._unread: list[tuple[Ints, Floats]] = []
        self._unread_rows = 0
        # Rows that a gap in one sensor may yet put new ones between.
        self._held_back: list[tuple[Ints, Floats]] = []

    def push(self, time: Ints, values: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Take further rows, and yield filled ones whenever a page is complete."""
        while len(time):
            room = _PAGE_ROWS - self._unread_rows
            self._unread.append((time[:room], values[:room]))
            self._unread_rows += min(room, len(time))
            time = time[room:]
            values = values[room:]
            if self._unread_rows == _PAGE_ROWS:
                yield self._fill_page()

    def finish(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield the rows that remain once the recording has ended."""
        if self._unread:
            yield self._fill_page()
        yield from self._held_back

    def _fill_page(self) -> tuple[Ints, Floats]:
        """Put the absent rows among the unread ones, and return all that no later page can add a row to."""
        time, values = _concatenated(self._held_back + self._unread)
        page = slice(len(time) - self._unread_rows, None)
        self._unread = []
        self._unread_rows = 0

        all_times = time
        for number, histogram in enumerate(self._histograms):
            own_time = time[page]
            if self._sensors:
                own_time = own_time[~np.isnan(values[page, self._sensors[number]]).all(axis=1)]
            all_times = self._with_absent(all_times, own_time, histogram)
        if len(all_times) > len(time):
            padded = np.full((len(all_times), values.shape[1]), np.nan)
            padded[np.searchsorted(all_times, time)] = values
            values = padded

        # A sensor that has fallen silent may come back within `max_gap`, so rows after its last sample must wait.
        last_seen = [histogram.last for histogram in self._histograms if histogram.last is not None]
        open_gaps = [start for start in last_seen if int(time[-1]) - start <= self._max_gap * SECOND]
        settled = np.searchsorted(all_times, min(open_gaps, default=time[-1]))
        self._held_back = [(all_times[settled:], values[settled:])]
        return all_times[:settled], values[:settled]

    def _with_absent(self, all_times: Ints, own_time: Ints, histogram: StepHistogram) -> Ints:
        """`all_times` with the times added at which one sensor lost a sample.

        `own_time` has the times of that sensor's samples in this page. They are added to its `histogram` of steps,
        which also remembers its last sample of the pages before.
        """
        previous = histogram.last
        histogram.add(own_time)
        spacing = histogram.spacing()
        if spacing is None or not spacing.gaps:
            return all_times
        if previous is not None:
            own_time = np.append(previous, own_time)
        absent = absent_times(own_time, spacing, self._max_gap)
        following = np.searchsorted(all_times, absent)
        distance = np.minimum(absent - all_times[following - 1], all_times[following] - absent)
        is_new = distance > min(_SAME_ROW_NANOSECONDS, _SAME_ROW_STEPS * spacing.step)
        return np.insert(all_times, following[is_new], absent[is_new])


def _concatenated(pieces: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    return np.concatenate([time for time, _ in pieces]), np.concatenate([values for _, values in pieces])


def filled_blocks(
    blocks: Iterable[SampleBlock], sensors: Sequence[Sequence[int]], max_gap: float
) -> Iterator[SampleBlock]:
    """One subject's blocks, with the absent rows put back. `sensors` is as `channels_by_sensor` gives it."""
    filler = _Filler(sensors, max_gap)
    must_restart = False

    def blocks_of(pieces: Iterable[tuple[Ints, Floats]]) -> Iterator[SampleBlock]:
        nonlocal must_restart
        for time, values in pieces:
            if len(time):
                yield SampleBlock(time, values, restart=must_restart)
                must_restart = False

    for block in blocks:
        # The reader begins again from the first row, and the next block that is yielded must say so too.
        if block.restart:
            filler = _Filler(sensors, max_gap)
            must_restart = True
        yield from blocks_of(filler.push(block.time, block.values))
    yield from blocks_of(filler.finish())


def filled_array(array: xr.DataArray, dim: Hashable, max_gap: float) -> xr.DataArray:
    """A labelled recording with its absent rows put back. One that Dask backs stays lazy."""
    stamps = ArrayTimes(times_of(array, dim))
    presence = _presence(array, dim)
    sensors = channels_by_sensor(range(presence.shape[1]))
    blocks = filled_blocks([SampleBlock(stamps.nanoseconds, presence)], sensors, max_gap)
    all_times = np.concatenate([block.time for block in blocks])
    absent = np.setdiff1d(all_times, stamps.nanoseconds)
    if not len(absent):
        return array

    # The measured times are taken as they were given, since nanoseconds would round a float's last digits.
    index = pd.Index(np.sort(np.concatenate([stamps.time, stamps.like(absent)])))
    if zone := getattr(array.indexes.get(dim), "tz", None):
        index = pd.DatetimeIndex(index, tz="UTC").tz_convert(zone)
    filled = array.reindex({dim: index})
    filled[dim].attrs = dict(array[dim].attrs)
    return filled


def _presence(array: xr.DataArray, dim: Hashable) -> Floats:
    """A column for each sensor with time stamps of its own, which is NaN in the rows that are not its own.

    The recordings along any further dimension, such as a long table's subjects, may each have their own stamps too.
    """
    is_joined = "sensor" in array.coords and array["sensor"].dims == (CHANNEL,)
    sensors = channels_by_sensor(array["sensor"].values) if is_joined else []
    are_several = bool(set(array.dims) - {dim, CHANNEL}) and array.chunks is None
    if not sensors and not are_several:
        return np.zeros((array.sizes[dim], 1))
    columns = []
    for sensor in [array.isel({CHANNEL: channels}) for channels in sensors] or [array]:
        has_value = sensor.notnull()
        if CHANNEL in has_value.dims:
            has_value = has_value.any(CHANNEL)
        columns.append(has_value.transpose(dim, ...).values.reshape(array.sizes[dim], -1))
    return np.where(np.hstack(columns), 0.0, np.nan)

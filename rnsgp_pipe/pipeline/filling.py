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

# The rows in a page. Pages are counted from the first row, so the result does not depend on the reader's block sizes. A
# page is long enough to estimate the sampling step so well that the error across the longest gap is a small fraction of
# a sample.
_PAGE_ROWS = 2**16
# A lost sample gets no new row if an existing row is within both of the next two tolerances, so that synchronised
# sensors keep one row for each instant. The first is a millisecond, to which time stamps are often rounded.
_SAME_ROW_NANOSECONDS = 10**6
# The second tolerance, as a fraction of the sampling step.
_SAME_ROW_STEPS = 0.25
# A misread clock must not fill the memory: a page may gain this many rows at most.
_MOST_NEW_ROWS = 100 * _PAGE_ROWS


def absent_times(time: Ints, spacing: Spacing, max_gap: float) -> Ints:
    """Return the times of the samples missing from `time`, spread evenly over each gap of up to `max_gap` seconds.

    `spacing.step` is the usual step, and any step longer than `spacing.longest_regular` is a gap.
    """
    steps = np.diff(time)
    gaps = np.flatnonzero((steps > spacing.longest_regular) & (steps <= max_gap * SECOND))
    # A gap that is n steps long has lost n - 1 samples.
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
    """Return the whole number of samples lost in each gap.

    `gaps` has each gap's index among the steps, and `room` the unrounded number of samples that would fit into the gap.
    Consecutive gaps are rounded cumulatively, since a late time stamp between two gaps lengthens the first by as much
    as it shortens the second.
    """
    # Prepending -2 makes the first difference exceed 1 even for a gap at index 0, so the first gap always begins a run.
    begins_run = np.diff(gaps, prepend=-2) > 1
    room_before = np.cumsum(room) - room
    before_in_run = room_before - np.maximum.accumulate(np.where(begins_run, room_before, 0.0))
    return (np.rint(before_in_run + room) - np.rint(before_in_run)).astype(np.int64)


class _Filler:
    """Takes a recording's rows in time order, and yields them page by page with the absent rows inserted.

    `sensors` lists the channel indices of each joined sensor, and is empty if there is only one sensor. A row belongs
    to a sensor if any of that sensor's channels has a value in the row.
    """

    def __init__(self, sensors: Sequence[Sequence[int]], max_gap: float) -> None:
        self._sensors = sensors
        self._max_gap = max_gap
        self._histograms = [StepHistogram() for _ in range(max(1, len(sensors)))]
        # The rows of the page that is being collected, as (time, values) pieces.
        self._unread: list[tuple[Ints, Floats]] = []
        self._unread_rows = 0
        # Processed rows that cannot be yielded yet, since a sensor's gap may still insert new rows among them.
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
        """Insert the absent rows into the collected page, and return the rows that no later page can affect."""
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
        """Return `all_times` with the times of one sensor's lost samples inserted.

        `own_time` has the times of the sensor's samples in this page. They are added to `histogram`, which counts the
        sensor's steps and remembers the time of its last sample in earlier pages.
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
    """Yield one subject's blocks with the absent rows inserted.

    `sensors` lists the channel indices of each joined sensor, and is empty if there is only one sensor.
    """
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
    """Return a labelled recording with its absent rows inserted as NaN. A Dask-backed recording stays lazy."""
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
    """Return an array on (row, sensor) that is 0 where a sensor has a sample, and NaN where it has none.

    If the array is in memory and holds several recordings, such as a long table's subjects, each recording gets its own
    columns, since its time stamps may differ too. A single sensor gets one column of zeros.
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

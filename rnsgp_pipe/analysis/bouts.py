"""The stretches of walking, running or other rhythm, and their cadence."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.activity.counted import Ints, longest_bridge
from rnsgp_pipe.activity.rhythm_runs import NOT_RHYTHMIC, PLACES, RhythmRuns, rhythm_runs
from rnsgp_pipe.analysis.needs import not_stored, require_stored
from rnsgp_pipe.analysis.selection import Names, Results, select, texts
from rnsgp_pipe.analysis.steps_or_strides import Cycle, cycle_counted
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, nanoseconds, stamps, step_in_nanoseconds
from rnsgp_pipe.calibration.gravity import accelerometers
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import sums_of

_NO_RHYTHM = (
    "it has no `rhythmic`, so it comes from an earlier release or from a model with restore=False; smooth it again "
    "with the default model (`rnsgp run --overwrite` for a store)"
)
# Telling steps from strides reads the signal, so only this many of a recording's longest bouts are examined.
_MOST_EXAMINED = 60
# The usual step, which says how long a gap ends a bout, is judged from this many first rows.
_FIRST_ROWS = 4096


def bouts(
    result: Results,
    *,
    subjects: Names = None,
    recordings: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Find each stretch of walking, running or other rhythm.

    A bout lasts while any channel is `rhythmic`, and ends at a gap of over a second. Its frequency is that of one
    sensor, an accelerometer if one takes part. For the bouts of one of several sensors, select its channels first.
    Results are read a block at a time.

    Parameters
    ----------
    result : str, path, xarray.Dataset or xarray.DataTree
        What `smooth` or `open_results` returned, or the path or URL of a store.
    subjects, recordings : str or list of str, optional
        Only these.
    dim : str, optional
        The time dimension, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.

    Returns
    -------
    pandas.DataFrame
        A row for each bout: `start` and `end` (the stamps of its first and last sample), `frequency` (the median over
        its rhythmic samples, in Hz) and `duration` (seconds). Unless `result` is one recording, `subject` and
        `recording` come first.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(seed=1, duration=30, activity=0.5))
    >>> list(rp.bouts(result))
    ['start', 'end', 'frequency', 'duration']
    """
    selection = select(result, subjects, recordings, storage_options, dim)

    def table_of(recording: xr.Dataset, label: str) -> pd.DataFrame:
        if not has_rhythm(recording):
            raise InputError(f"{label} has no bouts to give: {why_no_rhythm(recording)}")
        require_stored(recording, ["signal"], "a table of bouts")
        return bouts_of(recording, selection.given_time)

    return selection.stacked(table_of)


def why_no_rhythm(result: xr.Dataset) -> str:
    """Why a result lacks the variables that bouts are found from, and the remedy."""
    return not_stored(result, ["rhythmic", "frequency"]) or _NO_RHYTHM


def has_rhythm(result: xr.Dataset) -> bool:
    return "rhythmic" in result and "frequency" in result


def bouts_of(result: xr.Dataset, given_time: xr.Variable | None = None) -> pd.DataFrame:
    """The bouts of one opened recording, with stamps of the kind of `given_time`, if there is one."""
    return _table(result, list(_bouts(result)), given_time)


def bouts_with_counts(result: xr.Dataset) -> pd.DataFrame:
    """The bouts of one opened recording, and in the column `counts` the `Cycle` that each one's frequency counts."""
    stretches = list(_bouts(result))
    table = _table(result, stretches, None)
    counts = np.full(len(table), Cycle.UNKNOWN.value)
    # Slicing takes time for every variable, and an index would load the whole bout's stamps.
    motion = result[[name for name in ("signal", "frequency") if name in result]].reset_coords(drop=True)
    motion = motion.drop_indexes(list(motion.xindexes))
    longest_first = np.argsort(-table["duration"].to_numpy(), kind="stable")
    for number in longest_first[:_MOST_EXAMINED]:
        bout = stretches[number]
        during_bout = motion.isel(time=slice(bout.first_row, bout.last_row + 1), channel=bout.axes)
        counts[number] = cycle_counted(during_bout, table["duration"].iloc[number], bout.frequency)
    return table.assign(counts=counts)


def usual_cadence(seconds: Floats, frequency: Floats) -> float:
    """The median frequency of some bouts, weighted by their length. It is 0 without bouts."""
    known = np.isfinite(frequency) & (seconds > 0)
    if not known.any():
        return 0.0
    return float(np.quantile(frequency[known], 0.5, weights=seconds[known], method="inverted_cdf"))


class _Bout(NamedTuple):
    """`start` and `end` are stamps in nanoseconds. `axes` are the channels of the sensor that gave the frequency."""

    first_row: int
    last_row: int
    start: int
    end: int
    frequency: float
    axes: list[int]


def _table(result: xr.Dataset, stretches: list[_Bout], given_time: xr.Variable | None) -> pd.DataFrame:
    """The bouts as the user gets them. Their stamps are taken from `given_time` if that is of another kind."""
    places = [(bout.first_row, bout.last_row, bout.start, bout.end) for bout in stretches]
    first_rows, last_rows, start_ns, end_ns = np.array(places, np.int64).reshape(-1, 4).T
    frequency = np.array([bout.frequency for bout in stretches], float)
    dtype = result.variables["time"].dtype
    if given_time is None or given_time.dtype == dtype:
        edges = {"start": start_ns.copy().view(dtype), "end": end_ns.copy().view(dtype)}
    else:
        edges = {"start": given_time[first_rows].to_index(), "end": given_time[last_rows].to_index()}
    return pd.DataFrame({**edges, "frequency": frequency, "duration": (end_ns - start_ns) / 1e9})


def _accelerometers_first(result: xr.Dataset) -> list[list[int]]:
    """The channel numbers of each sensor, in the order in which sensors are preferred for a bout's frequency.

    An accelerometer shows each step, where a gyroscope beside it often shows the stride.
    """
    names, units = texts(result["channel"]), texts(result["units"])
    ranks = {sensor.axes[0]: rank for rank, sensor in enumerate(accelerometers(names, units))}
    return sorted(sensors_of(names, units), key=lambda axes: min(ranks.get(axis, len(ranks)) for axis in axes))


def _bouts(result: xr.Dataset) -> Iterator[_Bout]:
    """Join the runs of rhythmic samples into bouts. A bout ends at a row without rhythm, or at a long gap."""
    first_stamps = nanoseconds(stamps(result, "time", slice(0, _FIRST_ROWS)))
    longest_gap = longest_bridge(step_in_nanoseconds(first_stamps))
    sensors = _accelerometers_first(result)
    # The last bout of a batch of runs may go on in the next, and so waits for it.
    waiting = RhythmRuns(np.empty((0, len(PLACES)), np.int64), np.empty((0, result.sizes["channel"])))
    for batch in _runs(result):
        runs = RhythmRuns(np.vstack([waiting.places, batch.places]), np.vstack([waiting.frequency, batch.frequency]))
        first_rows, last_rows, starts, ends = runs.places.T
        is_break = (first_rows[1:] > last_rows[:-1] + 1) | (starts[1:] - ends[:-1] > longest_gap)
        edges = np.r_[0, np.flatnonzero(is_break) + 1]
        yield from _bouts_between(runs, edges, sensors)
        waiting = RhythmRuns(runs.places[edges[-1] :], runs.frequency[edges[-1] :])
    if len(waiting.places):
        yield from _bouts_between(waiting, np.array([0, len(waiting.places)]), sensors)


def _bouts_between(runs: RhythmRuns, edges: Ints, sensors: list[list[int]]) -> Iterator[_Bout]:
    """The bouts that consist of the runs between each two `edges`.

    A bout's frequency is that of the first sensor that is rhythmic at least half as long as any other.
    """
    count = len(edges) - 1
    first_rows, last_rows, starts, ends = runs.places[: edges[-1]].T
    lengths = last_rows - first_rows + 1
    bout_of_run = np.repeat(np.arange(count), np.diff(edges))
    rhythmic_rows, medians = np.zeros((2, len(sensors), count))
    for number, axes in enumerate(sensors):
        frequency = runs.frequency[: edges[-1], axes]
        is_rhythmic = frequency != NOT_RHYTHMIC
        rhythmic_rows[number] = np.bincount(bout_of_run, lengths * is_rhythmic.any(axis=1), count)
        run, axis = np.nonzero(is_rhythmic & np.isfinite(frequency))
        medians[number] = _medians(bout_of_run[run], frequency[run, axis], lengths[run], count)
    leading = np.argmax(2 * rhythmic_rows >= rhythmic_rows.max(axis=0), axis=0)

    first_run = edges[:-1]
    last_run = edges[1:] - 1
    cadence = medians[leading, np.arange(count)]
    columns = first_rows[first_run], last_rows[last_run], starts[first_run], ends[last_run], cadence
    leading_axes = (sensors[number] for number in leading)
    return map(_Bout, *(column.tolist() for column in columns), leading_axes)


def _runs(result: xr.Dataset) -> Iterator[RhythmRuns]:
    """The runs that the store has kept, or else those in each block of samples."""
    if (sums := sums_of(result)) is not None:
        yield from map(RhythmRuns, sums.batches(SumsName.RUNS), sums.batches(SumsName.RUN_FREQUENCY))
        return
    for number, (time, block) in enumerate(blocks(result[["rhythmic", "frequency"]], "time", BLOCK_SAMPLES)):
        yield rhythm_runs(nanoseconds(time), block["rhythmic"].T, block["frequency"].T, number * BLOCK_SAMPLES)


def _medians(groups: Ints, values: Floats, repeats: Ints, count: int) -> Floats:
    """The median in each of `count` groups, where each value occurs so many times. NaN for a group without any."""
    # NumPy sorts short integers by radix, so these two sorts take a fraction of the time of `lexsort`.
    by_value = np.argsort(values)
    order = by_value[np.argsort(groups[by_value].astype(np.min_scalar_type(count)), kind="stable")]
    # Imagine the sorted values written out with their repeats. Each group's median is the mean of its two middles.
    written_so_far = np.cumsum(repeats[order])
    sizes = np.bincount(groups, repeats, count).astype(np.int64)
    group_starts = np.cumsum(sizes) - sizes
    has_values = sizes > 0
    middles = (group_starts + np.array([(sizes - 1) // 2, sizes // 2]))[:, has_values]
    medians = np.full(count, np.nan)
    medians[has_values] = values[order][np.searchsorted(written_so_far, middles, "right")].mean(axis=0)
    return medians

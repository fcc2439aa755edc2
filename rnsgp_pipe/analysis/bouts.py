"""The stretches of walking, running or other rhythm, for the sensor as a whole."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.selection import Names, Results, select
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, longest_bridge, nanoseconds, stamps, step_in_nanoseconds
from rnsgp_pipe.errors import InputError

NO_RHYTHM = (
    "it has no `rhythmic`, so it comes from an earlier release or from a model with restore=False; smooth it again "
    "with the default model (`rnsgp run --overwrite` for a store)"
)


def bouts(
    result: Results,
    *,
    subjects: Names = None,
    recordings: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Find each stretch of walking, running or other rhythm.

    A bout lasts while any channel is `rhythmic`, and ends at a gap of over a second. Results are read a block at a
    time. For one of several sensors, select its channels first.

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

    def table_of(one: xr.Dataset, label: str) -> pd.DataFrame:
        if not has_rhythm(one):
            raise InputError(f"{label} has no bouts to give: {NO_RHYTHM}")
        return bouts_of(one, selection.given_time)

    return selection.stacked(table_of)


def has_rhythm(result: xr.Dataset) -> bool:
    return "rhythmic" in result and "frequency" in result


def bouts_of(result: xr.Dataset, given_time: xr.Variable | None = None) -> pd.DataFrame:
    """The bouts of one opened recording, with stamps of the kind of `given_time`, if there is one."""
    found = np.array(list(_stretches(result)), "i8,i8,i8,i8,f8")
    first, last, start, end, frequency = (found[name] for name in found.dtype.names or ())
    if given_time is None or given_time.dtype == result.variables["time"].dtype:
        edges = [each.copy().view(result.variables["time"].dtype) for each in (start, end)]
    else:
        edges = [given_time[rows].to_index() for rows in (first, last)]
    return pd.DataFrame({"start": edges[0], "end": edges[1], "frequency": frequency, "duration": (end - start) / 1e9})


def _stretches(result: xr.Dataset) -> Iterator[tuple[int, int, int, int, float]]:
    """Each bout's first and last row, their stamps, and its frequency."""
    longest = longest_bridge(step_in_nanoseconds(nanoseconds(stamps(result, "time", slice(0, 4096)))))
    first = last = start = end = -2
    # The frequency changes in steps, so counts of its values give the median in little memory.
    counts: Counter[float] = Counter()
    for number, (own, block) in enumerate(blocks(result[["rhythmic", "frequency"]], "time", BLOCK_SAMPLES)):
        if not len(rows := np.flatnonzero(block["rhythmic"].any(axis=1))):
            continue
        time, offset = nanoseconds(own), number * BLOCK_SAMPLES
        breaks = np.flatnonzero((np.diff(rows) > 1) | (np.diff(time[rows]) > longest))
        for low, high in zip(rows[np.r_[0, breaks + 1]], rows[np.r_[breaks, -1]], strict=True):
            if offset + low != last + 1 or time[low] - end > longest:
                if first >= 0:
                    yield first, last, start, end, _median(counts)
                first, start, counts = offset + low, time[low], Counter()
            last, end = offset + high, time[high]
            values = block["frequency"][low : high + 1].T[block["rhythmic"][low : high + 1].T.astype(bool)]
            levels, repeats = np.unique(values[np.isfinite(values)], return_counts=True)
            counts.update(dict(zip(levels.tolist(), repeats.tolist(), strict=True)))
    if first >= 0:
        yield first, last, start, end, _median(counts)


def _median(counts: Counter[float]) -> float:
    if not counts:
        return np.nan
    levels = sorted(counts)
    reached = np.cumsum([counts[level] for level in levels])
    low, high = np.searchsorted(reached, [(reached[-1] - 1) // 2, reached[-1] // 2], "right")
    return (levels[low] + levels[high]) / 2

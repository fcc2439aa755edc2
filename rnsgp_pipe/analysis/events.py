"""Events: the stretches in which the model's length-scale and magnitude let the signal move faster than usual."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.needs import require_stored
from rnsgp_pipe.analysis.selection import Results, select, time_dimension
from rnsgp_pipe.analysis.times import is_deferred
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.solvers.activity import activity

_ON_TIME = ("length_scale", "magnitude", "signal")
_PER_SERIES = ("nu", "baseline_length_scale", "baseline_magnitude")
_NEEDED = (*_ON_TIME, *_PER_SERIES)
# A series is read this many samples at a time, which bounds memory.
_PIECE = 2**20


def events(result: Results, *, dim: Hashable | None = None) -> pd.DataFrame:
    """Find each stretch in which a channel's increments are at least twice their baseline size.

    Such are impacts and sudden movements. For walking and running, see `bouts`.

    Parameters
    ----------
    result : xarray.Dataset, xarray.DataTree, str or path
        What `smooth` or `open_results` returned, or the path or URL of a store. It is read piece by piece.
    dim : str, optional
        The time dimension, if it cannot be told.

    Returns
    -------
    pandas.DataFrame
        A row for each event: `start` and `end`, the other dimensions (such as `channel`), `peak` (the signal's value
        furthest from that at the start) and `peak_time`. For a store or a tree of recordings, `subject` and
        `recording` come first.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> list(rp.events(rp.smooth(rp.simulate(seed=1, duration=20))))
    ['start', 'end', 'channel', 'peak', 'peak_time']
    """
    if isinstance(result, xr.DataTree) and "signal" in result.data_vars:
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        return select(result, dim=dim).stacked(lambda recording, _: events(recording))
    require_stored(result, _NEEDED, "a table of events")
    if missing := [name for name in _NEEDED if name not in result.variables]:
        raise InputError(f"events needs one smoothed recording, but this has no {', '.join(missing)}")
    dim = time_dimension(result, dim)
    dataset = result[list(_NEEDED)]
    if is_deferred(dataset):
        dataset = dataset.compute()
    series_dims = [name for name in dataset["signal"].dims if name != dim]
    tables = []
    for index in np.ndindex(*(dataset.sizes[name] for name in series_dims)):
        position = dict(zip(series_dims, index, strict=True))
        series = dataset.isel(position)
        first_rows, last_rows, peak_rows, peak = np.array(list(_events_in(series, dim))).reshape(-1, 4).T
        time = series[dim].variable
        columns = {
            "start": _stamps_at(time, first_rows.astype(int)),
            "end": _stamps_at(time, last_rows.astype(int)),
            **{name: dataset[name].values[number] for name, number in position.items()},
            "peak": peak,
            "peak_time": _stamps_at(time, peak_rows.astype(int)),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("start", kind="stable", ignore_index=True)


def _stamps_at(time: xr.Variable, rows: np.ndarray) -> np.ndarray:
    """The stamps of sorted rows, without loading those of a long recording all at once."""
    stamps = [time[:0].values]
    if len(rows):
        for in_piece in np.split(rows, np.flatnonzero(np.diff(rows // _PIECE)) + 1):
            loaded = time[in_piece[0] : in_piece[-1] + 1].values
            stamps.append(loaded[in_piece - in_piece[0]])
    return np.concatenate(stamps)


def _events_in(series: xr.Dataset, dim: Hashable) -> Iterator[tuple[int, int, int, float]]:
    """For each event of one series: the rows of its first sample, its last and its peak, and the peak's value.

    An event is a run of active steps, and step k reaches from sample k to sample k + 1.
    """
    nu, baseline_length, baseline_magnitude = (float(series[name].values) for name in _PER_SERIES)
    step_count = series.sizes[dim] - 1
    start = 0
    size = _PIECE
    while start < step_count:
        length, magnitude, signal = (series[name].variable[start : start + size + 1].values for name in _ON_TIME)
        log_length_ratio = np.log(length[:-1] / baseline_length)
        log_magnitude_ratio = np.log(magnitude[:-1] / baseline_magnitude)
        is_active = activity(nu, log_length_ratio, log_magnitude_ratio) > 0
        firsts, lasts = runs_of(is_active).T
        steps_done = len(is_active)
        if is_active[-1] and start + steps_done < step_count:
            # The last event may go on, so the next piece begins with it.
            steps_done = firsts[-1]
            firsts, lasts = firsts[:-1], lasts[:-1]
        for first, last in zip(firsts, lasts, strict=True):
            distance = np.nan_to_num(np.abs(signal[first : last + 1] - signal[first]))
            peak = first + int(np.argmax(distance))
            yield start + first, start + last, start + peak, float(signal[peak])
        start = start + steps_done
        # If one event filled the whole piece, a longer piece is read.
        size = _PIECE if steps_done else 2 * size

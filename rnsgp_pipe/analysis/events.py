"""The stretches where u leaves its baseline."""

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

_NEEDED = ("length_scale", "magnitude", "signal", "nu", "baseline_length_scale", "baseline_magnitude")
_PIECE = 1 << 20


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
        return select(result, dim=dim).stacked(lambda one, _: events(one))
    require_stored(result, _NEEDED, "a table of events")
    if missing := [name for name in _NEEDED if name not in result.variables]:
        raise InputError(f"events needs one smoothed recording, but this has no {', '.join(missing)}")
    dim, dataset = time_dimension(result, dim), result[list(_NEEDED)]
    dataset = dataset.compute() if is_deferred(dataset) else dataset
    others = [name for name in dataset["signal"].dims if name != dim]
    tables = []
    for index in np.ndindex(*(dataset.sizes[name] for name in others)):
        series = dataset.isel(dict(zip(others, index, strict=True)))
        *rows, peak = np.array(list(_stretches(series, dim))).reshape(-1, 4).T
        start, end, peak_at = (_stamps_at(series[dim].variable, each.astype(int)) for each in rows)
        labels = {name: dataset[name].values[k] for name, k in zip(others, index, strict=True)}
        tables.append(pd.DataFrame({"start": start, "end": end, **labels, "peak": peak, "peak_time": peak_at}))
    return pd.concat(tables).sort_values("start", kind="stable", ignore_index=True)


def _stamps_at(time: xr.Variable, rows: np.ndarray) -> np.ndarray:
    """The stamps of sorted rows, without loading those of a long recording all at once."""
    groups = np.split(rows, np.flatnonzero(np.diff(rows // _PIECE)) + 1) if len(rows) else []
    return np.concatenate([time[:0].values, *(time[own[0] : own[-1] + 1].values[own - own[0]] for own in groups)])


def _stretches(series: xr.Dataset, dim: Hashable) -> Iterator[tuple[int, int, int, float]]:
    """First, last and peak sample, and the peak. An active step k reaches from sample k to k + 1."""
    n, start, size = series.sizes[dim], 0, _PIECE
    nu, baseline_length, baseline_magnitude = (float(series[name].values) for name in _NEEDED[3:])
    while start < n - 1:
        length, magnitude, signal = (series[name].variable[start : start + size + 1].values for name in _NEEDED[:3])
        active = activity(nu, np.log(length[:-1] / baseline_length), np.log(magnitude[:-1] / baseline_magnitude)) > 0
        firsts, lasts = runs_of(active).T
        done = len(active)
        if active[-1] and start + done < n - 1:
            # The last stretch may go on, so the next piece begins with it, and grows if it fills a whole one.
            done, firsts, lasts = firsts[-1], firsts[:-1], lasts[:-1]
        for first, last in zip(firsts, lasts, strict=True):
            distance = np.nan_to_num(np.abs(signal[first : last + 1] - signal[first]))
            peak = first + int(np.argmax(distance))
            yield start + first, start + last, start + peak, float(signal[peak])
        start, size = start + done, _PIECE if done else 2 * size

"""The stretches where u leaves its baseline."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.solvers.activity import activity

_NEEDED = ("length_scale", "magnitude", "signal", "nu", "baseline_length_scale", "baseline_magnitude")
_PIECE = 1 << 20


def events(result: xr.Dataset | xr.DataTree, *, dim: Hashable = "time") -> pd.DataFrame:
    """A row for each stretch in which the signal's increments are at least twice their baseline size.

    `result` comes from `smooth`, or is a recording of `open_results`; it is read piece by piece. The columns are
    `start` and `end`, the other dimensions (such as `channel`), `peak` (the signal's value furthest from that at the
    start) and `peak_time`.
    """
    dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
    if missing := [name for name in _NEEDED if name not in getattr(dataset, "variables", ())]:
        raise InputError(f"events needs one smoothed recording, but this has no {', '.join(missing)}")
    others = [name for name in dataset["signal"].dims if name != dim]
    tables = []
    for index in np.ndindex(*(dataset.sizes[name] for name in others)):
        series = dataset.isel(dict(zip(others, index, strict=True)))
        start, end, peak_at, peak = np.array(list(_stretches(series, dim))).reshape(-1, 4).T
        start, end, peak_at = (series[dim].variable[where.astype(int)].values for where in (start, end, peak_at))
        labels = {name: series[name].values[()] for name in others}
        tables.append(pd.DataFrame({"start": start, "end": end, **labels, "peak": peak, "peak_time": peak_at}))
    return pd.concat(tables).sort_values("start", kind="stable", ignore_index=True)


def _stretches(series: xr.Dataset, dim: Hashable) -> Iterator[tuple[int, int, int, float]]:
    """First, last and peak sample, and the peak. An active step k reaches from sample k to k + 1."""
    n, start, size = series.sizes[dim], 0, _PIECE
    nu, baseline_length, baseline_magnitude = (float(series[name].values) for name in _NEEDED[3:])
    while start < n - 1:
        length, magnitude, signal = (series[name].variable[start : start + size + 1].values for name in _NEEDED[:3])
        active = activity(nu, np.log(length[:-1] / baseline_length), np.log(magnitude[:-1] / baseline_magnitude)) > 0
        firsts, lasts = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2).T
        done = len(active)
        if active[-1] and start + done < n - 1:
            # The last stretch may go on, so the next piece begins with it, and grows if it fills a whole one.
            done, firsts, lasts = firsts[-1], firsts[:-1], lasts[:-1]
        for first, last in zip(firsts, lasts, strict=True):
            distance = np.nan_to_num(np.abs(signal[first : last + 1] - signal[first]))
            peak = first + int(np.argmax(distance))
            yield start + first, start + last, start + peak, float(signal[peak])
        start, size = start + done, _PIECE if done else 2 * size

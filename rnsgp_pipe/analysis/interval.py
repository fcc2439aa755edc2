"""The interval around a result's signal."""

import bisect
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from rnsgp_pipe.analysis.needs import not_stored, require_stored
from rnsgp_pipe.analysis.selection import time_dimension
from rnsgp_pipe.analysis.times import nanoseconds, stamps
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.intervals import value_at_score

# Among the rows of joined sensors, a channel's own neighbouring sample is looked for within this many.
_NEIGHBOURHOOD = 256


def interval(result: xr.Dataset | xr.DataTree, level: float = 0.95) -> xr.Dataset:
    """The interval in which each sample's true value lies with a given probability.

    It is `signal` ± a multiple of `signal_std`, except at saturated samples. There it has a long tail outward, and
    never reaches inside the sensor's rail.

    Parameters
    ----------
    result : Dataset or DataTree
        A result of `smooth`, or one recording of `open_results`. If Dask backs it, the interval is lazy too.
    level : float
        The probability, between 0 and 1. The truth is as likely to lie above the interval as below it.

    Returns
    -------
    xarray.Dataset
        `low` and `high`, with the dimensions and labels of `signal`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(seed=1, duration=20, saturation=1.2))
    >>> band = rp.interval(result, 0.95)
    >>> bool(band.low.where(result.clipped).min() >= 1.2)
    True
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}")
    dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
    if isinstance(dataset, xr.Dataset):
        require_stored(dataset, ["signal", "signal_std"], "an interval")
    if not isinstance(dataset, xr.Dataset) or not {"signal", "signal_std"} <= set(dataset.data_vars):
        raise InputError(
            "interval needs one recording with `signal` and `signal_std`: a result of smooth, or "
            "open_results(store, path) with a path from the store's summary"
        )
    signal = dataset["signal"]
    moments = (signal.variable, dataset["signal_std"].variable, rails_of(dataset))
    score = special.ndtri(0.5 + level / 2)
    bounds = {}
    for name, sign in (("low", -1), ("high", 1)):
        values = xr.apply_ufunc(value_at_score, sign * score, *moments, dask="parallelized", output_dtypes=[float])
        described = {"long_name": f"{name} end of the signal's {100 * level:g}% interval"}
        bounds[name] = signal.copy(deep=False, data=values.transpose(*signal.dims).data).assign_attrs(described)
        bounds[name].encoding = {}
    return xr.Dataset(bounds, attrs={"level": float(level)})


def rails_of(result: xr.Dataset) -> xr.Variable:
    """The recorded value wherever the signal is known to lie beyond it, and else NaN. It broadcasts with `signal`.

    On a grid, those are the times at a saturated sample or between two.
    """
    if result.attrs.get("summary", {}).get("clipped"):
        require_stored(result, ["clipped", "observed"], "the band of a rebuilt peak")
    if "clipped" not in result or not_stored(result, ["observed"]):
        return xr.Variable((), np.nan)
    if "observed" not in result:
        raise InputError("the sensor's rails are read from `observed`; keep that variable beside `clipped`")
    signal, observed, clipped = (result[name].variable for name in ("signal", "observed", "clipped"))
    if set(clipped.dims) == set(signal.dims):
        return observed.where(clipped)
    dim = time_dimension(result, None)
    measured_dim = f"observed_{dim}"
    if set(clipped.dims) - set(signal.dims) != {measured_dim}:
        raise InputError(f"interval needs the dimensions {dim!r} and {measured_dim!r}; select ranges, not single times")
    others = [name for name in signal.dims if name != dim]
    observed, clipped = (variable.transpose(measured_dim, *others).data for variable in (observed, clipped))
    if signal.chunks is None:
        times, measured_times = (nanoseconds(stamps(result, str(name), slice(None))) for name in (dim, measured_dim))
        return xr.Variable([dim, *others], _rails_at(times, measured_times, np.asarray(observed), np.asarray(clipped)))
    return xr.Variable([dim, *others], _lazy_rails(result, dim, observed, clipped))


def _lazy_rails(result: xr.Dataset, dim: Hashable, observed: Any, clipped: Any) -> Any:
    """`rails_of` as a Dask array, for a grid. Each chunk reads only the measured samples around it."""
    import dask
    import dask.array as da

    measured_dim = f"observed_{dim}"
    grid = result[[dim]].drop_indexes(dim, errors="ignore")
    measured = result[[measured_dim]].drop_indexes(measured_dim, errors="ignore")

    def stamp(axis: xr.Dataset, row: int) -> int:
        return _times(axis, slice(row, row + 1))[0]

    def measured_before(grid_row: int) -> int:
        """How many measured samples lie before a row of the grid. Bisection reads only a few of their stamps."""
        return bisect.bisect_left(range(len(observed)), stamp(grid, grid_row), key=lambda row: stamp(measured, row))

    parts = []
    start = 0
    for length in result["signal"].chunksizes[dim]:
        stop = start + length
        if length:
            first = max(measured_before(start) - _NEIGHBOURHOOD, 0)
            around = slice(first, measured_before(stop - 1) + _NEIGHBOURHOOD + 1)
            rails = dask.delayed(_rails_at)(
                dask.delayed(_times)(grid.isel({dim: slice(start, stop)})),
                dask.delayed(_times)(measured.isel({measured_dim: around})),
                dask.delayed(np.asarray)(observed[around]),
                dask.delayed(np.asarray)(clipped[around]),
            )
            parts.append(da.from_delayed(rails, (length, *observed.shape[1:]), float))
        start = stop
    return da.concatenate(parts) if parts else np.empty((0, *observed.shape[1:]))


def _times(axis: xr.Dataset, rows: slice = slice(None)) -> np.ndarray:
    """Some stamps, in nanoseconds, of a Dataset that holds only a time coordinate."""
    return nanoseconds(stamps(axis, str(next(iter(axis.dims))), rows))


def _rails_at(times: np.ndarray, measured_times: np.ndarray, observed: Floats, clipped: np.ndarray) -> Floats:
    """The rail at each of the grid's `times` that lies at a saturated sample or between two, and else NaN.

    Between two it is the one nearer to zero. `observed` and `clipped` have the `measured_times` on their first axis.
    """
    rails = np.full((len(times), *observed.shape[1:]), np.nan)
    for series in np.ndindex(observed.shape[1:]):
        column = (slice(None), *series)
        if not clipped[column].any():
            continue
        rows = np.flatnonzero(~np.isnan(observed[column]))
        recorded = np.where(clipped[column], observed[column], np.nan)[rows]
        before = np.searchsorted(measured_times[rows], times, side="right") - 1
        after = np.searchsorted(measured_times[rows], times)
        is_between = (before >= 0) & (after < len(rows))
        before, after = before[is_between], after[is_between]
        # Samples at opposite rails, or far apart, say nothing of the time between them.
        is_one_peak = (recorded[before] * recorded[after] >= 0) & (rows[after] - rows[before] <= _NEIGHBOURHOOD)
        inner = np.where(np.abs(recorded[before]) < np.abs(recorded[after]), recorded[before], recorded[after])
        rails[column][is_between] = np.where(is_one_peak, inner, np.nan)
    return rails

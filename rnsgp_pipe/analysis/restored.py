"""A result as the arrays from which draws are made, whichever variables it has and whether or not it is on a grid."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from rnsgp_pipe.analysis.interval import rails_of
from rnsgp_pipe.analysis.times import nanoseconds, stamps
from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.errors import InputError

# The rates of a grid and of its sensors are read from this many first rows.
_FIRST_ROWS = 2**14


class RestoredVariables(NamedTuple):
    """The arrays of `restoration.scores.Restored`, each with time first, and lazy if the result is."""

    signal: xr.Variable
    signal_std: xr.Variable
    rail: xr.Variable
    is_damaged: xr.Variable
    is_sampled: xr.Variable


def restored_variables(result: xr.Dataset, dim: Hashable) -> RestoredVariables:
    """What draws need of a result whose time dimension is `dim`, with each variable in the shape of the signal."""
    signal = result.variables["signal"]
    # Adding this to a variable, or or-ing it, also broadcasts that variable to the signal's shape.
    nowhere = xr.zeros_like(signal, bool)
    rail = rails_of(result) + nowhere
    has_observed = "observed" in result and dim in result["observed"].dims
    is_sampled = result.variables["observed"].notnull() if has_observed else _sampled_on_grid(result, dim) | nowhere
    if "bridged" in result:
        is_lost = result.variables["bridged"].astype(bool)
    elif "observed" in result:
        is_lost = ~is_sampled if has_observed else nowhere
    else:
        raise InputError("draws must know which samples were lost; keep the variable `bridged` beside `signal`")
    variables = (signal, result.variables["signal_std"], rail, is_lost | rail.notnull(), is_sampled)
    dims = signal.transpose(dim, ...).dims
    return RestoredVariables(*(variable.transpose(*dims) for variable in variables))


def restored_arrays(result: xr.Dataset, dim: Hashable) -> tuple[np.ndarray, ...]:
    """The values of `restored_variables`.

    xarray imports Dask's arrays at its first sum, which takes longer than drawing does. The usual result, with all its
    variables on the same samples, is spared that.
    """
    names = ("signal", "signal_std", "observed", "bridged", "clipped")
    if not all(name in result and result.variables[name].dims == (dim, "channel") for name in names):
        return tuple(variable.values for variable in restored_variables(result.compute(), dim))
    signal, signal_std, observed, bridged, clipped = (result.variables[name].values for name in names)
    rail = np.where(clipped, observed, np.nan)
    return signal, signal_std, rail, bridged.astype(bool) | ~np.isnan(rail), ~np.isnan(observed)


def _sampled_on_grid(result: xr.Dataset, dim: Hashable) -> xr.Variable:
    """The rows that stand for a channel's own samples: every so many, where the grid is finer than its sensor."""
    measured_dim = f"observed_{dim}"
    if "observed" not in result or measured_dim not in result["observed"].dims or result.sizes[dim] < 2:
        return xr.Variable((), True)
    first = slice(_FIRST_ROWS)
    grid_step = usual_step(nanoseconds(stamps(result, str(dim), first)))
    measured_time = nanoseconds(stamps(result, measured_dim, first))
    observed = result.variables["observed"][{measured_dim: first}].transpose(measured_dim, ...)
    is_measured = observed.notnull().values
    strides = np.ones(observed.shape[1:], np.int64)
    for series in np.ndindex(strides.shape):
        channel_time = measured_time[is_measured[(slice(None), *series)]]
        if len(channel_time) > 1:
            strides[series] = max(round(usual_step(channel_time) / grid_step), 1)

    signal = result.variables["signal"]
    if signal.chunks is None:
        rows = np.arange(result.sizes[dim])
    else:
        import dask.array as da

        rows = da.arange(result.sizes[dim], chunks=(signal.chunksizes[dim],))
    return xr.Variable([dim], rows) % xr.Variable(observed.dims[1:], strides) == 0

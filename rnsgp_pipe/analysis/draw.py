"""Whole plausible recordings from a result or a store."""

import os
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.analysis.restored import RestoredVariables, restored_variables
from rnsgp_pipe.analysis.selection import Results, listed, select, time_dimension
from rnsgp_pipe.analysis.times import nanoseconds, stamps
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.draws import DRAW_HALO, DRAW_PAGE, draw_rows
from rnsgp_pipe.restoration.scores import Restored, Shocks
from rnsgp_pipe.store.results import open_results

# Draws of more values than this, which take 512 MB, are lazy even for a result in memory.
_MOST_EAGER_VALUES = 2**26
# A lazy chunk has this many rows, so that fitting the page after it adds little.
_CHUNK_ROWS = 4 * DRAW_PAGE
# It has as many draws as make about this many values, which take 64 MB.
_CHUNK_VALUES = 2**23


def draw(
    result: Results,
    draws: int = 1,
    *,
    seed: int | np.random.Generator | None = None,
    subject: str | None = None,
    recording: str | None = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Draw whole recordings that could have been the true one, to put an interval on any figure.

    Work out the figure for each draw, and take quantiles. Each sample is distributed as `interval` says, and errors are
    correlated across time and channels, so that a bridged gap errs as a whole.

    Parameters
    ----------
    result : Dataset, DataTree, str or path
        A result of `smooth`, one recording of `open_results`, or the path or URL of a store.
    draws : int
        How many. With the same seed, more draws begin with the same ones.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable, however the result is chunked. A slice of it has other draws.
    subject, recording : str, optional
        Which recording of a store, unless it holds only one.
    dim : str, optional
        The time dimension, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.

    Returns
    -------
    xarray.DataArray
        On (draw, time, channel), and NaN where `signal` is. It is lazy for a store or a lazy result, and whenever it
        would take more than 512 MB.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(seed=1, duration=20, saturation=1.2))
    >>> draws = rp.draw(result, 20, seed=0)
    >>> draws.dims
    ('draw', 'time', 'channel')
    >>> bool(draws.where(result.clipped).min() >= 1.2)
    True
    """
    if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
        raise InputError(f"draws must be a whole number of at least 1, not {draws!r}")
    try:
        shocks = Shocks(int(np.random.default_rng(seed).integers(2**63)), range(draws))
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, or a Generator, not {seed!r}") from None
    dataset = _one_recording(result, subject, recording, storage_options)
    dim = time_dimension(dataset, dim)
    if "channel" in dataset["signal"].dims:
        dataset = dataset.assign(signal=dataset["signal"].variable.transpose(..., "channel"))
    signal = dataset["signal"].transpose(dim, ...)
    variables = restored_variables(dataset, dim)
    noise_std = dataset.variables.get("noise_std", xr.Variable((), np.nan))
    noise_std = noise_std.set_dims({name: size for name, size in signal.sizes.items() if name != dim})

    times = _Stamps(dataset, dim)
    if not signal.size:
        values = np.empty((draws, *signal.shape))
    elif signal.chunks is None and draws * signal.size <= _MOST_EAGER_VALUES:
        arrays = [variable.values for variable in (noise_std, *variables)]
        values = _draw_block(np.arange(draws), [[0, len(signal)]], times[:], *arrays, shocks=shocks)
    else:
        values = _lazy_draws(times, variables, shocks, noise_std)
    attributes = signal.attrs | {"long_name": "plausible true signal"}
    drawn = xr.DataArray(values, signal.coords, ("draw", *signal.dims), "signal", attributes)
    return drawn.assign_coords(draw=np.arange(draws))


def _one_recording(
    result: Results, subject: str | None, recording: str | None, storage_options: Mapping[str, Any] | None
) -> xr.Dataset:
    """The Dataset to draw from: the one that was given, or the recording that is chosen from a store or a tree."""
    if isinstance(result, xr.DataTree) and "signal" in result.data_vars:
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        selection = select(result, subject, recording, storage_options)
        if len(selection.table) > 1:
            names = listed(selection.table["subject"] + "/" + selection.table["name"])
            raise InputError(
                f"{selection}: draws are of one recording; choose with subject= and recording= among {names}"
            )
        path = selection.finished()["path"].item()
        if isinstance(result, str | os.PathLike):
            result = open_results(result, path, storage_options=storage_options).to_dataset()
        else:
            result = selection.held[path]
    elif subject is not None or recording is not None:
        raise InputError("subject= and recording= choose from a store; use .sel() to choose from a Dataset")
    if not {"signal", "signal_std"} <= set(result.data_vars):
        raise InputError("draws need the variables `signal` and `signal_std`; keep both in the result or the store")
    return result


class _Stamps:
    """A result's time stamps in nanoseconds, as an array that is read when it is sliced."""

    ndim = 1
    dtype = np.dtype(np.int64)

    def __init__(self, result: xr.Dataset, dim: Hashable) -> None:
        self._dim = str(dim)
        self.shape = (result.sizes[dim],)
        self._axis = result[[dim]].drop_indexes(dim, errors="ignore") if dim in result.coords else None

    def __getitem__(self, key: slice | tuple[slice]) -> np.ndarray:
        rows = key[0] if isinstance(key, tuple) else key
        if self._axis is None:
            return np.arange(*rows.indices(self.shape[0]))
        return nanoseconds(stamps(self._axis, self._dim, rows))


def _draw_block(
    numbers: np.ndarray, span: Any, time: np.ndarray, noise_std: Floats, *arrays: np.ndarray, shocks: Shocks
) -> Floats:
    """The draws with these `numbers` of the rows in `span`, from the `RestoredVariables` of those and their halo.

    The last dimension holds the channels. Any between it and time tell recordings apart.
    """
    [[start, stop]] = span
    shape = arrays[0].shape[1:]
    channels = shape[-1] if shape else 1
    # Each is now on (time, recording, channel).
    signal, signal_std, rail, is_damaged, is_sampled = (array.reshape(len(time), -1, channels) for array in arrays)
    shocks = shocks._replace(draws=range(numbers[0], numbers[-1] + 1))
    drawn = []
    for recording in range(signal.shape[1]):
        restored = Restored(
            time,
            signal[:, recording].astype(np.float64),
            signal_std[:, recording].astype(np.float64),
            rail[:, recording].astype(np.float64),
            is_damaged[:, recording],
            is_sampled[:, recording],
            noise_std.reshape(-1, channels)[recording],
        )
        drawn.append(draw_rows(restored, shocks.at(recording), slice(start, stop), max(start - DRAW_HALO, 0)))
    values = drawn[0] if len(drawn) == 1 else np.stack(drawn, axis=2)
    return values.reshape(len(numbers), stop - start, *shape)


def _lazy_draws(times: _Stamps, variables: RestoredVariables, shocks: Shocks, noise_std: xr.Variable) -> Any:
    """The draws as a Dask array on (draw, time, ...), in which each chunk is one call of `_draw_block`."""
    import dask.array as da

    rows, *shape = variables.signal.shape
    # A last chunk that is shorter than the halo joins the one before.
    edges = np.r_[np.arange(0, max(rows - DRAW_HALO, 1), _CHUNK_ROWS), rows]
    lengths = tuple(np.diff(edges).tolist())
    draws_in_chunk = max(_CHUNK_VALUES // (max(lengths) * int(np.prod(shape))), 1)

    def with_halo(array: Any) -> Any:
        """Chunk an array in time, with `DRAW_HALO` rows of its neighbours on each side of a chunk."""
        chunks = (lengths, *array.shape[1:])
        if isinstance(array, da.Array):
            chunked = array.rechunk(chunks)
        else:
            chunked = da.from_array(array, chunks, name=False, meta=np.empty((0,) * array.ndim, array.dtype))
        return da.overlap.overlap(chunked, {0: DRAW_HALO}, "none") if len(lengths) > 1 else chunked

    axes = ("time", *(f"axis {number}" for number in range(len(shape))))
    # The arguments of `_draw_block` in their order, each followed by the names of its axes.
    arguments = [da.arange(len(shocks.draws), chunks=draws_in_chunk), ("draw",)]
    arguments += [da.from_array(np.column_stack([edges[:-1], edges[1:]]), (1, 2)), ("time", "edge")]
    arguments += [with_halo(times), ("time",)]
    arguments += [da.asarray(noise_std.data).rechunk(-1), axes[1:]]
    for variable in variables:
        arguments += [with_halo(variable.data), axes]
    return da.blockwise(
        _draw_block,
        ("draw", *axes),
        *arguments,
        adjust_chunks={"time": lengths},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * (1 + len(axes))),
        shocks=shocks,
    )

"""Results as netCDF-4, which xarray decodes to what the store holds. xarray's own writer loads all time stamps."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rnsgp_pipe.analysis.export.tables import ExportPiece
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, nanoseconds
from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.files.exported import NETCDF_MARK
from rnsgp_pipe.version import __version__

_CHUNK_ROWS = 2**15
# By the kind of a variable's dtype: how it is stored, and the attributes from which xarray restores it.
_ENCODINGS: dict[str, tuple[str, dict[str, str]]] = {
    "M": ("int64", {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}),
    "m": ("int64", {"units": "nanoseconds", "dtype": "timedelta64[ns]"}),
    "b": ("int8", {"dtype": "bool"}),
}


def write_netcdf(file: str, pieces: Iterable[ExportPiece], count: int) -> None:
    """One recording goes in the root, and several in groups, as in the store."""
    try:
        import h5netcdf
        import h5py  # noqa: F401
    except ImportError:
        raise RnsgpError("writing netCDF needs h5netcdf and h5py; install rnsgp-pipe[netcdf]") from None
    with h5netcdf.File(file, "w") as root:
        root.attrs[NETCDF_MARK] = __version__
        for piece in pieces:
            group = root if count == 1 else root.create_group(piece.path)
            group.attrs.update(_flat(piece.result.attrs))
            group.dimensions = dict(piece.result.sizes)
            for name in piece.result.variables:
                _write_variable(group, str(name), piece)


def _write_variable(group: Any, name: str, piece: ExportPiece) -> None:
    import h5py

    result = piece.result
    variable = result.variables[name]
    is_text = variable.dtype.kind in "OUT"
    dtype, encoding = _ENCODINGS.get(variable.dtype.kind, (object if is_text else variable.dtype, {}))
    layout = {}
    if variable.size > _CHUNK_ROWS:
        chunks = (min(_CHUNK_ROWS, len(variable)), *variable.shape[1:])
        layout = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
    target = group.create_variable(name, variable.dims, h5py.string_dtype() if is_text else dtype, **layout)
    target.attrs.update(_flat({**variable.attrs, **encoding}))
    if name in result.data_vars and (coords := [str(each) for each in result[name].coords if each not in result.dims]):
        target.attrs["coordinates"] = " ".join(coords)
    if not variable.ndim:
        target[...] = _stored(variable.values, dtype)
        return
    for start in range(0, len(variable), BLOCK_SAMPLES):
        values = _stored(variable[start : start + BLOCK_SAMPLES].values, dtype)
        target[start : start + len(values)] = values
        piece.advance(values.size / max(1, sum(each.size for each in result.variables.values())))


def _stored(values: Any, dtype: Any) -> np.ndarray:
    values = np.asarray(values)
    if dtype is object:
        return np.array([str(each) for each in values.ravel()], object).reshape(values.shape)
    return (nanoseconds(values) if values.dtype.kind in "mM" else values).astype(dtype)


def _flat(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """netCDF has no nested attributes, so those become JSON text."""
    unwrapped = {str(key): _plain(each) for key, each in attributes.items()}
    return {
        key: each if type(each) in (str, int, float) else json.dumps(each, default=str)
        for key, each in unwrapped.items()
    }


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

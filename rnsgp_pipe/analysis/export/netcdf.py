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

# A variable with more values than this is compressed, in chunks of up to so many rows.
_CHUNK_ROWS = 2**15
# By the kind of a variable's dtype: how it is stored, and the attributes from which xarray restores it.
_ENCODINGS: dict[str, tuple[str, dict[str, str]]] = {
    "M": ("int64", {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}),
    "m": ("int64", {"units": "nanoseconds", "dtype": "timedelta64[ns]"}),
    "b": ("int8", {"dtype": "bool"}),
}


def write_netcdf(file: str, pieces: Iterable[ExportPiece], count: int) -> None:
    """Write `count` pieces to one file. A single recording goes in the root, and several in groups, as in the store."""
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
    """Write one variable of a piece into a netCDF group, a block at a time, with the attributes that decode it."""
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
    if name in result.data_vars:
        coordinates = [str(coordinate) for coordinate in result[name].coords if coordinate not in result.dims]
        if coordinates:
            target.attrs["coordinates"] = " ".join(coordinates)
    if not variable.ndim:
        target[...] = _stored(variable.values, dtype)
        return
    values_in_piece = max(1, sum(other.size for other in result.variables.values()))
    for start in range(0, len(variable), BLOCK_SAMPLES):
        values = _stored(variable[start : start + BLOCK_SAMPLES].values, dtype)
        target[start : start + len(values)] = values
        piece.advance(values.size / values_in_piece)


def _stored(values: Any, dtype: Any) -> np.ndarray:
    """Values in the `dtype` that the file holds: text as strings, and times as whole nanoseconds."""
    values = np.asarray(values)
    if dtype is object:
        return np.array([str(value) for value in values.ravel()], object).reshape(values.shape)
    return (nanoseconds(values) if values.dtype.kind in "mM" else values).astype(dtype)


def _flat(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as netCDF can hold them: whatever is not text or a single number becomes JSON."""
    flat = {}
    for key, value in attributes.items():
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        flat[str(key)] = value if type(value) in (str, int, float) else json.dumps(value, default=str)
    return flat

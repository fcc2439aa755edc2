"""Labelled arrays as tables: netCDF, Zarr and xarray objects."""

import importlib.util
import itertools
import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.frames import BATCH_ROWS, to_arrow, typed_table, with_attributes
from rnsgp_pipe.readers.names import interpret
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Hints, Table

_LAZILY: dict[str, Any] = {"chunks": None, "cache": False, "create_default_indexes": False, "decode_timedelta": True}
_PICKLED = "is stored with pickle, which can run code; save it as plain values"


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    try:
        groups = _netcdf_groups(file, stack)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"the file is damaged or cut short, or xarray cannot decode it ({str(error)[:300]})") from None
    return [dataset_table(_chosen(groups, options.variable), Hints("netCDF"))]


def _netcdf_groups(file: IO[bytes], stack: ExitStack) -> Mapping[str, xr.Dataset]:
    file.seek(0)
    classic = file.read(3) == b"CDF"
    file.seek(0)
    if classic:
        # Given a path, SciPy maps the file instead of loading it.
        local = isinstance(path := getattr(file, "name", None), str) and type(file).__name__ == "BufferedReader"
        dataset = stack.enter_context(xr.open_dataset(path if local else file, engine="scipy", **_LAZILY))  # type: ignore[arg-type]
        return {"/": dataset}
    if not all(importlib.util.find_spec(module) for module in ("h5netcdf", "h5py")):
        raise ModuleNotFoundError(name="h5netcdf and h5py")
    groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **_LAZILY)  # type: ignore[arg-type]
    for group in groups.values():
        stack.enter_context(group)
    return groups


def zarr_table(location: str, storage_options: Mapping[str, Any] | None, options: ReadOptions) -> Table:
    import zarr

    remote: dict[str, Any] = {"storage_options": dict(storage_options)} if storage_options and "://" in location else {}
    try:
        root = zarr.open_group(location, mode="r", use_consolidated=False, **remote)
    except FileNotFoundError:
        raise InputError("there is no Zarr group here; name one file, or give the folder to `rnsgp run`") from None
    try:
        members = root.members(max_depth=None)
    except ValueError as error:
        # Recent versions of zarr turn such an array away themselves.
        if "pickle" in str(error):
            raise InputError(f"an array {_PICKLED}") from None
        raise
    for path, member in members:
        codecs = {key: value for key, value in member.metadata.to_dict().items() if key != "attributes"}
        if isinstance(member, zarr.Array) and "pickle" in json.dumps(codecs, default=repr).lower():
            raise InputError(f"the array {path!r} {_PICKLED}")
    groups = xr.open_groups(location, engine="zarr", consolidated=False, **_LAZILY, **remote)
    return dataset_table(_chosen(groups, options.variable), Hints("Zarr"))


def _chosen(groups: Mapping[str, xr.Dataset], variable: str | None) -> xr.Dataset:
    filled = {path.strip("/"): group for path, group in groups.items() if group.data_vars}
    choices = {f"{path}/{name}".strip("/"): group[[name]] for path, group in filled.items() for name in group.data_vars}
    if variable is None and (len(filled) == 1 or "" in filled):
        return next(iter(filled.values())) if len(filled) == 1 else filled[""]
    if variable is not None and (found := (choices | filled).get(variable.strip("/"))) is not None:
        return found
    known = ", ".join(list(choices if len(filled) == 1 else filled)[:24]) or "none"
    raise InputError(f"choose with {spell('variable')} what to read; the file has: {known}")


def _time_dimension(dataset: xr.Dataset) -> Hashable:
    def rank(dim: Hashable) -> tuple[bool, bool, int]:
        temporal = any(each.dims == (dim,) and each.dtype.kind in "mM" for each in dataset.variables.values())
        return interpret(str(dim)).role == "time", temporal, dataset.sizes[dim]

    if not dataset.sizes:
        raise InputError("no variable has a time dimension")
    return max(dataset.sizes, key=rank)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _labels(dataset: xr.Dataset, dim: Hashable) -> list[str]:
    if dim in dataset.variables:
        return [_text(label) for label in dataset.variables[dim].values]
    return list("xyz") if dataset.sizes[dim] == 3 else [str(index) for index in range(dataset.sizes[dim])]


def _flattened(dataset: xr.Dataset, name: Hashable, across: list[Hashable], alone: bool) -> list[tuple[str, str]]:
    """The header and unit of each column that a variable makes."""
    if math.prod(dataset.sizes[dim] for dim in across) > limits.COLUMNS:
        raise InputError(f"{name!r} has more than the limit of {limits.COLUMNS:,} channels")
    variable = dataset.variables[name]
    labels = [" ".join(parts) for parts in itertools.product(*(_labels(dataset, dim) for dim in across))]
    units = [_text(variable.attrs.get("units", ""))] * len(labels)
    if across and "units" in dataset.variables and list(dataset.variables["units"].dims) == across:
        units = [_text(unit) for unit in dataset.variables["units"].values]
    self_explaining = alone and across and across[0] in dataset.variables and not set(labels) <= set("xyzXYZ")
    headers = labels if self_explaining or name == "" else [f"{name} {label}".strip() for label in labels]
    return list(zip(headers, units, strict=True))


def dataset_table(source: Any, hints: Hints) -> Table:
    """Every variable along time as columns. A subject dimension becomes a subject column."""
    dataset = source.to_dataset(name=source.name or "") if isinstance(source, xr.DataArray) else source
    dataset = dataset.rename({name: "" for name in dataset.data_vars if name == "__xarray_dataarray_variable__"})
    if "observed" in dataset.data_vars and "signal" in dataset.data_vars:
        dataset = dataset[["observed"]]
    time = _time_dimension(dataset)
    subject = next((dim for dim in dataset.sizes if dim != time and interpret(str(dim)).role == "subject"), None)
    names = [name for name, variable in dataset.variables.items() if time in variable.dims]
    across = {name: [dim for dim in dataset.variables[name].dims if dim not in (time, subject)] for name in names}
    alone = sum(map(bool, across.values())) == 1
    columns = [
        (name, position, *described)
        for name in names
        for position, described in enumerate(_flattened(dataset, name, across[name], alone))
    ]
    subjects = _labels(dataset, subject) if subject in dataset.variables else range(dataset.sizes.get(subject, 1))
    step = max(256, min(4 * BATCH_ROWS, 64 * BATCH_ROWS // max(1, len(columns))))

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        needed = {columns[position][0] for position in positions if position < len(columns)}
        for (row, label), start in itertools.product(enumerate(subjects), range(0, dataset.sizes[time], step)):
            count = min(step, dataset.sizes[time] - start)
            # Some releases of h5netcdf pad a slice that passes the end.
            where = {time: slice(start, start + count), subject: row}
            parts = {name: dataset.variables[name].isel(where, missing_dims="ignore") for name in needed}
            loaded = {name: part.load().transpose(time, ...).values.reshape(count, -1) for name, part in parts.items()}
            yield [
                to_arrow(np.ascontiguousarray(loaded[columns[p][0]][:, columns[p][1]]))
                if p < len(columns)
                else pa.repeat(str(label), count)
                for p in positions
            ]

    headers, units = [column[2] for column in columns], [column[3] for column in columns]
    if subject is not None:
        headers, units = [*headers, "subject"], [*units, ""]
    attrs = {key: value for each in (*dataset.data_vars.values(), dataset) for key, value in each.attrs.items()}
    return typed_table(headers, units, read, with_attributes(hints, attrs, headers))

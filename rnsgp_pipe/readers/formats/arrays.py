"""Labelled arrays as tables: netCDF, Zarr and xarray objects."""

import importlib.util
import itertools
import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.frames import BATCH_ROWS, rows_in_a_batch, to_arrow, typed_table, with_attributes
from rnsgp_pipe.readers.names import interpret
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Hints, Table

_LAZILY: dict[str, Any] = {"chunks": None, "cache": False, "create_default_indexes": False, "decode_timedelta": True}
_PICKLED = "is stored with pickle, which can run code; save it as plain values"
_CLASSIC_MAGIC = b"CDF"
# What xarray calls an array that was saved with no name.
_UNNAMED = "__xarray_dataarray_variable__"
_MOST_BATCH_ROWS = 4 * BATCH_ROWS
# A message lists so many variables, and quotes so much of a library's error.
_MOST_NAMES_LISTED = 24
_QUOTED_ERROR_CHARACTERS = 300


class _VariableColumn(NamedTuple):
    """A column of the table, and where in the dataset it comes from."""

    variable: Hashable
    position: int  # among the variable's values at one time, flattened
    header: str
    unit: str


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a netCDF file."""
    try:
        groups = _netcdf_groups(file, stack)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = str(error)[:_QUOTED_ERROR_CHARACTERS]
        raise InputError(f"the file is damaged or cut short, or xarray cannot decode it ({cause})") from None
    return [dataset_table(_chosen(groups, options.variable), Hints("netCDF"))]


def _netcdf_groups(file: IO[bytes], stack: ExitStack) -> Mapping[str, xr.Dataset]:
    """The file's groups by path, opened lazily. The classic format has only one."""
    file.seek(0)
    is_classic = file.read(len(_CLASSIC_MAGIC)) == _CLASSIC_MAGIC
    file.seek(0)
    if is_classic:
        # Given a path, SciPy maps the file instead of loading it.
        path = getattr(file, "name", None)
        is_local = isinstance(path, str) and type(file).__name__ == "BufferedReader"
        source: Any = path if is_local else file
        dataset = stack.enter_context(xr.open_dataset(source, engine="scipy", **_LAZILY))
        return {"/": dataset}
    if not all(importlib.util.find_spec(module) for module in ("h5netcdf", "h5py")):
        raise ModuleNotFoundError(name="h5netcdf and h5py")
    groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **_LAZILY)  # type: ignore[arg-type]
    for group in groups.values():
        stack.enter_context(group)
    return groups


def zarr_table(location: str, storage_options: Mapping[str, Any] | None, options: ReadOptions) -> Table:
    """The table of a Zarr group. A group with a pickled array is refused before any value is read."""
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
    """The group or the variable that `variable` names. By default, the only group with data, or else the root."""
    with_data = {path.strip("/"): group for path, group in groups.items() if group.data_vars}
    variables = {}
    for path, group in with_data.items():
        for name in group.data_vars:
            variables[f"{path}/{name}".strip("/")] = group[[name]]

    if variable is not None:
        chosen = (variables | with_data).get(variable.strip("/"))
    elif len(with_data) == 1:
        [chosen] = with_data.values()
    else:
        chosen = with_data.get("")
    if chosen is None:
        choices = list(variables if len(with_data) == 1 else with_data)
        listing = ", ".join(choices[:_MOST_NAMES_LISTED]) or "none"
        raise InputError(f"choose with {spell('variable')} what to read; the file has: {listing}")
    return chosen


def _time_dimension(dataset: xr.Dataset) -> Hashable:
    """The dimension that is named like a time, or else has dates or durations along it, or else is the longest."""

    def rank(dim: Hashable) -> tuple[bool, bool, int]:
        is_named_so = interpret(str(dim)).role == "time"
        along = [variable for variable in dataset.variables.values() if variable.dims == (dim,)]
        has_stamps = any(variable.dtype.kind in "mM" for variable in along)
        return is_named_so, has_stamps, dataset.sizes[dim]

    if not dataset.sizes:
        raise InputError("no variable has a time dimension; a recording needs an array with a value for each sample")
    return max(dataset.sizes, key=rank)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _labels(dataset: xr.Dataset, dim: Hashable) -> list[str]:
    """The coordinate of `dim` as text. Without one, three places are x, y and z, and others are numbered."""
    if dim in dataset.variables:
        return [_text(label) for label in dataset.variables[dim].values]
    return list("xyz") if dataset.sizes[dim] == 3 else [str(index) for index in range(dataset.sizes[dim])]


def _flattened(
    dataset: xr.Dataset, name: Hashable, across: list[Hashable], is_only_matrix: bool
) -> list[_VariableColumn]:
    """The columns that a variable makes: one for each place along its dimensions `across` the time."""
    if math.prod(dataset.sizes[dim] for dim in across) > limits.COLUMNS:
        raise InputError(f"{name!r} has more than the limit of {limits.COLUMNS:,} channels")
    labels_by_dim = [_labels(dataset, dim) for dim in across]
    labels = [" ".join(parts) for parts in itertools.product(*labels_by_dim)]
    units = [_text(dataset.variables[name].attrs.get("units", ""))] * len(labels)
    if across and "units" in dataset.variables and list(dataset.variables["units"].dims) == across:
        units = [_text(unit) for unit in dataset.variables["units"].values]

    # Labels such as acc_x need no variable's name before them, but bare axes do.
    has_coordinate = bool(across) and across[0] in dataset.variables
    labels_suffice = is_only_matrix and has_coordinate and not set(labels) <= set("xyzXYZ")
    headers = labels if labels_suffice or name == "" else [f"{name} {label}".strip() for label in labels]
    return [
        _VariableColumn(name, position, header, unit)
        for position, (header, unit) in enumerate(zip(headers, units, strict=True))
    ]


def _columns(dataset: xr.Dataset, time: Hashable, subject: Hashable | None) -> list[_VariableColumn]:
    """The columns of all the variables that lie along `time`."""
    other_dims = {}
    for name, variable in dataset.variables.items():
        if time in variable.dims:
            other_dims[name] = [dim for dim in variable.dims if dim not in (time, subject)]
    is_only_matrix = sum(map(bool, other_dims.values())) == 1
    columns = []
    for name, across in other_dims.items():
        columns += _flattened(dataset, name, across, is_only_matrix)
    return columns


def dataset_table(source: Any, hints: Hints) -> Table:
    """Every variable along time as columns. A subject dimension becomes a last column, of subjects."""
    dataset = source.to_dataset(name=source.name or "") if isinstance(source, xr.DataArray) else source
    dataset = dataset.rename({name: "" for name in dataset.data_vars if name == _UNNAMED})
    # Of one of our own results, the recording is read.
    if "observed" in dataset.data_vars and "signal" in dataset.data_vars:
        dataset = dataset[["observed"]]
    time = _time_dimension(dataset)
    length = dataset.sizes[time]
    subject = next((dim for dim in dataset.sizes if dim != time and interpret(str(dim)).role == "subject"), None)
    columns = _columns(dataset, time, subject)
    subjects = _labels(dataset, subject) if subject in dataset.variables else range(dataset.sizes.get(subject, 1))
    batch_rows = rows_in_a_batch(len(columns), _MOST_BATCH_ROWS)

    def read_batch(positions: Sequence[int], subject_index: int, start: int) -> list[pa.Array]:
        # Some releases of h5netcdf pad a slice that passes the end.
        count = min(batch_rows, length - start)
        selection = {time: slice(start, start + count), subject: subject_index}
        loaded = {}
        batch = []
        for position in positions:
            if position == len(columns):
                batch.append(pa.repeat(str(subjects[subject_index]), count))
                continue
            column = columns[position]
            if column.variable not in loaded:
                part = dataset.variables[column.variable].isel(selection, missing_dims="ignore")
                loaded[column.variable] = part.load().transpose(time, ...).values.reshape(count, -1)
            values = loaded[column.variable][:, column.position]
            batch.append(to_arrow(np.ascontiguousarray(values)))
        return batch

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        for subject_index in range(len(subjects)):
            for start in range(0, length, batch_rows):
                yield read_batch(positions, subject_index, start)

    headers = [column.header for column in columns]
    units = [column.unit for column in columns]
    if subject is not None:
        headers.append("subject")
        units.append("")
    attrs: dict[Hashable, Any] = {}
    for owner in (*dataset.data_vars.values(), dataset):
        attrs.update(owner.attrs)
    return typed_table(headers, units, read, with_attributes(hints, attrs, headers))

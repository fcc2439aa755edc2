"""Choose recordings of a store without reading the rest."""

import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, locate
from rnsgp_pipe.store.results import open_results
from rnsgp_pipe.store.summary import DONE, SUMMARY

Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Selection:
    """Rows of a store's summary, and the names of its columns that hold the catalog's metadata."""

    store: Location
    table: pd.DataFrame
    metadata: tuple[str, ...]

    def finished(self) -> pd.DataFrame:
        rows = self.table[self.table["status"] == DONE]
        if rows.empty:
            raise InputError(f"{self.store}: none of these recordings is finished; `rnsgp status` says why")
        return rows


def select(
    store: str | os.PathLike[str], subjects: Names, recordings: Names, storage_options: Mapping[str, Any] | None
) -> Selection:
    """The named subjects' recordings with the given names. None, or no names, stands for all."""
    if not isinstance(store, str | os.PathLike):
        raise InputError(f"give the path or URL of a store, such as 'out.zarr', not a {type(store).__name__}")
    location = located(store, storage_options)
    summary = open_node(location, SUMMARY).load()
    table = summary.to_dataframe()
    for column, kind, names in (("subject", "subject", subjects), ("name", "recording", recordings)):
        if wanted := known_names(names, table[column], f"{location}: no {kind}"):
            table = table[table[column].isin(wanted)]
    return Selection(location, table, tuple(str(name) for name in summary if "metadata_key" in summary[name].attrs))


def located(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Location:
    location = locate(os.fspath(path), storage_options or {})
    return replace(location, url=location.url.rstrip("/") or "/")


def known_names(names: Names, known: Iterable[str], complaint: str) -> list[str]:
    """`names` as a list. One that is not known is refused, with the nearest that is."""
    wanted = [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
    present = set(known)
    for name in wanted:
        if name not in present:
            nearest = difflib.get_close_matches(name, sorted(present), n=3, cutoff=0.0)
            raise InputError(f"{complaint} {name!r}; the nearest: {', '.join(map(repr, nearest)) or 'none'}")
    return list(dict.fromkeys(wanted))


def open_node(store: Location, path: str) -> xr.Dataset:
    return open_results(store.url, path, storage_options=store.storage_options).to_dataset()


def texts(variable: xr.DataArray) -> list[str]:
    return [str(each) for each in np.atleast_1d(variable.values)]

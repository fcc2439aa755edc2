"""The engine "rnsgp" of `xarray.open_dataset`.

xarray loads every engine when it opens its first file of any kind, so this module imports nothing heavy.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import registry

_LEFT_TO_OTHER_ENGINES = ("netcdf", "zarr")
# Many programs give their files these endings, so the first bytes must show a format of ours.
_SHARED_SUFFIXES = (".bin", ".json")


class RecordingBackend(BackendEntrypoint):
    """Opens any recording that `rnsgp_pipe.read` does, lazily, with a variable for each channel."""

    description = "Open IMU recordings (.cwa, .gt3x, GENEActiv, EDF, text and more) with rnsgp-pipe"
    # xarray would turn `decode_cf=False` into further keywords if it had to find these by itself.
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "subject", "storage_options")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        subject: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """The keywords are those of `rnsgp_pipe.read`."""
        from rnsgp_pipe.files.location import locate
        from rnsgp_pipe.readers.options import ReadOptions
        from rnsgp_pipe.store.decoded import FileToDecode, open_decoded

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise InputError(f"give a path or a URL, not a {type(filename_or_obj).__name__}; rp.read takes a list too")
        source = FileToDecode(
            locate(filename_or_obj, storage_options),
            ReadOptions.from_mapping(options, "open_dataset"),
            None if subject is None else str(subject),
        )
        whole = open_decoded(source)
        dataset = whole.drop_vars(drop_variables or (), errors="ignore")
        dataset.set_close(whole.close)
        return dataset

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether xarray should choose this engine for a file when none is named: by its ending and its first bytes."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = os.path.expanduser(os.fsdecode(filename_or_obj))
        name = registry.without_compression(path)
        ours = [kind for kind in registry.formats().values() if kind.name not in _LEFT_TO_OTHER_ENGINES]
        if not any(name.endswith(kind.suffixes) for kind in ours) or os.path.isdir(path):
            return False
        # The first bytes of a compressed or a remote file are not looked at, so its ending alone must decide.
        is_compressed = name != path.lower()
        if is_compressed or not os.path.isfile(path):
            return not name.endswith(_SHARED_SUFFIXES)
        with open(path, "rb") as file:
            head = file.read(registry.HEAD_BYTES)
        kind = registry.detect(head, name)
        if name.endswith(".json"):
            # A file of kerchunk's references to chunks is JSON too.
            return b'"refs"' not in head and b'".zgroup"' not in head
        if kind is registry.TEXT and name.endswith(_SHARED_SUFFIXES):
            return False
        return kind in ours

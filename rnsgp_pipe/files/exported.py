"""Tell this package's exports from recordings by their content, which survives copying and renaming."""

import re
from contextlib import suppress
from typing import IO

from rnsgp_pipe.files.location import Location, file_system

# The first columns of the samples, the events, the bouts, a store's summary and the table of `rnsgp summarise`.
_COLUMNS = re.compile(
    r"subject,recording,(time,seconds,|channel,units,peak,|frequency,duration,start,)"
    r"|subject,((day|recording),)?recordings,recorded_hours,"
    r"|(?=.*\bseam_disagreement\b)(?=.*\blongest_gap\b)(?=.*\bstatus\b)"
)
# The attribute that marks an exported netCDF file.
NETCDF_MARK = "rnsgp_export"
# Only a header is needed, so a remote file is fetched in small blocks, and this much is read of a CSV file.
_BLOCK_BYTES = 2**16
_CSV_HEADER_BYTES = 2**12


def looks_exported(location: Location) -> bool:
    """Whether a file is an export of this or an earlier release. One that cannot be read is not."""
    suffix = location.name.lower().rpartition(".")[2]
    if suffix in ("csv", "parquet", "nc"):
        # Each fsspec back end and each decoder has exceptions of its own; whoever reads the file reports them.
        with suppress(Exception):
            fs, path = file_system(location)
            with fs.open(path, "rb", block_size=_BLOCK_BYTES) as file:
                if suffix == "nc":
                    return _is_our_netcdf(file)
                return bool(_COLUMNS.match(_header(file, suffix)))
    return False


def _header(file: IO[bytes], suffix: str) -> str:
    """The names of a CSV or Parquet file's columns, with commas between them and no quotes."""
    if suffix == "csv":
        first_line = file.read(_CSV_HEADER_BYTES).partition(b"\n")[0]
        return first_line.decode("utf-8-sig", "replace").replace('"', "")
    import pyarrow.parquet

    return ",".join(pyarrow.parquet.read_schema(file).names)


def _is_our_netcdf(file: IO[bytes]) -> bool:
    import h5py

    with h5py.File(file) as root:
        # The first release left only the recording's own attributes, or its groups.
        return NETCDF_MARK in root.attrs or "rnsgp_version" in root.attrs or list(root) == ["subjects"]

"""The one list of file formats. It decides how a file is opened, which files of a folder count, and the docs' table.

A built-in format is a line of `BUILT_IN` and a module in `formats` with `open_tables(file, name, options, stack)`. The
module is imported only when such a file is opened.
"""

import functools
import os
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import IO, Any, TypeVar

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.encoding import is_text

Read = TypeVar("Read", bound=Callable[[IO[bytes]], Any])
# A format is recognised by this many first bytes.
HEAD_BYTES = 512


@dataclass(frozen=True)
class Format:
    """A kind of file, and how it is recognised. It has a `module`, a user's `read`, or else a way to `convert` it."""

    name: str
    title: str
    suffixes: tuple[str, ...] = ()
    signature: bytes | None = None  # a pattern for the first bytes
    members: tuple[str, ...] = ()  # one of these marks a zip archive as such a file
    binary: bool = True
    module: str | None = None
    extra: str | None = None  # that installs the library which reads it
    read: Callable[[IO[bytes]], Any] | None = None
    convert: str | None = None


TEXT = Format("text", "text tables", (".csv", ".tsv", ".tab", ".txt", ".dat", ".log"), module="text.table")
BUILT_IN = (
    TEXT,
    Format(
        "workbook",
        "Excel and OpenDocument workbooks",
        (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        rb"\xd0\xcf\x11\xe0",
        ("xl/workbook.xml", "xl/workbook.bin", "content.xml"),
        module="workbook",
        extra="formats",
    ),
    Format("matlab", "MATLAB, versions 4 to 7.3", (".mat",), rb"MATLAB \d\.\d MAT", module="matlab", extra="formats"),
    Format(
        "edf",
        "EDF, EDF+, BDF and BDF+",
        (".edf", ".bdf"),
        rb"0 {7}[^\n]{160}\d\d\.\d\d\.\w\w\d\d\.\d\d\.\d\d|\xffBIOSEMI",
        module="edf",
        extra="formats",
    ),
    Format(
        "json",
        "Sensor Logger's JSON, and other lists of records",
        (".json", ".jsonl"),
        rb'(\xef\xbb\xbf)?\s*\[\s*\{\s*"',
        binary=False,
        module="sensor_logger",
    ),
    Format("cwa", "Axivity AX3 and AX6", (".cwa",), rb"MD\xfc\x03", module="cwa"),
    Format("geneactiv", "GENEActiv", (".bin",), rb"Device Identity", module="geneactiv"),
    Format("gt3x", "ActiGraph", (".gt3x", ".agdc"), members=("log.bin", "activity.bin"), module="gt3x"),
    Format("parquet", "Parquet", (".parquet", ".pq"), rb"PAR1", module="frames"),
    Format(
        "netcdf",
        "netCDF and HDF5",
        (".nc", ".nc4", ".h5", ".hdf5"),
        rb"CDF[\x01\x02]|\x89HDF",
        module="arrays",
        extra="netcdf",
    ),
    Format("zarr", "Zarr (a folder)", (".zarr",), module="arrays"),
)


def _unread(title: str, suffixes: str, signature: bytes | None, convert: str) -> Format:
    """A format that is recognised only so that the error can say how to convert it."""
    return Format("", title, tuple(suffixes.split()), signature, convert=convert)


NOT_READ = (
    _unread("C3D", ".c3d", rb"[\x02-\x08]\x50.[\x00-\x07]", "export the analog channels as CSV, with Mokka or ezc3d"),
    _unread("SQLite", ".sqlite .db", rb"SQLite format 3", "export the table as CSV, with `sqlite3 -csv -header`"),
    _unread("ROS bag", ".bag", rb"#ROSBAG", "write the topic as CSV: `rostopic echo -b FILE -p /imu > imu.csv`"),
    _unread(
        "ROS 2 bag",
        ".db3 .mcap",
        rb"\x89MCAP|SQLite format 3",
        "export the IMU topic as CSV, with PlotJuggler or rosbags",
    ),
    _unread("ActiGraph AGD", ".agd", rb"SQLite format 3", "it holds only counts over epochs; read the .gt3x file"),
    _unread("Xsens MT", ".mtb", rb"\xfa\xff", "export it as text from MT Manager"),
    _unread("Xsens MVN", ".mvn .mvnx", None, "export it as a workbook from MVN Analyze"),
    _unread("activPAL", ".datx .pal", None, "export the uncompressed acceleration as CSV from PALanalysis"),
    _unread("Delsys", ".hpf .shpf", None, "export it as CSV with the Delsys File Utility or Trigno Discover"),
    _unread("x-io", ".ximu3 .xio", None, "convert it to CSV with x-io's software"),
    _unread("Garmin FIT", ".fit", rb"[\x0c\x0e].{7}\.FIT", "convert it to CSV with FitCSVTool"),
    _unread("Empatica Avro", ".avro", rb"Obj\x01", "convert it to CSV with Empatica's script"),
    _unread("LabVIEW TDMS", ".tdms", rb"TDSm", "load it with npTDMS and save the table as CSV or Parquet"),
    _unread("PX4 ULog", ".ulg", rb"ULog\x01", "convert it to CSV with `ulog2csv`"),
    _unread("XDF", ".xdf", rb"XDF:", "load it with pyxdf and save the stream as CSV or Parquet"),
    _unread("NumPy", ".npy .npz", rb"\x93NUMPY", "load it with `numpy.load` and save it as CSV"),
    _unread("pickle", ".pkl .pickle", None, "loading it can run code; save the table as Parquet or CSV"),
    _unread("7z, RAR or tar", ".7z .rar .tar .tgz", rb"7z\xbc\xaf|Rar!|.{257}ustar", "unpack it and name the folder"),
)
COMPRESSIONS = (".gz", ".bz2", ".xz", ".zip")
# A study's folder has other files with these suffixes, so there the content decides.
DOUBTFUL = (".log", ".zip", ".json", ".jsonl", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".mat", ".h5", ".hdf5")
# Files that come with a data set and are written for people, or for checking the download.
_PROSE = re.compile(
    r"(read[ _-]?me|licen[cs]e|copying|copyright|notice|citation|change(s|log)|authors|requirements"
    r"|(md5|sha\d+)sums?|checksums?)(?![a-z]).*|(notes?|info|description|manifest)\.txt"
)
# Phone apps and Empatica write these tables, which hold no samples, beside the sensors' files.
_SIDECAR = re.compile(r"(metadata|annotation|tags)\.csv|meta/(device|time)\.csv")

# The formats that users have registered, by name.
ADDED: dict[str, Format] = {}


def register_format(
    name: str, *, suffixes: Iterable[str] = (), signature: bytes | None = None
) -> Callable[[Read], Read]:
    """Add a file format, by decorating the function that reads it.

    The function gets an open binary file. It returns a DataFrame or an xarray object, or yields DataFrames so that a
    long file is never in memory; it may be called more than once. Their `attrs` may give `sample_rate` and
    `sensor_range`. Columns, time and repairs are then treated as in any table. The format travels to worker processes
    with each task. For the `rnsgp` command, name the module that registers it in the entry-point group
    `rnsgp_pipe.formats`.

    Parameters
    ----------
    name : str
        The value of the option `format` that selects it. Registering a name again replaces the earlier function.
    suffixes : iterable of str
        Files with these endings count as recordings in a folder.
    signature : bytes, optional
        What every such file begins with. Without one, the suffix decides.

    Returns
    -------
    callable
        A decorator, which returns the function as it is.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rnsgp_pipe as rp
    >>> @rp.register_format("counts", suffixes=[".i16"])
    ... def read_counts(file):
    ...     counts = np.frombuffer(file.read(), "<i2").reshape(-1, 3)
    ...     return pd.DataFrame(counts / 256, columns=["acc_x (g)", "acc_y (g)", "acc_z (g)"])
    >>> np.arange(30, dtype="<i2").tofile("walk.i16")
    >>> rp.read("walk.i16", sample_rate=50).shape
    (10, 3)
    """
    endings = [suffixes] if isinstance(suffixes, str) else list(suffixes)
    if not isinstance(name, str) or not name or name.lower() in (kind.name for kind in BUILT_IN):
        raise InputError(f"a format needs a name that no built-in one has, not {name!r}")
    if not all(isinstance(ending, str) and ending.strip(".") for ending in endings):
        raise InputError(f"the suffixes of the format {name!r} must be text such as '.acme', not {suffixes!r}")
    if signature is not None and not (isinstance(signature, bytes) and 0 < len(signature) <= HEAD_BYTES):
        raise InputError(f"the signature of the format {name!r} must be 1 to {HEAD_BYTES} bytes, not {signature!r}")

    def register(read: Read) -> Read:
        dotted = tuple("." + ending.lower().lstrip(".") for ending in endings)
        pattern = re.escape(signature) if signature else None
        ADDED[name.lower()] = Format(name.lower(), name, dotted, pattern, read=read)
        return read

    return register


@functools.cache
def _load_installed() -> None:
    """Import the modules that other packages name as entry points, so that they register their formats."""
    for entry_point in entry_points(group="rnsgp_pipe.formats"):
        entry_point.load()


def formats() -> dict[str, Format]:
    """The formats that can be read, by name. A user's come first, so that they can claim a built-in suffix."""
    # Unlike the cache itself, its count of misses also shows a call that has failed or is still running.
    if not _load_installed.cache_info().misses:
        _load_installed()
    return ADDED | {kind.name: kind for kind in BUILT_IN}


def without_compression(name: str) -> str:
    """A file's name in lower case, less a last suffix such as .gz."""
    stem, suffix = os.path.splitext(name.lower())
    return stem if suffix in COMPRESSIONS else name.lower()


def detect(head: bytes, name: str, members: Collection[str] = ()) -> Format:
    """The format of a file, by its first bytes or its `members` if it is a zip archive, and else by its name."""
    name = without_compression(name)
    # Several formats are SQLite databases, which only the suffix tells apart.
    unread_by_suffix_first = sorted(NOT_READ, key=lambda kind: not name.endswith(kind.suffixes))
    known = [*formats().values(), *unread_by_suffix_first]
    for kind in known:
        by_bytes = kind.signature and re.match(kind.signature, head, re.DOTALL)
        by_users_suffix = kind.read and not kind.signature and name.endswith(kind.suffixes)
        by_member = any(member in members for member in kind.members)
        if by_bytes or by_users_suffix or by_member:
            return kind
    # Any maker calls its files .bin.
    if name.endswith(".bin"):
        return TEXT
    for kind in known:
        # Programs save text as .xls, so the content must be binary or text as the suffix says.
        if name.endswith(kind.suffixes) and kind.binary != is_text(head) and not kind.read:
            return kind
    return TEXT


def is_candidate(path: str | os.PathLike[str]) -> bool:
    """Whether the name of a file, or of a *.zarr folder, is that of a recording."""
    parts = os.fspath(path).replace("\\", "/").rstrip("/").lower().split("/")
    name = parts[-1]
    # Office keeps a lock file called ~$name, and macOS adds the folder __MACOSX to its archives.
    is_hidden = name.startswith((".", "~$")) or "__macosx" in parts
    if is_hidden or _PROSE.fullmatch(name):
        return False
    folder_and_name = "/".join(parts[-2:])
    if _SIDECAR.fullmatch(name) or _SIDECAR.fullmatch(folder_and_name):
        return False
    suffixes = tuple(suffix for kind in formats().values() for suffix in kind.suffixes)
    return name.endswith(".zip") or without_compression(name).endswith(suffixes)


def is_doubtful(name: str) -> bool:
    """Whether a candidate's name leaves it open that the file is something else."""
    inner_name = without_compression(name)
    if any(inner_name.endswith(kind.suffixes) and not kind.signature for kind in ADDED.values()):
        return False
    if name.lower().endswith(".zip") and not is_candidate(inner_name):
        return True
    return inner_name.endswith(DOUBTFUL)


def markdown_tables() -> tuple[str, str]:
    """The docs' tables of the formats that are read, and of those that are only named."""

    def code(items: Iterable[str | None]) -> str:
        return ", ".join(f"`{item}`" for item in items if item)

    def table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
        rule = ("---",) * len(header)
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))

    read = [(code([kind.name]), kind.title, code(kind.suffixes), code([kind.extra])) for kind in BUILT_IN]
    unread = [(kind.title, code(kind.suffixes), str(kind.convert)) for kind in NOT_READ]
    return table(("`format`", "files", "suffixes", "extra"), read), table(("files", "suffixes", "remedy"), unread)

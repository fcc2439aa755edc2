"""Which of the files in a folder are meant as recordings."""

import os
import re

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zip")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
_BINARY = (".cwa", ".bin", ".gt3x", ".parquet", ".pq", ".nc", ".nc4", ".zarr")
_PROSE = re.compile(
    r"(read[ _-]?me|licen[cs]e|copying|copyright|notice|citation|change(s|log)|authors|requirements"
    r"|(md5|sha\d+)sums?|checksums?)(?![a-z]).*|(notes?|info|description|manifest)\.txt"
)
# Phone apps and Empatica write these tables, which hold no samples, beside the sensors' files.
_SIDECAR = re.compile(r"(metadata|annotation|tags)\.csv|meta/(device|time)\.csv")


def is_candidate(path: str | os.PathLike[str]) -> bool:
    """Whether a file, or a *.zarr folder, counts as a recording.

    Only the name decides, so that a broken or empty data file still counts and fails with its reason.
    """
    parts = os.fspath(path).replace("\\", "/").rstrip("/").lower().split("/")
    name = parts[-1]
    if name.startswith((".", "~$")) or "__macosx" in parts or _PROSE.fullmatch(name):
        return False
    if _SIDECAR.fullmatch(name) or _SIDECAR.fullmatch("/".join(parts[-2:])):
        return False
    stem, suffix = os.path.splitext(name)
    return (stem if suffix in COMPRESSIONS else name).endswith(_TEXT + _BINARY)

"""Unpacking within the limit on size, and choosing among the members, sheets or sensors of one file."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO, Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.names import SENSORS, sensor_named
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import spell

# The module that unpacks a file, by the bytes that it begins with.
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_SIGNATURE_BYTES = 8
_STEP_BYTES = 1 << 20
# A file is suspect while it unpacks at more than the limit on the ratio, divided by this.
_SUSPECT_DIVISOR = 20
# The bit among a zip member's flags.
_ENCRYPTED = 1
# A name of one word, such as Gyroscope or ACC, but not GyroscopeUncalibrated or acc_2.
_ONE_WORD = re.compile(r"[^\W\d_][^\W\d_A-Z]*|[A-Z]+")
# A message lists at most so many names, and shortens each to less than so many characters.
_MOST_NAMES_LISTED = 24
_LISTED_CHARACTERS = 80


def decompressed(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """What gzip, bzip2 or xz has packed, or else the file itself."""
    file.seek(0)
    head = file.read(_SIGNATURE_BYTES)
    module = next((module for signature, module in _PACKERS.items() if head.startswith(signature)), None)
    if module is None:
        return file
    packed = file.seek(0, io.SEEK_END)
    file.seek(0)
    unpacked = io.BufferedReader(_Bounded(stack.enter_context(module.open(file)), packed))
    # While the ratio is suspect, unpack ahead: that reaches the limit much sooner than parsing would.
    suspect_ratio = limits.UNPACKED_RATIO / _SUSPECT_DIVISOR
    while unpacked.read(_STEP_BYTES) and unpacked.tell() > suspect_ratio * file.tell():
        pass
    return unpacked


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Open a member of a zip archive, if it keeps within the limit on unpacked size."""
    member = archive.getinfo(name)
    check_unpacked(member.file_size, member.compress_size)
    if member.header_offset < 0:
        raise zipfile.BadZipFile("a member starts before the archive does")
    try:
        return archive.open(member)
    # A password, or a method such as the Deflate64 that Windows uses for large files.
    except RuntimeError as error:
        cause = "it needs a password" if member.flag_bits & _ENCRYPTED else error
        raise InputError(f"cannot unpack {excerpt(name)} ({cause}); unpack the archive with another program") from None


def check_unpacked(size: int, packed: int) -> None:
    """Raise if `packed` bytes unpack to a `size` that passes both the limit on bytes and that on the ratio."""
    if size > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"the archive unpacks to more than the limit of {limits.UNPACKED_RATIO} times its size; "
            "if it really is a recording, unpack it first"
        )


class _Bounded(io.RawIOBase):
    """A decompressing file that stops at the limit on unpacked size."""

    def __init__(self, file: IO[bytes], packed: int) -> None:
        self._file = file
        self._packed = packed

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(_STEP_BYTES):
                pass
            whence = io.SEEK_CUR
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read(len(buffer))
        except OSError as error:
            # gzip and bz2 report bad data in this way, with no number from the system.
            if error.errno is None and type(error) in (OSError, gzip.BadGzipFile):
                raise InputError(f"the archive is damaged or cut short ({error}); copy it again") from None
            raise
        check_unpacked(self._file.tell(), self._packed)
        buffer[: len(data)] = data
        return len(data)


def choose_parts(names: Sequence[str], wanted: str | None, option: str, whole: str) -> tuple[list[str], list[str]]:
    """The parts of `whole` that make one recording, and what to warn of.

    They are those that `wanted` names, or the only one, or else the part that is named after each motion sensor.
    Messages call the file `whole`, and point to the `option` with which the user chooses.
    """
    if wanted is None:
        chosen = list(names) if len(names) == 1 else _one_for_each_sensor(names)
    else:
        keys = [wanted] if _named(names, wanted) else [key.strip() for key in wanted.split(",")]
        matches = [_named(names, key) for key in keys]
        are_unique = all(len(parts) == 1 for parts in matches)
        chosen = [parts[0] for parts in matches] if are_unique else []
    if not chosen:
        cause = f"holds {len(names)} recordings" if wanted is None else f"has no single {excerpt(wanted)} among"
        raise InputError(f"{whole} {cause} ({_listing(names)}); choose with {spell(option)}")
    others = [name for name in names if name not in chosen]
    if wanted is not None or len(names) == 1:
        return chosen, []
    passed = f", and {_listing(others)} passed over" if others else ""
    return chosen, [f"{_listing(chosen)} read as one recording{passed}; {spell(option)} chooses otherwise"]


def part_named(names: Sequence[str], stem: str) -> str | None:
    """The part with this name, whatever its folder, ending and case, if there is just one."""
    matches = _named(names, stem)
    return matches[0] if len(matches) == 1 else None


def _stem(name: str) -> str:
    """A name without its folder and up to two endings, such as .csv.gz."""
    return re.sub(r"(\.[a-zA-Z]\w{1,6}){1,2}$", "", posixpath.basename(name))


def _named(names: Sequence[str], key: str) -> list[str]:
    """The names that `key` stands for, whatever its case: in full, else without the folder, else without the ending."""
    for spelling in (str, posixpath.basename, _stem):
        if matches := [name for name in names if spelling(name).lower() == key.lower()]:
            return matches
    return []


def _one_for_each_sensor(names: Sequence[str]) -> list[str]:
    """The part that is named after each motion sensor, all in one folder; empty if that choice is not clear.

    Of Accelerometer and AccelerometerUncalibrated, the name that says no more than the sensor is taken.
    Sensor Logger's TotalAcceleration comes before either, since its Accelerometer has no gravity.
    """
    plain_names = {name for name in names if _ONE_WORD.fullmatch(_stem(name))}
    chosen = []
    for sensor in SENSORS:
        if sensor == "acc" and (total := part_named(names, "TotalAcceleration")):
            chosen.append(total)
            plain_names.add(total)
            continue
        candidates = [name for name in names if sensor_named(_stem(name)) == sensor]
        if len(candidates) > 1:
            candidates = [name for name in candidates if name in plain_names]
            if len(candidates) != 1:
                return []
        chosen += candidates
    in_one_folder = len({posixpath.dirname(name) for name in chosen}) == 1
    return chosen if in_one_folder and (len(chosen) > 1 or chosen[0] in plain_names) else []


def _listing(names: Sequence[str]) -> str:
    """The names without the folder that they share, which may be longer than a message has room for."""
    shared_folder, _, _ = posixpath.commonprefix(list(names)).rpartition("/")
    shown = []
    for name in names[:_MOST_NAMES_LISTED]:
        name = name.removeprefix(shared_folder).lstrip("/")
        if len(name) >= _LISTED_CHARACTERS:
            kept = _LISTED_CHARACTERS - 1 - len("...")
            name = "..." + name[-kept:]
        shown.append(repr(name))
    if len(names) > _MOST_NAMES_LISTED:
        shown.append("...")
    return ", ".join(shown)

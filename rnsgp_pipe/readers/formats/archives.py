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

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_STEP_BYTES = 1 << 20


def decompressed(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """What gzip, bzip2 or xz has packed, or else the file itself."""
    file.seek(0)
    head = file.read(8)
    module = next((module for signature, module in _PACKERS.items() if head.startswith(signature)), None)
    if module is None:
        return file
    packed = file.seek(0, io.SEEK_END)
    file.seek(0)
    unpacked = io.BufferedReader(_Bounded(stack.enter_context(module.open(file)), packed))
    # While the ratio is suspect, unpack ahead: that reaches the limit much sooner than parsing would.
    while unpacked.read(_STEP_BYTES) and unpacked.tell() > limits.UNPACKED_RATIO / 20 * file.tell():
        pass
    return unpacked


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    member = archive.getinfo(name)
    check_unpacked(member.file_size, member.compress_size)
    if member.header_offset < 0:
        raise zipfile.BadZipFile("a member starts before the archive does")
    try:
        return archive.open(member)
    # A password, or a method such as the Deflate64 that Windows uses for large files.
    except RuntimeError as error:
        cause = "it needs a password" if member.flag_bits & 1 else error
        raise InputError(f"cannot unpack {excerpt(name)} ({cause}); unpack the archive with another program") from None


def check_unpacked(size: int, packed: int) -> None:
    if size > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"the archive unpacks to more than the limit of {limits.UNPACKED_RATIO} times its size; "
            "if it really is a recording, unpack it first"
        )


class _Bounded(io.RawIOBase):
    """A decompressing file that stops at the limit on unpacked size."""

    def __init__(self, file: IO[bytes], packed: int) -> None:
        self._file, self._packed = file, packed

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(1 << 20):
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
    """
    if wanted is None:
        chosen = list(names) if len(names) == 1 else _one_for_each_sensor(names)
    else:
        keys = [wanted] if _named(names, wanted) else [key.strip() for key in wanted.split(",")]
        found = [_named(names, key) for key in keys]
        chosen = [each[0] for each in found] if all(len(each) == 1 for each in found) else []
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
    return re.sub(r"(\.[a-zA-Z]\w{1,6}){1,2}$", "", posixpath.basename(name))


def _named(names: Sequence[str], key: str) -> list[str]:
    for spelling in (str, posixpath.basename, _stem):
        if found := [name for name in names if spelling(name).lower() == key.lower()]:
            return found
    return []


def _one_for_each_sensor(names: Sequence[str]) -> list[str]:
    """Of Accelerometer and AccelerometerUncalibrated, the name that says no more than the sensor is taken.

    Sensor Logger's TotalAcceleration comes before either, since its Accelerometer has no gravity.
    """
    chosen, plain = [], {name for name in names if re.fullmatch(r"[^\W\d_][^\W\d_A-Z]*|[A-Z]+", _stem(name))}
    for sensor in SENSORS:
        if sensor == "acc" and (total := part_named(names, "TotalAcceleration")):
            chosen.append(total)
            plain.add(total)
            continue
        own = [name for name in names if sensor_named(_stem(name)) == sensor]
        best = own if len(own) < 2 else [name for name in own if name in plain]
        if own and len(best) != 1:
            return []
        chosen += best
    together = len({posixpath.dirname(name) for name in chosen}) == 1
    return chosen if together and (len(chosen) > 1 or chosen[0] in plain) else []


def _listing(names: Sequence[str]) -> str:
    """The names without the folder that they share, which may be longer than a message has room for."""
    shared = len(posixpath.commonprefix(list(names)).rpartition("/")[0])
    shown = (name[shared:].lstrip("/") for name in names[:24])
    return ", ".join(repr(name if len(name) < 80 else "..." + name[-76:]) for name in shown) + ", ..." * (
        len(names) > 24
    )

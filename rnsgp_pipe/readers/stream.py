"""One pass over a recording, in repaired blocks."""

import errno
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.source import describe, open_table
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.repair.order import ordered
from rnsgp_pipe.readers.repair.spill import Spill
from rnsgp_pipe.readers.repair.track import Track
from rnsgp_pipe.readers.rows import Reading
from rnsgp_pipe.readers.table import Floats, Ints

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Block:
    time: Ints
    values: Floats
    subject: str | None = None
    restart: bool = False


@contextmanager
def _naming(source: object) -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the file."""
    name = describe(source)
    try:
        yield
    except RnsgpError as error:
        raise InputError(f"{name}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file; check the path") from None
    except MemoryError:
        raise
    # Decoders and remote file systems raise errors of any type on a damaged file.
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(f"{name}: no room for temporary files; free some, or set TMPDIR") from None
        detail = str(error).replace(os.fsdecode(source), name) if isinstance(source, str) else str(error)
        cause = "the file is damaged or cut short" if isinstance(error, _DAMAGE) else "cannot read the file"
        raise InputError(f"{name}: {cause} ({type(error).__name__}: {detail[:300]})") from error


class Stream:
    """An open recording. The package's docstring gives the contract."""

    def __init__(self, source: object, options: ReadOptions, storage_options: Mapping[str, Any] | None) -> None:
        self._source, self._options = source, options
        with _naming(source), ExitStack() as stack:
            table = open_table(source, options, storage_options, stack)
            self.reading = Reading(table, os.path.basename(describe(source)), options)
            self._stack = stack.pop_all()
        self.channels = tuple(column.name for column in self.reading.channels)
        self.units = tuple(column.unit for column in self.reading.channels)
        self.absolute = self.reading.clock.absolute
        self.has_subjects = bool(self.reading.subjects)
        self._tracks: dict[str | None, Track] = {}
        self._notes = Notes()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[Block]:
        with _naming(self._source):
            self._tracks, disordered = {}, set[str | None]()
            yield from self._in_file_order(disordered)
            if disordered:
                yield from self._sorted(disordered)
            if not self._tracks:
                raise InputError("; ".join(["no data rows could be read", *self._notes.warnings]))

    def _new_track(self, subject: str | None) -> Track:
        if len(self._tracks) >= limits.SUBJECTS and subject not in self._tracks:
            raise InputError(f"more than the limit of {limits.SUBJECTS:,} subjects; check {spell('subject_column')}")
        self.reading.check_spelling(subject or "")
        self._tracks[subject] = Track(self.reading, self._options)
        return self._tracks[subject]

    def _in_file_order(self, disordered: set[str | None]) -> Iterator[Block]:
        """The subjects whose time never steps back. The others are added to `disordered`."""
        self._notes = Notes()
        for subject, ticks, values in self.reading.rows(self._notes):
            if subject in disordered:
                continue
            track = self._tracks.get(subject) or self._new_track(subject)
            time = track.place(ticks, len(values))
            if track.follows_on(time):
                yield from _block(*track.push(time, values), subject)
                continue
            disordered.add(subject)
            if not self.has_subjects:
                return
        for subject, track in self._tracks.items():
            if subject not in disordered:
                yield from _block(*track.finish(), subject)

    def _sorted(self, subjects: set[str | None]) -> Iterator[Block]:
        """Read the file again, and sort these subjects' rows on disk."""
        begun = {subject for subject in subjects if self._tracks[subject].samples}
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="rnsgp-")))
        tracks = {subject: self._new_track(subject) for subject in list(self._tracks) if subject in subjects}
        spills = {subject: Spill(folder / str(n), len(self.channels)) for n, subject in enumerate(tracks)}
        self._notes = Notes()
        for subject, ticks, values in self.reading.rows(self._notes):
            if subject in tracks:
                spills[subject].append(tracks[subject].place(ticks, len(values)), values)
        for subject, track in tracks.items():
            restart = subject in begun
            for time, values in ordered(spills[subject], self._options.backward_time, self.reading.clock, track.notes):
                for block in _block(*track.push(time, values), subject, restart):
                    yield block
                    restart = False
            yield from _block(*track.finish(), subject, restart)

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        """What was found and repaired. Repairs to a long table's text count for each of its subjects."""
        track, hints = self._tracks[subject], self.reading.table.hints
        summary = track.summary()
        notes = (self.reading.notes, self._notes, track.notes)
        return {
            "format": hints.format,
            **summary,
            "nominal_rate": self.reading.rate,
            "time_zone": "UTC" if self.reading.clock.utc else None,
            "utc_offset": hints.utc_offset,
            "repairs": dict(self._notes.repairs + track.notes.repairs),
            "warnings": [warning for each in notes for warning in each.warnings],
        }


def _block(time: Ints, values: Floats, subject: str | None, restart: bool = False) -> Iterator[Block]:
    if len(time):
        yield Block(time, values, subject, restart)


def open_recording(
    source: object, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> Stream:
    """Open a path, an fsspec URL, a DataFrame or an xarray object, and work out its layout."""
    return Stream(source, options or ReadOptions(), storage_options)

"""One pass over a recording, in repaired blocks."""

import errno
import itertools
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from rnsgp_pipe.damage.stated_ranges import ranges_by_channel
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.readers import join
from rnsgp_pipe.readers.columns import find, with_units
from rnsgp_pipe.readers.formats.source import describe, open_tables
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.repair.idle import IDLE_SLEEP
from rnsgp_pipe.readers.repair.losses import overall_share
from rnsgp_pipe.readers.repair.order import ordered
from rnsgp_pipe.readers.repair.placeholders import without_placeholders
from rnsgp_pipe.readers.repair.spill import Spill
from rnsgp_pipe.readers.repair.track import Track
from rnsgp_pipe.readers.rows import Reading, SubjectRows, interpret_tables
from rnsgp_pipe.readers.table import Floats, Ints, SampleBlock
from rnsgp_pipe.readers.time.column import with_start

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
StorageOptions = Mapping[str, Any] | None


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the file."""
    try:
        yield
    except RnsgpError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file; check the path") from None
    except MemoryError:
        raise
    # Decoders and remote file systems raise errors of any type on a damaged file.
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(f"{name}: no room for temporary files; free some, or set TMPDIR") from None
        damaged = isinstance(error, _DAMAGE) or "zipfile" in _raised_in(error)
        cause = "the file is damaged or cut short" if damaged else "cannot read the file"
        raise InputError(f"{name}: {cause} ({type(error).__name__}: {scrub(str(error))[:300]})") from error


def _raised_in(error: BaseException) -> str:
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    return frame.tb_frame.f_globals.get("__name__", "") if frame else ""


class _SensorStream:
    """The channels of one file that share a clock, on their way through the repairs."""

    def __init__(self, source: str, reading: Reading, options: ReadOptions) -> None:
        self.source, self.reading, self.options = source, reading, options
        self.origin = "/".join(filter(None, [source, reading.table.hints.part]))
        self.tracks: dict[str | None, Track] = {}
        self._notes = Notes()

    def blocks(self) -> Iterator[SampleBlock]:
        with _naming(self.source):
            self.tracks, disordered = {}, set[str | None]()
            yield from self._in_file_order(disordered)
            if disordered:
                with tempfile.TemporaryDirectory(prefix="rnsgp-", ignore_cleanup_errors=True) as folder:
                    yield from self._sorted(disordered, Path(folder))
            if not self.tracks:
                raise InputError("; ".join(["no data rows could be read", *self._notes.warnings]))

    def _rows(self) -> Iterator[SubjectRows]:
        """Begin a pass over the file."""
        self._notes = Notes()
        rows = self.reading.rows(self._notes)
        # A user who has chosen a rule for time that steps back gets that rule alone.
        return rows if self.options.backward_time else without_placeholders(rows, self.reading.clock, self._notes)

    def _new_track(self, subject: str | None) -> Track:
        self.reading.check_spelling(subject or "")
        self.tracks[subject] = Track(self.reading, self.options)
        return self.tracks[subject]

    def _in_file_order(self, disordered: set[str | None]) -> Iterator[SampleBlock]:
        """The subjects whose time never steps back. The others are added to `disordered`."""
        for subject, ticks, values in self._rows():
            if subject in disordered:
                continue
            track = self.tracks.get(subject) or self._new_track(subject)
            time = track.place(ticks, len(values))
            if track.follows_on(time):
                yield from _block(*track.push(time, values), subject)
                continue
            disordered.add(subject)
            if not self.reading.subjects:
                return
        for subject, track in self.tracks.items():
            if subject not in disordered:
                yield from _block(*track.finish(), subject)

    def _sorted(self, subjects: set[str | None], folder: Path) -> Iterator[SampleBlock]:
        """Read the file again, and sort these subjects' rows on disk."""
        begun = {subject for subject in subjects if self.tracks[subject].samples}
        tracks = {subject: self._new_track(subject) for subject in list(self.tracks) if subject in subjects}
        spills = {subject: Spill(folder / str(n), len(self.reading.channels)) for n, subject in enumerate(tracks)}
        for subject, ticks, values in self._rows():
            if subject in tracks:
                spills[subject].append(tracks[subject].place(ticks, len(values)), values)
        for subject, track in tracks.items():
            restart = subject in begun
            for time, values in ordered(spills[subject], self.options.backward_time, self.reading.clock, track.notes):
                for block in _block(*track.push(time, values), subject, restart):
                    yield block
                    restart = False
            yield from _block(*track.finish(), subject, restart)

    @property
    def sleeps(self) -> bool:
        """Whether gaps of whole seconds are idle sleep. Those that damaged records leave look the same."""
        return self.reading.table.hints.sleeps and not self._notes.repairs["damaged_blocks_dropped"]

    def attributes(self, subject: str | None) -> dict[str, Any]:
        track, hints = self.tracks[subject], self.reading.table.hints
        summary = track.summary(self.sleeps)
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


def _block(time: Ints, values: Floats, subject: str | None, restart: bool = False) -> Iterator[SampleBlock]:
    if len(time):
        yield SampleBlock(time, values, subject, restart)


class Stream:
    """An open recording. The package's docstring gives the contract."""

    def __init__(self, sources: Sequence[tuple[object, ReadOptions, StorageOptions]]) -> None:
        self.name = " + ".join(describe(source) for source, _, _ in sources)
        self._sensors: list[_SensorStream] = []
        self._several_files = len(sources) > 1
        with ExitStack() as stack:
            # Files that share their options share the names in them: `channels` need not all be in each file.
            for options, alike in itertools.groupby(sources, lambda each: each[1]):
                self._open([(source, storage) for source, _, storage in alike], options, stack)
            self.readings = [sensor.reading for sensor in self._sensors]
            with _naming(self.name):
                self._check_joinable()
            self._stack = stack.pop_all()
        origins = [sensor.origin for sensor in self._sensors]
        columns = [(reading, column) for reading in self.readings for column in reading.channels]
        names = [[column.name for column in reading.channels] for reading in self.readings]
        clocks = join.on_device_clocks([reading.clock for reading in self.readings], names)
        for reading, clock in zip(self.readings, clocks, strict=True):
            reading.clock = clock
        self.channels = tuple(names[0] if len(names) == 1 else join.distinct_names(names, origins))
        self.units = tuple(column.unit for _, column in columns)
        self.sensors = tuple(self._label(reading) for reading, _ in columns)
        self.sensor_range = {
            name: list(limits)
            for name, (reading, column) in zip(self.channels, columns, strict=True)
            if (limits := reading.range_of(column))
        }
        with _naming(self.name):
            self._add_stated_ranges([options for _, options, _ in sources])
        self.absolute = self.readings[0].clock.absolute
        self.has_subjects = bool(self.readings[0].subjects)
        self.left_out = list(dict.fromkeys(name for reading in self.readings for name in reading.left_out))
        self._unions: dict[str | None, tuple[int, list[str]]] = {}  # samples and warnings

    def _add_stated_ranges(self, all_options: list[ReadOptions]) -> None:
        """The ranges that the user states prevail over the header's."""
        for stated in dict.fromkeys(options.sensor_range for options in all_options if options.sensor_range):
            ranges = ranges_by_channel(stated, self.channels, self.units)
            self.sensor_range |= ranges
            if not ranges:
                self.readings[0].notes.warn(
                    f"{spell('sensor_range')} names none of the channels {', '.join(self.channels[:24])}; "
                    "give their names or a pattern"
                )

    def _open(self, sources: list[tuple[object, StorageOptions]], options: ReadOptions, stack: ExitStack) -> None:
        sensors, columns = [], []
        for source, storage_options in sources:
            with _naming(name := describe(source)):
                tables = open_tables(source, options, storage_options, stack)
                readings, own = interpret_tables(tables, os.path.basename(name), options, len(sources) > 1)
            sensors += [_SensorStream(name, reading, options) for reading in readings]
            columns += own
        with _naming(" + ".join(describe(source) for source, _ in sources)):
            for key in options.channels or () if options.channels != ("all",) else ():
                find(columns, key, "channels")
            channels = iter(with_units([each for s in sensors for each in s.reading.channels], options.units or ()))
        # Beside a sensor that has dates, `start_time` is for those that lack them.
        some_undated = not all(sensor.reading.clock.absolute for sensor in sensors)
        for reading in (sensor.reading for sensor in sensors):
            reading.channels = list(itertools.islice(channels, len(reading.channels)))
            dated = some_undated and reading.clock.absolute
            reading.clock = with_start(
                reading.clock, reading.table, replace(options, start_time=None) if dated else options
            )
        self._sensors += sensors

    def _check_joinable(self) -> None:
        names = [excerpt(os.path.basename(sensor.origin)) for sensor in self._sensors]
        join.check_comparable([reading.clock for reading in self.readings], names)
        if len({bool(reading.subjects) for reading in self.readings}) > 1:
            raise InputError(f"only some of the tables name their subjects; check {spell('subject_column')}")

    def _label(self, reading: Reading) -> str:
        """The name of a sensor's first channel without its axis, or with it if another sensor's would be the same."""
        firsts = [self.channels[positions.start] for positions in self._positions()]
        stems = [name.removesuffix("_x") for name in firsts]
        return (stems if len(set(stems)) == len(stems) else firsts)[self.readings.index(reading)]

    def _positions(self) -> list[range]:
        edges = itertools.accumulate((len(reading.channels) for reading in self.readings), initial=0)
        return [range(*pair) for pair in itertools.pairwise(edges)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[SampleBlock]:
        return self._sensors[0].blocks() if len(self._sensors) == 1 else self._joined()

    def _joined(self) -> Iterator[SampleBlock]:
        """Each sensor is repaired alone and kept on disk, so that no two passes over one file interleave."""
        folder = Path(
            self._stack.enter_context(tempfile.TemporaryDirectory(prefix="rnsgp-", ignore_cleanup_errors=True))
        )
        spills: dict[str | None, list[Spill]] = {}
        for number, sensor in enumerate(self._sensors):
            for block in sensor.blocks():
                if block.subject not in spills:
                    widths = enumerate(len(reading.channels) for reading in self.readings)
                    spills[block.subject] = [Spill(folder / f"{len(spills)}-{n}", width) for n, width in widths]
                with _naming(self.name):
                    if block.restart:
                        spills[block.subject][number].remove()
                    spills[block.subject][number].append(block.time, block.values)
        for subject, own in spills.items():
            samples, shifts = 0, self._shifts(subject)
            for time, values in join.merged(own, shifts):
                samples += len(time)
                yield SampleBlock(time, values, subject)
            spans = [
                (spill.time_at(0) + shift, spill.time_at(spill.count - 1) + shift)
                for spill, shift in zip(own, shifts, strict=True)
                if spill.count
            ]
            apart = max(start for start, _ in spans) > min(end for _, end in spans)
            self._unions[subject] = samples, ["the sensors do not all overlap in time; is this one wearing?"] * apart

    def _shifts(self, subject: str | None) -> list[int]:
        """`start_time` puts every sensor's first sample there. Those that began later are moved back to their place."""
        moved = {
            sensor: track.shift
            for sensor in self._sensors
            if sensor.options.start_time and sensor.reading.clock.start is not None and not sensor.reading.clock.rate
            if (track := sensor.tracks.get(subject)) and track.shift is not None
        }
        # The sensor that began first was moved furthest.
        return [
            max(moved[other] for other in moved if other.options == sensor.options) - moved[sensor]
            if sensor in moved
            else 0
            for sensor in self._sensors
        ]

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        """What was found and repaired. Repairs to a long table's text count for each of its subjects."""
        each, held, rates = [], dict[str, int](), dict[str, float | None]()
        lost: dict[str, float | None] = {}
        for sensor, positions in zip(self._sensors, self._positions(), strict=True):
            if subject in sensor.tracks:
                each.append(own := sensor.attributes(subject))
                if self._several_files:
                    own["warnings"] = [f"{os.path.basename(sensor.source)}: {line}" for line in own["warnings"]]
                own_held = {} if sensor.options.repeats == "keep" else sensor.tracks[subject].held.channels()
                held |= {self.channels[positions[n]]: rows for n, rows in own_held.items()}
                rates |= {self.channels[position]: own["sample_rate"] for position in positions}
                shares = sensor.tracks[subject].losses.shares(sensor.sleeps)
                lost |= {self.channels[position]: share for position, share in zip(positions, shares, strict=True)}
        found = each[0]
        if len(self._sensors) > 1:
            samples, warnings = self._unions[subject]
            found = join.joint_attributes(each, samples) | {"channel_rates": rates}
            found["lost"] = overall_share(list(lost.values()))
            found["warnings"] += warnings
        if held:
            found["warnings"].append(
                f"{', '.join(list(held)[:24])} repeat each value for up to {max(held.values())} rows, as a slower "
                f"sensor does; only the first is smoothed as a sample (see {spell('repeats')})"
            )
        optional: dict[str, Any] = {
            "sensor_range": self.sensor_range,
            "left_out": self.left_out,
            "held_channels": held,
            "idle": "keep" if all(sensor.options.idle == "keep" for sensor in self._sensors) else None,
            "long_gaps": IDLE_SLEEP if all(sensor.sleeps for sensor in self._sensors) else None,
            "channel_lost": lost if len(set(lost.values())) > 1 else None,
            "local_zone": next(filter(None, (sensor.options.time_zone for sensor in self._sensors)), None),
        }
        return found | {key: value for key, value in optional.items() if value}


def open_recording(
    source: object,
    options: ReadOptions | Sequence[ReadOptions] | None = None,
    storage_options: StorageOptions | Sequence[StorageOptions] = None,
) -> Stream:
    """Open a path, an fsspec URL, a DataFrame or an xarray object, or a list of those, and work out the layout.

    For a list, the options are one for all or one for each.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    paths = [os.fspath(each) for each in sources if isinstance(each, str | os.PathLike)]
    if not sources:
        raise InputError("the list of files is empty; name at least one")
    if twice := [path for number, path in enumerate(paths) if path in paths[:number]]:
        raise InputError(f"{describe(twice[0])}: the list names this file twice")

    def for_each(given: Any) -> list[Any]:
        return list(given) if isinstance(given, list | tuple) else [given] * len(sources)

    each = zip(sources, for_each(options or ReadOptions()), for_each(storage_options), strict=True)
    return Stream(list(each))

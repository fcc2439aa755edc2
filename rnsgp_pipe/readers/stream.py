"""One pass over a recording, in repaired blocks."""

import errno
import itertools
import lzma
import operator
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
from rnsgp_pipe.readers.columns import Column, find, with_units
from rnsgp_pipe.readers.formats.source import describe, open_tables
from rnsgp_pipe.readers.notes import MOST_LISTED, Notes, excerpt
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

_ERRORS_OF_DAMAGED_FILES = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
# The most characters of another library's error that a message repeats.
_LONGEST_CAUSE = 300
StorageOptions = Mapping[str, Any] | None


@contextmanager
def _errors_naming(name: str) -> Iterator[None]:
    """Turn whatever goes wrong into an `InputError` that begins with the file's name."""
    try:
        yield
    except RnsgpError as error:
        message = str(error).removeprefix(f"{name}: ")
        raise InputError(f"{name}: {message}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file; check the path") from None
    except MemoryError:
        raise
    # Decoders and remote file systems raise errors of any type on a damaged file.
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(f"{name}: no room for temporary files; free some, or set TMPDIR") from None
        damaged = isinstance(error, _ERRORS_OF_DAMAGED_FILES) or "zipfile" in _module_that_raised(error)
        problem = "the file is damaged or cut short" if damaged else "cannot read the file"
        cause = scrub(str(error))[:_LONGEST_CAUSE]
        raise InputError(f"{name}: {problem} ({type(error).__name__}: {cause})") from error


def _module_that_raised(error: BaseException) -> str:
    """The name of the module in which an error began."""
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    return frame.tb_frame.f_globals.get("__name__", "") if frame else ""


def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="rnsgp-", ignore_cleanup_errors=True)


class _SensorStream:
    """The channels of one file that share a clock, on their way through the repairs."""

    def __init__(self, source: str, reading: Reading, options: ReadOptions) -> None:
        self.source = source
        self.reading = reading
        self.options = options
        # The file's name, followed by the member, sheet or variable if it has several.
        self.origin = "/".join(filter(None, [source, reading.table.hints.part]))
        self.tracks: dict[str | None, Track] = {}  # by subject
        self._notes = Notes()  # of the latest pass over the file

    def blocks(self) -> Iterator[SampleBlock]:
        """The repaired samples. A subject whose rows turn out not to be in time order is read a second time."""
        with _errors_naming(self.source):
            self.tracks = {}
            disordered: set[str | None] = set()
            yield from self._in_file_order(disordered)
            if disordered:
                with _scratch_folder() as folder:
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
        """Start a subject's repairs from the beginning."""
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
        already_begun = {subject for subject in subjects if self.tracks[subject].samples}
        tracks = {subject: self._new_track(subject) for subject in list(self.tracks) if subject in subjects}
        width = len(self.reading.channels)
        spills = {subject: Spill(folder / str(number), width) for number, subject in enumerate(tracks)}
        for subject, ticks, values in self._rows():
            if subject in tracks:
                time = tracks[subject].place(ticks, len(values))
                spills[subject].append(time, values)

        rule = self.options.backward_time
        for subject, track in tracks.items():
            restart = subject in already_begun
            for time, values in ordered(spills[subject], rule, self.reading.clock, track.notes):
                for block in _block(*track.push(time, values), subject, restart):
                    yield block
                    restart = False
            yield from _block(*track.finish(), subject, restart)

    @property
    def sleeps(self) -> bool:
        """Whether gaps of whole seconds are idle sleep. Those that damaged records leave look the same."""
        return self.reading.table.hints.sleeps and not self._notes.repairs["damaged_blocks_dropped"]

    def attributes(self, subject: str | None) -> dict[str, Any]:
        """What was measured and repaired in one subject's rows of this sensor."""
        track = self.tracks[subject]
        hints = self.reading.table.hints
        # The summary adds warnings of its own, so it is made before they are collected.
        summary = track.summary(self.sleeps)
        return {
            "format": hints.format,
            **summary,
            "nominal_rate": self.reading.rate,
            "time_zone": "UTC" if self.reading.clock.utc else None,
            "utc_offset": hints.utc_offset,
            "repairs": dict(self._notes.repairs + track.notes.repairs),
            "warnings": self.reading.notes.warnings + self._notes.warnings + track.notes.warnings,
        }


def _block(time: Ints, values: Floats, subject: str | None, restart: bool = False) -> Iterator[SampleBlock]:
    """Yield one block, or none if there are no samples."""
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
            for options, alike in itertools.groupby(sources, operator.itemgetter(1)):
                self._open([(source, storage) for source, _, storage in alike], options, stack)
            self.readings = [sensor.reading for sensor in self._sensors]
            with _errors_naming(self.name):
                self._check_joinable()
            self._stack = stack.pop_all()

        names_by_sensor = [reading.channel_names for reading in self.readings]
        clocks = join.on_device_clocks([reading.clock for reading in self.readings], names_by_sensor)
        for reading, clock in zip(self.readings, clocks, strict=True):
            reading.clock = clock

        if len(self._sensors) == 1:
            self.channels = tuple(names_by_sensor[0])
        else:
            origins = [sensor.origin for sensor in self._sensors]
            self.channels = tuple(join.distinct_names(names_by_sensor, origins))
        columns = [(reading, column) for reading in self.readings for column in reading.channels]
        self.units = tuple(column.unit for _, column in columns)
        self.sensors = tuple(self._sensor_label(reading) for reading, _ in columns)

        self.sensor_range: dict[str, list[float]] = {}
        for name, (reading, column) in zip(self.channels, columns, strict=True):
            if limits := reading.range_of(column):
                self.sensor_range[name] = list(limits)
        with _errors_naming(self.name):
            self._add_stated_ranges([options for _, options, _ in sources])

        self.absolute = self.readings[0].clock.absolute
        self.has_subjects = bool(self.readings[0].subjects)
        self.left_out = list(dict.fromkeys(name for reading in self.readings for name in reading.left_out))
        # For every subject whose sensors were joined: the number of samples, and the warnings.
        self._unions: dict[str | None, tuple[int, list[str]]] = {}

    def _add_stated_ranges(self, all_options: list[ReadOptions]) -> None:
        """Add the sensor ranges that the user states, which prevail over the header's."""
        statements = dict.fromkeys(options.sensor_range for options in all_options if options.sensor_range)
        for stated in statements:
            ranges = ranges_by_channel(stated, self.channels, self.units)
            self.sensor_range |= ranges
            if not ranges:
                self.readings[0].notes.warn(
                    f"{spell('sensor_range')} names none of the channels {', '.join(self.channels[:MOST_LISTED])}; "
                    "give their names or a pattern"
                )

    def _open(self, sources: list[tuple[object, StorageOptions]], options: ReadOptions, stack: ExitStack) -> None:
        """Open files that share their options, and add a sensor for every clock in them."""
        sensors: list[_SensorStream] = []
        columns: list[Column] = []
        for source, storage_options in sources:
            name = describe(source)
            with _errors_naming(name):
                tables = open_tables(source, options, storage_options, stack)
                readings, file_columns = interpret_tables(
                    tables, os.path.basename(name), options, among_files=len(sources) > 1
                )
            sensors += [_SensorStream(name, reading, options) for reading in readings]
            columns += file_columns

        readings = [sensor.reading for sensor in sensors]
        with _errors_naming(" + ".join(describe(source) for source, _ in sources)):
            if options.channels and options.channels != ("all",):
                for key in options.channels:
                    find(columns, key, "channels")  # refuses a channel that none of the files has
            channels = [column for reading in readings for column in reading.channels]
            channels_with_units = iter(with_units(channels, options.units or ()))

        some_undated = not all(reading.clock.absolute for reading in readings)
        for reading in readings:
            reading.channels = list(itertools.islice(channels_with_units, len(reading.channels)))
            # Beside a sensor that has dates, `start_time` is for those that lack them.
            keeps_its_dates = some_undated and reading.clock.absolute
            clock_options = replace(options, start_time=None) if keeps_its_dates else options
            reading.clock = with_start(reading.clock, reading.table, clock_options)
        self._sensors += sensors

    def _check_joinable(self) -> None:
        """Refuse sensors whose clocks cannot be compared, or of which only some name their subjects."""
        names = [excerpt(os.path.basename(sensor.origin)) for sensor in self._sensors]
        join.check_comparable([reading.clock for reading in self.readings], names)
        if len({bool(reading.subjects) for reading in self.readings}) > 1:
            raise InputError(f"only some of the tables name their subjects; check {spell('subject_column')}")

    def _sensor_label(self, reading: Reading) -> str:
        """The name of a sensor's first channel without its axis, or with it if another sensor's would be the same."""
        first_channels = [self.channels[positions.start] for positions in self._channel_positions()]
        stems = [name.removesuffix("_x") for name in first_channels]
        labels = stems if len(set(stems)) == len(stems) else first_channels
        return labels[self.readings.index(reading)]

    def _channel_positions(self) -> list[range]:
        """For every sensor, where its channels lie among those of the recording."""
        widths = (len(reading.channels) for reading in self.readings)
        edges = itertools.accumulate(widths, initial=0)
        return [range(start, stop) for start, stop in itertools.pairwise(edges)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[SampleBlock]:
        return self._sensors[0].blocks() if len(self._sensors) == 1 else self._joined()

    def _joined(self) -> Iterator[SampleBlock]:
        """The samples of several sensors on the union of their time stamps, subject after subject."""
        for subject, spills in self._spill_sensors().items():
            shifts = self._shifts(subject)
            samples = 0
            for time, values in join.merged(spills, shifts):
                samples += len(time)
                yield SampleBlock(time, values, subject)
            warnings = []
            if not join.all_overlap(spills, shifts):
                warnings.append("the sensors do not all overlap in time; check that they were recorded together")
            self._unions[subject] = samples, warnings

    def _spill_sensors(self) -> dict[str | None, list[Spill]]:
        """Repair the sensors one by one, and keep their samples on disk, in a spill for every subject and sensor.

        In this way no two passes over one file interleave.
        """
        folder = Path(self._stack.enter_context(_scratch_folder()))
        widths = [len(reading.channels) for reading in self.readings]
        spills: dict[str | None, list[Spill]] = {}
        for sensor_number, sensor in enumerate(self._sensors):
            for block in sensor.blocks():
                if block.subject not in spills:
                    subject_number = len(spills)
                    spills[block.subject] = [
                        Spill(folder / f"{subject_number}-{number}", width) for number, width in enumerate(widths)
                    ]
                spill = spills[block.subject][sensor_number]
                with _errors_naming(self.name):
                    if block.restart:
                        spill.remove()
                    spill.append(block.time, block.values)
        return spills

    def _shifts(self, subject: str | None) -> list[int]:
        """The nanoseconds to add to every sensor's times, so that the sensors keep their true offsets.

        `start_time` has put the first sample of every sensor at the same moment, also of those that began later.
        """
        moved_by: dict[_SensorStream, int] = {}
        for sensor in self._sensors:
            clock = sensor.reading.clock
            track = sensor.tracks.get(subject)
            stamps_were_moved = sensor.options.start_time and clock.start is not None and not clock.rate
            if stamps_were_moved and track and track.shift is not None:
                moved_by[sensor] = track.shift

        shifts = dict.fromkeys(self._sensors, 0)
        for sensor, shift in moved_by.items():
            # The sensor that began first was moved furthest.
            furthest = max(moved_by[other] for other in moved_by if other.options == sensor.options)
            shifts[sensor] = furthest - shift
        return list(shifts.values())

    def attributes(self, subject: str | None = None) -> dict[str, Any]:
        """What was found and repaired. Repairs to a long table's text count for each of its subjects."""
        by_sensor = []
        # These three are by channel.
        held_rows: dict[str, int] = {}
        rates: dict[str, float | None] = {}
        lost: dict[str, float | None] = {}
        for sensor, positions in zip(self._sensors, self._channel_positions(), strict=True):
            if subject not in sensor.tracks:
                continue
            track = sensor.tracks[subject]
            names = [self.channels[position] for position in positions]
            attributes = sensor.attributes(subject)
            if self._several_files:
                file_name = os.path.basename(sensor.source)
                attributes["warnings"] = [f"{file_name}: {warning}" for warning in attributes["warnings"]]
            by_sensor.append(attributes)
            if sensor.options.repeats != "keep":
                held_rows |= {names[channel]: rows for channel, rows in track.held.channels().items()}
            rates |= dict.fromkeys(names, attributes["sample_rate"])
            lost.update(zip(names, track.losses.shares(sensor.sleeps), strict=True))

        attributes = by_sensor[0]
        if len(self._sensors) > 1:
            samples, warnings = self._unions[subject]
            attributes = join.joint_attributes(by_sensor, samples)
            attributes["channel_rates"] = rates
            attributes["lost"] = overall_share(list(lost.values()))
            attributes["warnings"] += warnings
        if held_rows:
            held_names = ", ".join(list(held_rows)[:MOST_LISTED])
            attributes["warnings"].append(
                f"{held_names} repeat each value for up to {max(held_rows.values())} rows, as a slower "
                f"sensor does; only the first is smoothed as a sample; "
                f"to use every row, give {spell('repeats', 'keep')}"
            )
        return attributes | self._optional_attributes(held_rows, lost)

    def _optional_attributes(self, held_rows: dict[str, int], lost: dict[str, float | None]) -> dict[str, Any]:
        """The attributes that a recording has only where they apply."""
        zones = (sensor.options.time_zone for sensor in self._sensors)
        optional: dict[str, Any] = {
            "sensor_range": self.sensor_range,
            "left_out": self.left_out,
            "held_channels": held_rows,
            "idle": "keep" if all(sensor.options.idle == "keep" for sensor in self._sensors) else None,
            "long_gaps": IDLE_SLEEP if all(sensor.sleeps for sensor in self._sensors) else None,
            "channel_lost": lost if len(set(lost.values())) > 1 else None,
            "local_zone": next(filter(None, zones), None),
        }
        return {key: value for key, value in optional.items() if value}


def open_recording(
    source: object,
    options: ReadOptions | Sequence[ReadOptions] | None = None,
    storage_options: StorageOptions | Sequence[StorageOptions] = None,
) -> Stream:
    """Open a path, an fsspec URL, a DataFrame or an xarray object, or a list of those, and work out the layout.

    For a list, the options are one for all or one for each.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("the list of files is empty; name at least one")
    paths = [os.fspath(item) for item in sources if isinstance(item, str | os.PathLike)]
    for position, path in enumerate(paths):
        if path in paths[:position]:
            raise InputError(f"{describe(path)}: the list names this file twice")

    def per_source(setting: Any) -> list[Any]:
        return list(setting) if isinstance(setting, list | tuple) else [setting] * len(sources)

    all_options = per_source(options or ReadOptions())
    all_storage_options = per_source(storage_options)
    return Stream(list(zip(sources, all_options, all_storage_options, strict=True)))

"""One subject's rows on their way through the repairs."""

from typing import Any

import numpy as np

from rnsgp_pipe.damage.fillers.finding import lost_together
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.notes import MOST_LISTED, Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.repair.bursts import Bursts
from rnsgp_pipe.readers.repair.fillers import FillerCount
from rnsgp_pipe.readers.repair.held import Held
from rnsgp_pipe.readers.repair.idle import Idle
from rnsgp_pipe.readers.repair.losses import Losses, overall_share
from rnsgp_pipe.readers.repair.shared import SharedStamps
from rnsgp_pipe.readers.repair.steps import Steps
from rnsgp_pipe.readers.rows import Reading
from rnsgp_pipe.readers.table import YEAR, Floats, Ints
from rnsgp_pipe.readers.time.timeline import Timeline

_AXES = 3
# Recordings are mixed in one table if, once sorted, more than this share of the rows, and more than this many, lie on
# another's stamp.
_MIXED_SHARE = 0.25
_FEW_ROWS = 4
# Rows that were spread count as such only if time steps back more often than once in this many rows, but not in most.
_ROWS_TO_A_STEP_BACK = 20


def _accelerometers(channels: list[Column]) -> list[list[int]]:
    """The positions of the three axes of every accelerometer."""
    by_qualifier: dict[str, list[int]] = {}
    for position, column in enumerate(channels):
        if column.meaning.sensor == "acc":
            by_qualifier.setdefault(column.meaning.qualifier, []).append(position)
    return [axes for axes in by_qualifier.values() if len(axes) == _AXES]


def _stamp_stages(reading: Reading, options: ReadOptions, notes: Notes) -> list[Bursts | SharedStamps]:
    """The stages that make the times strictly increasing."""
    clock = reading.clock
    stages: list[Bursts | SharedStamps] = []
    if options.bursts != "keep" and not clock.rate:
        stages.append(Bursts(reading.rate, notes, only_regular=options.shared_stamps is not None))
    rule = options.shared_stamps or ("spread" if clock.counts_packets else None)
    stages.append(SharedStamps(rule, reading.rate, notes))
    return stages


def _idle_stages(reading: Reading, options: ReadOptions, notes: Notes) -> list[Idle]:
    """The stages that set idle sleep to NaN: one for all motion channels, and one for every accelerometer alone."""
    channels = reading.channels
    motion = [position for position, column in enumerate(channels) if column.meaning.role == "motion"]
    watched = motion or list(range(len(channels)))
    requested = options.idle == "missing"
    # One or two channels may well stand still by themselves, so they are judged only on request.
    if options.idle == "keep" or (len(watched) < _AXES and not requested):
        return []

    held_is_idle = None
    if requested:
        held_is_idle = True
    elif not reading.table.hints.may_fill_idle:
        held_is_idle = False
    only_gyroscope = all(channels[position].meaning.sensor == "gyr" for position in watched)
    stages = [Idle(watched, notes, zero_is_a_reading=only_gyroscope, held_is_idle=held_is_idle)]
    # One of several accelerometers may drop out alone.
    for axes in _accelerometers(channels):
        if axes != watched:
            stages.append(Idle(axes, notes, zero_is_a_reading=False, held_is_idle=held_is_idle))
    return stages


class Track:
    """Takes one subject's rows of one sensor through the repairs, and keeps count of what they find.

    Give every batch to `place` for its times, and then, in time order, to `push`. Call `finish` after the last.
    """

    def __init__(self, reading: Reading, options: ReadOptions) -> None:
        clock = reading.clock
        self._clock = clock
        self._options = options
        self._nominal_rate = reading.rate
        self._names = reading.channel_names
        self.notes = Notes()

        self._timeline = Timeline(clock, self.notes)
        self._stages: list[Bursts | SharedStamps | Idle] = [
            *_stamp_stages(reading, options, self.notes),
            *_idle_stages(reading, options, self.notes),
        ]
        # The nanoseconds that put the first sample at the clock's start; None until that sample has come.
        self.shift: int | None = None if clock.start is not None else 0
        self._latest: int | None = None  # the last time that `follows_on` has seen

        # These only watch the samples that leave the stages.
        self.rows = 0
        self.samples = 0
        self.held = Held()
        self.losses = Losses(len(self._names))
        self._steps = Steps(clock.absolute and not clock.utc, self.notes)
        self._empty_channels = list(range(len(self._names)))  # that have had no value yet
        units = [column.unit for column in reading.channels]
        sensors = [] if options.idle == "keep" else lost_together(self._names, units)
        self._fillers = FillerCount(sensors, self.held, self.notes, self.losses.add)

    def place(self, ticks: Ints | None, count: int) -> Ints:
        """The times of the next `count` rows of the file, in ns, before any repair."""
        self.rows += count
        return self._timeline.place(ticks, count)

    def follows_on(self, time: Ints) -> bool:
        """Whether the next rows keep the time order, with no leap of a year, which could be a stray stamp."""
        steps = np.diff(time, prepend=time[0] if self._latest is None else self._latest)
        self._latest = int(time[-1])
        back = steps < 0
        if back.any() and self._options.backward_time == "refuse":
            row = self.rows - len(time) + int(back.argmax()) + 1
            raise InputError(
                f"time steps back at data row {row}; "
                f"give {spell('backward_time', 'sort')} or {spell('backward_time', 'continue')}"
            )
        return not back.any() and bool(steps.max() < YEAR)

    def push(self, time: Ints, values: Floats, final: bool = False) -> tuple[Ints, Floats]:
        """Take rows in time order, and give the samples that are ready."""
        for stage in self._stages:
            time, values = stage.push(time, values, final)
        if not len(time):
            return time, values
        self.samples += len(time)
        self._steps.add(time)
        self.held.add(values)
        self._fillers.add(time, values)
        self._empty_channels = [channel for channel in self._empty_channels if np.isnan(values[:, channel]).all()]
        if self.shift is None:
            self.shift = (self._clock.start or 0) - int(time[0])
        if self.shift:
            time = time + self.shift
        return time, values

    def finish(self) -> tuple[Ints, Floats]:
        """Give the samples that the stages still hold, and make the checks that need the whole recording."""
        last_samples = self.push(np.empty(0, np.int64), np.empty((0, len(self._names))), final=True)
        self._fillers.finish()
        if self._empty_channels:
            names = ", ".join(excerpt(self._names[channel]) for channel in self._empty_channels[:MOST_LISTED])
            self.notes.warn(f"no values at all in {names}")
        self._refuse_mixed_recordings()
        return last_samples

    def _refuse_mixed_recordings(self) -> None:
        """Refuse rows that sorting has put on each other's stamps, unless the user has chosen a rule for them."""
        repairs = self.notes.repairs
        steps_back = repairs["backward_steps_sorted"]
        if self._options.shared_stamps or self._options.backward_time or not steps_back:
            return
        mixed_rows = repairs["shared_stamps_averaged"]
        if self.rows / _ROWS_TO_A_STEP_BACK < steps_back < self.rows / 2:
            mixed_rows += repairs["shared_stamps_spread"]
        if mixed_rows > max(_FEW_ROWS, _MIXED_SHARE * self.rows):
            raise InputError(
                "time steps back onto stamps that other rows already have, as if several recordings were mixed; "
                f"give {spell('subject_column')}, or else {spell('backward_time')} or {spell('shared_stamps')}"
            )

    def summary(self, sleeps: bool) -> dict[str, Any]:
        """The attributes that count rows, samples, gaps and losses. If the device `sleeps`, long gaps are no loss."""
        return {
            "rows": self.rows,
            "samples": self.samples,
            **self._steps.summary(self.losses.rows.spacing(), self._nominal_rate),
            "lost": overall_share(self.losses.shares(sleeps)),
        }

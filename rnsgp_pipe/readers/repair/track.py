"""One subject's rows on their way through the repairs."""

from typing import Any

import numpy as np

from rnsgp_pipe.damage.fillers.finding import lost_together
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.notes import Notes, excerpt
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


def _accelerometers(channels: list[Column]) -> list[list[int]]:
    groups: dict[str, list[int]] = {}
    for position, column in enumerate(channels):
        if column.meaning.sensor == "acc":
            groups.setdefault(column.meaning.qualifier, []).append(position)
    return [axes for axes in groups.values() if len(axes) == 3]


class Track:
    """The repairs in their order, and what they have found so far."""

    def __init__(self, reading: Reading, options: ReadOptions) -> None:
        clock, channels, rate = reading.clock, reading.channels, reading.rate
        self.notes = Notes()
        self.rows = 0
        self._clock, self._options, self._rate, self._width = clock, options, rate, len(channels)
        self._timeline = Timeline(clock, self.notes)
        shared_rule = options.shared_stamps or ("spread" if clock.counts_packets else None)
        self._stages: list[Bursts | SharedStamps | Idle] = [SharedStamps(shared_rule, rate, self.notes)]
        if options.bursts != "keep" and not clock.rate:
            self._stages.insert(0, Bursts(rate, self.notes, only_regular=options.shared_stamps is not None))
        motion = [position for position, column in enumerate(channels) if column.meaning.role == "motion"]
        watched = motion or list(range(len(channels)))
        # One or two channels may well stand still by themselves, so they are judged only on request.
        if options.idle == "missing" or (options.idle is None and len(watched) >= 3):
            only_gyroscope = all(channels[position].meaning.sensor == "gyr" for position in watched)
            held = True if options.idle else None if reading.table.hints.may_fill_idle else False
            self._stages.append(Idle(watched, self.notes, zero_is_a_reading=only_gyroscope, held=held))
            # One of several accelerometers may drop out alone.
            self._stages += [
                Idle(axes, self.notes, zero_is_a_reading=False, held=held)
                for axes in _accelerometers(channels)
                if axes != watched
            ]
        self.held = Held()
        self._names = [column.name for column in channels]
        self._unseen = list(range(len(channels)))  # the channels that have had no value yet
        self._steps = Steps(clock.absolute and not clock.utc, self.notes)
        self.losses = Losses(len(channels))
        sensors = [] if options.idle == "keep" else lost_together(self._names, [column.unit for column in channels])
        self._fillers = FillerCount(sensors, self.held, self.notes, self.losses.add)
        self.samples = 0
        self._latest: int | None = None
        self.shift: int | None = None if clock.start is not None else 0  # that puts the first sample at the start

    def place(self, ticks: Ints | None, count: int) -> Ints:
        self.rows += count
        return self._timeline.place(ticks, count)

    def follows_on(self, time: Ints) -> bool:
        """Whether the next rows keep the time order, with no leap that could be a stray stamp."""
        steps = np.diff(time, prepend=time[0] if self._latest is None else self._latest)
        back, self._latest = steps < 0, int(time[-1])
        if back.any() and self._options.backward_time == "refuse":
            raise InputError(
                f"time steps back at data row {self.rows - len(time) + int(back.argmax()) + 1}; "
                f"give {spell('backward_time', 'sort')} or {spell('backward_time', 'continue')}"
            )
        return not back.any() and bool(steps.max() < YEAR)

    def push(self, time: Ints, values: Floats, final: bool = False) -> tuple[Ints, Floats]:
        """Take rows in time order, and give the samples that are ready."""
        for stage in self._stages:
            time, values = stage.push(time, values, final)
        if len(time):
            self.samples += len(time)
            self._steps.add(time)
            self.held.add(values)
            self._fillers.add(time, values)
            self._unseen = [channel for channel in self._unseen if np.isnan(values[:, channel]).all()]
            if self.shift is None:
                self.shift = (self._clock.start or 0) - int(time[0])
            time = time + self.shift if self.shift else time
        return time, values

    def finish(self) -> tuple[Ints, Floats]:
        last = self.push(np.empty(0, np.int64), np.empty((0, self._width)), final=True)
        self._fillers.finish()
        if self._unseen:
            self.notes.warn(f"no values at all in {', '.join(excerpt(self._names[n]) for n in self._unseen[:24])}")
        repairs = self.notes.repairs
        often_back = self.rows / 20 < repairs["backward_steps_sorted"] < self.rows / 2
        mixed = repairs["shared_stamps_averaged"] + repairs["shared_stamps_spread"] * often_back
        unguided = self._options.shared_stamps is None and self._options.backward_time is None
        if unguided and repairs["backward_steps_sorted"] and mixed > max(4, self.rows / 4):
            raise InputError(
                "time steps back onto stamps that other rows already have, as if several recordings were mixed; "
                f"give {spell('subject_column')}, or else {spell('backward_time')} or {spell('shared_stamps')}"
            )
        return last

    def summary(self, sleeps: bool) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "samples": self.samples,
            **self._steps.summary(self.losses.rows.spacing(), self._rate),
            "lost": overall_share(self.losses.shares(sleeps)),
        }

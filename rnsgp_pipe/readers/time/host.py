"""A sensor's own clock or counter, set against the stamps that a phone or computer took on arrival.

The sensor tells how its samples are spaced. The host tells the date, and how fast time really passes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SECOND, Table
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.timeline import Timeline

# Of this many rows, one has usually arrived with next to no delay.
_ROWS_A_POINT = 32
# The least delayed row of every such group is a point, and it takes this many to fit a line.
_FEWEST_POINTS = 6
# A host's clock that was set once, by a jump, gives a slope of up to six times the scatter about the line.
_DRIFT_OVER_SCATTER = 10
# A counter that strays further from the host's stamps has missed whole rounds, or has restarted.
_MOST_STRAYING = SECOND / 10


class HostLine(NamedTuple):
    """The host's time less the sensor's, as a straight line over the whole recording. Times are in ns."""

    first: int  # the sensor's time in the first row
    offset: int  # in that row
    slope: float
    span: float
    scatter: float  # the standard deviation of the least delayed rows about the line
    furthest: float  # of those rows from the line
    skips: bool  # whether the sensor's ticks ever skip a count or start again


def fit_host_line(table: Table, sensor: Clock, host: Clock) -> HostLine | None:
    """The least-squares line through the least delayed rows of the whole file; None if it is too short for one."""
    assert sensor.read
    assert host.read
    sensor_times = Timeline(sensor, Notes())
    host_times = Timeline(host, Notes())
    # These hold pairs of the sensor's time and the host's lead over it, both less those of the first row.
    points = []
    waiting = np.empty((0, 2))
    first_row: tuple[int, int] | None = None
    last_tick = np.empty(0, np.int64)
    skips = False
    for batch in table.batches({**sensor.columns, **host.columns}, Notes()):
        ticks = sensor.read(batch)
        stamps = host.read(batch)
        valid = ticks.valid & stamps.valid
        if not (count := int(valid.sum())):
            continue
        skips |= bool((np.diff(ticks.ns[valid], prepend=last_tick) != 1).any())
        last_tick = ticks.ns[valid][-1:]

        time = sensor_times.place(ticks.ns[valid], count)
        offsets = host_times.place(stamps.ns[valid], count) - time
        first_row = first_row or (int(time[0]), int(offsets[0]))
        first_time, first_offset = first_row
        rows = np.concatenate([waiting, np.column_stack([time - first_time, offsets - first_offset])])

        grouped_rows = len(rows) - len(rows) % _ROWS_A_POINT
        groups = rows[:grouped_rows].reshape(-1, _ROWS_A_POINT, 2)
        least_delayed = groups[:, :, 1].argmin(axis=1)
        points.append(groups[np.arange(len(groups)), least_delayed])
        waiting = rows[grouped_rows:]
    if first_row is None or sum(map(len, points)) < _FEWEST_POINTS:
        return None

    elapsed, lead = np.concatenate(points).T
    centred = elapsed - elapsed.mean()
    if not centred.any():
        return None
    slope = float(centred @ lead / (centred @ centred))
    residuals = lead - lead.mean() - slope * centred
    return HostLine(
        *first_row,
        slope=slope,
        span=float(np.ptp(elapsed)),
        scatter=float(residuals.std()),
        furthest=float(np.abs(residuals).max()),
        skips=skips,
    )


def with_drift(clock: Clock, line: HostLine | None, step: float, notes: Notes) -> Clock:
    """The clock at the host's pace, if the two part steadily, and by more than a `step` in all."""
    if line is None or abs(line.slope) * line.span <= max(step, _DRIFT_OVER_SCATTER * line.scatter):
        return clock
    if not clock.rate:
        notes.warn(
            f"the sensor's clock runs {-line.slope * 1e6:+.0f} ppm from the host's, and its stamps were brought to "
            "the pace of the host, which is the phone or computer that logged them"
        )
    return replace(clock, drift=line.slope, dated_at=line.first)


def counter_dated_by(table: Table, counter: Clock, host: Clock, notes: Notes) -> Clock | None:
    """Even times from a sensor's counter, with the host's date and pace; None if the counter does not bear that out."""
    assert counter.rate
    line = fit_host_line(table, counter, host)
    # A count that never skips or wraps may be the host's own row number, which knows of no loss.
    if line is None or not line.skips or line.furthest > _MOST_STRAYING:
        return None
    dated = replace(
        counter,
        description=f"{counter.description}, dated by {host.description}",
        start=None,
        offset=line.offset,
        absolute=host.absolute,
        utc=host.utc,
    )
    return with_drift(dated, line, SECOND / counter.rate, notes)

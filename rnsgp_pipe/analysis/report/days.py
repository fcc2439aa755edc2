"""A long recording, day by day: what was recorded, moved, bridged and rebuilt in every ten minutes."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rnsgp_pipe.analysis.envelope import Samples, Traces
from rnsgp_pipe.analysis.report.coding import Packer
from rnsgp_pipe.analysis.report.table import spell_duration, spell_share
from rnsgp_pipe.analysis.selection import select_opened
from rnsgp_pipe.analysis.summarise import summarise
from rnsgp_pipe.analysis.times import HOUR, UNKNOWN_ZONE, first_and_last, local_zone, on_local_clock, rows_between
from rnsgp_pipe.models import Floats

# In seconds: a day, and one bar of its picture.
DAY = 86400
BAR = 600
BARS = DAY // BAR

# A bar's height is rounded up to one of this many levels.
_LEVELS = 24
# This quantile of the movement in all bars has the full height, so that a few wild bars do not flatten the rest.
_FULL_MOVEMENT_QUANTILE = 0.99
# A bar is marked as having bouts if they last at least this many seconds of it.
_LEAST_BOUT_SECONDS = 60
# A change of the clock is looked for every half hour, but at no more than about this many moments.
_MOST_CLOCK_READINGS = 10**5


class LocalTime(NamedTuple):
    """A recording's local time, in seconds after 1970 or after its own zero: its seconds plus an offset.

    Summer time moves to the next of `offsets` at each of `changes`.
    """

    offsets: list[float]
    changes: list[float]
    dated: bool
    label: str

    @classmethod
    def of(cls, result: xr.Dataset, traces: Traces) -> "LocalTime":
        """The local time of a recording, whose seconds count from the origin of its `traces`."""
        if not isinstance(traces.origin, np.datetime64):
            return cls([0.0], [], False, "elapsed time")
        zone = local_zone(result)
        first, last = first_and_last(result)
        step = max(HOUR // 2, (last - first) // _MOST_CLOCK_READINGS)
        stamps = np.r_[first, np.arange(first // step * step + step, last, step)]
        offsets = (on_local_clock(stamps, zone) - stamps + first) / 1e9
        after_change = np.flatnonzero(np.diff(offsets)) + 1
        change_seconds = (stamps[after_change] - first) / 1e9
        if zone is None:
            label = "time on the device's clock"
        else:
            label = "time (UTC)" if zone is UNKNOWN_ZONE else f"time ({zone})"
        return cls(offsets[np.r_[0, after_change]].tolist(), change_seconds.tolist(), True, label)

    def local(self, t: Floats) -> Floats:
        """The local time at `t` seconds of the recording."""
        if not self.changes:
            return t + self.offsets
        return t + np.take(self.offsets, np.searchsorted(self.changes, t, "right"))

    def elapsed(self, local: Floats) -> Floats:
        """The recording's seconds at rising local times. An hour that the clock skips takes no time."""
        local_changes = np.add(self.changes, self.offsets[:-1])
        offsets = np.take(self.offsets, np.searchsorted(local_changes, local))
        return np.maximum.accumulate(local - offsets)


class Days:
    """The pictures of the days, added up by bar and block by block. The figures beside them are those of `summarise`.

    Movement is the mean change from sample to sample of the channels `moving`.
    """

    def __init__(self, clock: LocalTime, longest_step: float, moving: Sequence[int]) -> None:
        self._clock = clock
        self._longest_step = longest_step
        self._moving = moving
        # By the day's number and the name of an amount, its sum in each bar.
        self._sums: dict[int, dict[str, Floats]] = defaultdict(lambda: defaultdict(lambda: np.zeros(BARS)))
        self._previous_time = np.nan

    def add(self, data: Samples, fit: Samples) -> None:
        """Take in the next block of the data and of the fit."""
        steps = np.diff(fit.t, prepend=self._previous_time)
        self._previous_time = fit.t[-1]
        signal = fit.values["signal"]
        is_recorded = (steps <= self._longest_step) & np.isfinite(signal).any(axis=0)
        changes = (np.abs(np.diff(signal[channel], prepend=signal[channel, 0])) for channel in self._moving)
        # `fmax` turns the NaN of a missing value into no movement.
        movement = sum(np.fmax(change, 0.0) for change in changes)
        amounts = {
            "recorded": np.where(is_recorded, steps, 0.0),
            "movement": np.where(is_recorded, movement, 0.0),
            "bridged": fit.values["bridged"].any(axis=0).astype(float),
        }
        self._add_to_bars(fit.t, amounts)
        self._add_to_bars(data.t, {"rebuilt": data.values["rebuilt"].any(axis=0).astype(float)})

    def rows(self, result: xr.Dataset, spans: dict[str, Floats], packer: Packer) -> list[dict[str, Any]]:
        """What the script shows of each day. `spans` holds the starts and ends of bouts and of non-wear, if known."""
        days = {day: sums for day, sums in sorted(self._sums.items()) if sums["recorded"].any()}
        # Movement per recorded second. The floor only keeps an empty bar from dividing by zero.
        movement = {day: sums["movement"] / np.maximum(sums["recorded"], 1e-9) for day, sums in days.items()}
        moving_bars = np.concatenate([[], *(bars[bars > 0] for bars in movement.values())])
        full_movement = np.quantile(moving_bars, _FULL_MOVEMENT_QUANTILE) if len(moving_bars) else 1.0
        figures = _figures_by_day(result, list(days), self._clock.dated)
        rows = []
        for day, sums in days.items():
            edges = self._clock.elapsed(day * DAY + BAR * np.arange(BARS + 1.0))
            covered = {name: _seconds_covered(stretches, edges) for name, stretches in spans.items()}
            strips = {
                "recorded": sums["recorded"] > 0,
                "not worn": covered.get("not worn", np.zeros(BARS)) > BAR / 2,
                "movement": np.minimum(movement[day] / full_movement, 1.0),
                "bouts": covered.get("bouts", np.zeros(BARS)) >= _LEAST_BOUT_SECONDS,
                "bridged": sums["bridged"] > 0,
                "rebuilt": sums["rebuilt"] > 0,
            }
            date = np.datetime64(day, "D").item().strftime("%a %Y-%m-%d") if self._clock.dated else f"day {day + 1}"
            cells = [date, *_cells(figures.get(day, {}), sums["recorded"].sum(), "not worn" in spans)]
            coded = {name: packer.add(values.astype(float), 1 / _LEVELS, np.ceil) for name, values in strips.items()}
            rows.append({"cells": cells, "strips": coded, "range": [edges[0], edges[-1]]})
        return rows

    def _add_to_bars(self, t: Floats, amounts: dict[str, Floats]) -> None:
        """Add the `amounts` of each sample to the bar in which its time lies."""
        if not len(t):
            return
        bar_of_sample = np.floor(self._clock.local(t) / BAR)
        firsts = np.r_[0, np.flatnonzero(bar_of_sample[1:] != bar_of_sample[:-1]) + 1]
        bars = bar_of_sample[firsts].astype(int).tolist()
        for name, values in amounts.items():
            for bar, total in zip(bars, np.add.reduceat(values, firsts), strict=True):
                day, bar_in_day = divmod(bar, BARS)
                self._sums[day][name][bar_in_day] += total


def _figures_by_day(result: xr.Dataset, days: list[int], is_dated: bool) -> dict[int, dict[Any, Any]]:
    """The rows of `summarise`, by the day's number. Without dates it knows no days, so it is given one at a time."""
    # Its warnings are about figures that the page does not show.
    with warnings.catch_warnings(action="ignore"):
        if is_dated:
            table = summarise(select_opened(result), "day", gravity_calibration=False)
            numbers = table["day"].to_numpy().astype("M8[D]").astype(int).tolist()
            return dict(zip(numbers, table.to_dict("records"), strict=True))
        return {day: summarise(_elapsed_day(result, day), gravity_calibration=False).iloc[0].to_dict() for day in days}


def _elapsed_day(result: xr.Dataset, day: int) -> xr.Dataset:
    """The part of a recording without dates that lies in its 24 hours with the number `day`."""
    first = np.timedelta64(day * DAY, "s").astype("m8[ns]")
    last = first + np.timedelta64(DAY, "s") - np.timedelta64(1, "ns")
    dims = {"time", *result["observed"].dims} - {"channel"}
    return result.isel({dim: rows_between(result.variables[dim], first, last) for dim in dims})


def _cells(figures: dict[Any, Any], covered_seconds: float, wear_is_judged: bool) -> list[str]:
    """The texts in a day's row, from its `figures` by `summarise`: three durations, and three shares of damage.

    Without an accelerometer `summarise` has no recorded time, and the time that the samples cover stands in.
    """
    recorded = 3600 * figures.get("recorded_hours", np.nan)
    unworn = recorded - 3600 * figures.get("wear_hours", np.nan) if wear_is_judged else np.nan
    in_bouts = 60 * figures.get("bout_minutes", np.nan)
    seconds = [recorded if np.isfinite(recorded) else covered_seconds, unworn, in_bouts]
    shares = [figures.get(name, np.nan) for name in ("lost_share", "bridged_share", "rebuilt_share")]
    # Rounding keeps a difference of equal times from showing as a tiny or a negative duration.
    cells = [spell_duration(abs(round(value, 3))) if np.isfinite(value) else "" for value in seconds]
    return cells + [spell_share(share) if np.isfinite(share) else "" for share in shares]


def _seconds_covered(spans: Floats, edges: Floats) -> Floats:
    """The seconds between each two edges that lie in one of the spans, whose first two rows are starts and ends."""
    if not spans.size:
        return np.zeros(len(edges) - 1)
    start, end = spans[:2]
    # The time covered so far rises within each span, and is level between two.
    covered_at_end = np.cumsum(end - start)
    covered_at_start = np.r_[0, covered_at_end[:-1]]
    covered_at_edges = np.interp(edges, np.c_[start, end].ravel(), np.c_[covered_at_start, covered_at_end].ravel())
    return np.diff(covered_at_edges)

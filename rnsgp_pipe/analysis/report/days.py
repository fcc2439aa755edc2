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

DAY = 86400
BAR = 600
BARS = DAY // BAR

_LEVELS = 24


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
        if not isinstance(traces.origin, np.datetime64):
            return cls([0.0], [], False, "elapsed time")
        zone, (first, last) = local_zone(result), first_and_last(result)
        step = max(HOUR // 2, (last - first) // 10**5)
        stamps = np.r_[first, np.arange(first // step * step + step, last, step)]
        offsets = (on_local_clock(stamps, zone) - stamps + first) / 1e9
        moves = np.flatnonzero(np.diff(offsets)) + 1
        label = "time on the device's clock" if zone is None else f"time ({'UTC' if zone is UNKNOWN_ZONE else zone})"
        return cls(offsets[np.r_[0, moves]].tolist(), ((stamps[moves] - first) / 1e9).tolist(), True, label)

    def local(self, t: Floats) -> Floats:
        return t + (np.take(self.offsets, np.searchsorted(self.changes, t, "right")) if self.changes else self.offsets)

    def elapsed(self, local: Floats) -> Floats:
        """The inverse, for rising times. An hour that the clock skips takes no time."""
        reached = np.add(self.changes, self.offsets[:-1])
        return np.maximum.accumulate(local - np.take(self.offsets, np.searchsorted(reached, local)))


class Days:
    """The pictures of the days, added up by bar and block by block. The figures beside them are those of `summarise`.

    Movement is the mean change from sample to sample of the channels `moving`.
    """

    def __init__(self, clock: LocalTime, longest_step: float, moving: Sequence[int]) -> None:
        self._clock, self._longest_step, self._moving = clock, longest_step, moving
        self._sums: dict[int, dict[str, Floats]] = defaultdict(lambda: defaultdict(lambda: np.zeros(BARS)))
        self._previous = np.nan

    def add(self, data: Samples, fit: Samples) -> None:
        steps = np.diff(fit.t, prepend=self._previous)
        self._previous = fit.t[-1]
        signal = fit.values["signal"]
        is_recorded = (steps <= self._longest_step) & np.isfinite(signal).any(axis=0)
        movement = sum(np.fmax(np.abs(np.diff(signal[k], prepend=signal[k, 0])), 0.0) for k in self._moving)
        amounts: dict[str, Any] = {"recorded": steps, "movement": movement}
        recorded = {name: np.where(is_recorded, values, 0.0) for name, values in amounts.items()}
        self._add(fit.t, {**recorded, "bridged": fit.values["bridged"].any(axis=0).astype(float)})
        self._add(data.t, {"rebuilt": data.values["rebuilt"].any(axis=0).astype(float)})

    def rows(self, result: xr.Dataset, spans: dict[str, Floats], packer: Packer) -> list[dict[str, Any]]:
        """What the script shows of each day. `spans` holds the starts and ends of bouts and of non-wear, if known."""
        days = {day: sums for day, sums in sorted(self._sums.items()) if sums["recorded"].any()}
        movement = {day: sums["movement"] / np.maximum(sums["recorded"], 1e-9) for day, sums in days.items()}
        everything = np.concatenate([[], *(each[each > 0] for each in movement.values())])
        most = np.quantile(everything, 0.99) if len(everything) else 1.0
        figures = _figures_by_day(result, list(days), self._clock.dated)
        rows = []
        for day, sums in days.items():
            edges = self._clock.elapsed(day * DAY + BAR * np.arange(BARS + 1.0))
            covered = {name: _covered(each, edges) for name, each in spans.items()}
            strips = {
                "recorded": sums["recorded"] > 0,
                "not worn": covered.get("not worn", np.zeros(BARS)) > BAR / 2,
                "movement": np.minimum(movement[day] / most, 1.0),
                "bouts": covered.get("bouts", np.zeros(BARS)) >= 60,
                **{name: sums[name] > 0 for name in ("bridged", "rebuilt")},
            }
            date = np.datetime64(day, "D").item().strftime("%a %Y-%m-%d") if self._clock.dated else f"day {day + 1}"
            cells = [date, *_cells(figures.get(day, {}), sums["recorded"].sum(), "not worn" in spans)]
            coded = {name: packer.add(values.astype(float), 1 / _LEVELS, np.ceil) for name, values in strips.items()}
            rows.append({"cells": cells, "strips": coded, "range": [edges[0], edges[-1]]})
        return rows

    def _add(self, t: Floats, values: dict[str, Floats]) -> None:
        if not len(t):
            return
        bars = np.floor(self._clock.local(t) / BAR)
        firsts = np.r_[0, np.flatnonzero(bars[1:] != bars[:-1]) + 1]
        for name, each in values.items():
            for bar, total in zip(bars[firsts].astype(int).tolist(), np.add.reduceat(each, firsts), strict=True):
                self._sums[bar // BARS][name][bar % BARS] += total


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
    first = np.timedelta64(day * DAY, "s").astype("m8[ns]")
    last = first + np.timedelta64(DAY, "s") - np.timedelta64(1, "ns")
    dims = {"time", *result["observed"].dims} - {"channel"}
    return result.isel({dim: rows_between(result.variables[dim], first, last) for dim in dims})


def _cells(figures: dict[Any, Any], covered_seconds: float, wear_is_judged: bool) -> list[str]:
    """Without an accelerometer `summarise` has no recorded time, and the time that the samples cover stands in."""
    recorded = 3600 * figures.get("recorded_hours", np.nan)
    unworn = recorded - 3600 * figures.get("wear_hours", np.nan) if wear_is_judged else np.nan
    seconds = [recorded if np.isfinite(recorded) else covered_seconds, unworn, 60 * figures.get("bout_minutes", np.nan)]
    shares = [figures.get(name, np.nan) for name in ("lost_share", "bridged_share", "rebuilt_share")]
    cells = [spell_duration(abs(round(value, 3))) if np.isfinite(value) else "" for value in seconds]
    return cells + [spell_share(share) if np.isfinite(share) else "" for share in shares]


def _covered(spans: Floats, edges: Floats) -> Floats:
    """The seconds between each two edges that lie in one of the spans, whose first two rows are starts and ends."""
    if not spans.size:
        return np.zeros(len(edges) - 1)
    start, end = spans[:2]
    after = np.cumsum(end - start)
    return np.diff(np.interp(edges, np.c_[start, end].ravel(), np.c_[np.r_[0, after[:-1]], after].ravel()))

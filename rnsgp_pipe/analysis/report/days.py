"""A long recording, day by day: what was recorded, moved, bridged and rebuilt in every ten minutes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.envelope import Samples, Traces
from rnsgp_pipe.analysis.report.coding import Packer
from rnsgp_pipe.analysis.report.table import spell_duration, spell_share
from rnsgp_pipe.analysis.times import HOUR, UNKNOWN_ZONE, first_and_last, local_zone, on_local_clock
from rnsgp_pipe.damage.shares import flagged_and_present, flagged_share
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
    """Sums by day and bar, added up block by block. Only days with samples take room.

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
        bridged, signal_values = _counts(signal, fit.values["bridged"])
        rebuilt, measured_values = _counts(data.values["observed"], data.values["rebuilt"])
        self._add(fit.t, {**recorded, "bridged": bridged, "signal": signal_values})
        self._add(data.t, {"rebuilt": rebuilt, "observed": measured_values})

    def rows(self, spans: dict[str, Floats], packer: Packer) -> list[dict[str, Any]]:
        """What the script shows of each day. `spans` holds the starts and ends of bouts and of non-wear, if known."""
        days = {day: sums for day, sums in sorted(self._sums.items()) if sums["recorded"].any()}
        movement = {day: sums["movement"] / np.maximum(sums["recorded"], 1e-9) for day, sums in days.items()}
        everything = np.concatenate([[], *(each[each > 0] for each in movement.values())])
        most = np.quantile(everything, 0.99) if len(everything) else 1.0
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
            cells = [
                np.datetime64(day, "D").item().strftime("%a %Y-%m-%d") if self._clock.dated else f"day {day + 1}",
                spell_duration(sums["recorded"].sum()),
                *(spell_duration(covered[name].sum()) if name in covered else "" for name in ("not worn", "bouts")),
                spell_share(flagged_share(sums["bridged"].sum(), sums["signal"].sum())),
                spell_share(flagged_share(sums["rebuilt"].sum(), sums["observed"].sum())),
            ]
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


def _counts(values: Floats, flags: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """At each time, how many channels have a flagged value, and how many have a value."""
    flagged, present = flagged_and_present(values, flags)
    return flagged.sum(axis=0, dtype=float), present.sum(axis=0, dtype=float)


def _covered(spans: Floats, edges: Floats) -> Floats:
    """The seconds between each two edges that lie in one of the spans, whose first two rows are starts and ends."""
    if not spans.size:
        return np.zeros(len(edges) - 1)
    start, end = spans[:2]
    after = np.cumsum(end - start)
    return np.diff(np.interp(edges, np.c_[start, end].ravel(), np.c_[np.r_[0, after[:-1]], after].ravel()))

"""Valid days, and activity over a cycle of 24 hours.

A mean over the time worn depends on when the sensor was worn: taking it off at night raises it. As in GGIR, each time
of day here has the same weight, and time that was not worn is taken from the same time on the person's other days.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.activity.wear import QUARTER, TOO_SHORT
from rnsgp_pipe.analysis.times import DAY, SECOND, Ints
from rnsgp_pipe.models import Floats

# GGIR's default for the wear that makes a day valid.
VALID_HOURS = 16.0

_HOURS = 24
# A slot is a quarter of an hour by its time of day, whichever day it is.
_SLOTS = DAY // QUARTER
_SLOT_SECONDS = QUARTER / SECOND
# A day of just the hours that are asked for must not fail because its last sample falls a step short.
_SLACK_SECONDS = 1.0


class WornQuarters(NamedTuple):
    """The quarters of an hour in which one recording was worn.

    `number` counts them on the recording's own clock, and `local` is their start on the local one, in nanoseconds.
    `totals` has sums over the `seconds` of wear: ENMO in mg times seconds, and then the seconds above each threshold.
    """

    number: Ints
    local: Ints
    seconds: Floats
    totals: Floats

    def on(self, date: int) -> "WornQuarters":
        """Those of the local day that begins at `date`."""
        is_within = self.local // DAY == date // DAY
        return WornQuarters(*(column[is_within] for column in self))


class Wear(NamedTuple):
    """When one recording was worn, and what limits the figures that rest on it."""

    quarters: WornQuarters
    is_dated: bool
    has_gravity: bool
    is_too_short: bool


def cycle_columns(
    recordings: Sequence[Wear],
    thresholds: Sequence[float],
    valid_hours: float,
    day: tuple[int, Sequence[Wear]] | None = None,
) -> dict[str, Any]:
    """The table's columns from `valid_days` to `wear_note`, for the row that these recordings make.

    For the row of one day, `day` has its local midnight and all the recordings of its subject.
    """
    dated = [wear.quarters for wear in recordings if wear.is_dated]
    undated = [wear.quarters for wear in recordings if not wear.is_dated]
    if day is not None:
        dated = [quarters.on(day[0]) for quarters in dated]
    # Recordings without dates share no calendar, so each has days of its own.
    calendars = [[quarters] for quarters in undated] + ([dated] if dated else [])
    valid_days = sum(count_valid_days(calendar, valid_hours) for calendar in calendars)

    if day is None:
        cycle, reason = _cycle_of(recordings)
    elif recordings and not valid_days:
        cycle, reason = None, f"no 24-hour figures: worn for under {valid_hours:g} hours"
    else:
        cycle, reason = _cycle_of_day(recordings, *day)
    # A cycle's figures are ENMO, and then the share of the time above each threshold.
    means = np.full(1 + len(thresholds), np.nan) if cycle is None else cycle.mean(axis=0)
    enmo, *shares = means

    columns: dict[str, Any] = {"valid_days": valid_days if recordings else np.nan, "enmo_24h_mg": enmo}
    for level, share in zip(thresholds, shares, strict=True):
        columns[f"above_{level:g}mg_minutes_per_day"] = share * _HOURS * 60
    columns["wear_note"] = "; ".join(filter(None, [_note_on_length(recordings), reason]))
    return columns


def _cycle_of(recordings: Sequence[Wear]) -> tuple[Floats | None, str]:
    """The usual day of these recordings, or else None and the reason."""
    if not recordings:
        return None, "no accelerometer in a known unit"
    usable = [wear for wear in recordings if wear.has_gravity]
    if not usable:
        return None, "no ENMO: the acceleration has no gravity, or its unit is wrong"
    # Dated recordings share a clock. One without dates has a cycle of its own, but fits into no other.
    usable = [wear for wear in usable if wear.is_dated] or usable
    if len(usable) > 1 and not usable[0].is_dated:
        return None, "no 24-hour figures: the recordings have no dates"
    quarters = [wear.quarters for wear in usable]
    if hours := uncovered_hours(quarters):
        return None, f"no 24-hour figures: never worn in {hours} of the day's 24 hours"
    return usual_day(quarters), ""


def _cycle_of_day(recordings: Sequence[Wear], date: int, of_subject: Sequence[Wear]) -> tuple[Floats | None, str]:
    """The day `date` of these recordings, completed from the subject's usual day, or else None and the reason."""
    on_date = [wear.quarters.on(date) for wear in recordings if wear.has_gravity]
    usual, reason = _cycle_of(of_subject if on_date else recordings)
    if usual is None:
        return None, reason
    return completed_day(on_date, usual), ""


def _note_on_length(recordings: Sequence[Wear]) -> str:
    """Say how many of the recordings were too short to judge non-wear, if any were."""
    count = sum(wear.is_too_short for wear in recordings)
    if not count:
        return ""
    which = "" if count == len(recordings) else f"{count} of {len(recordings)} recordings "
    return f"{which}{TOO_SHORT} non-wear, and so counted as worn"


def count_valid_days(recordings: Sequence[WornQuarters], valid_hours: float) -> int:
    """The local days with enough wear. Time in which two sensors were worn counts once."""
    worn = _joined(recordings)
    _, first_rows, quarter = np.unique(worn.number, return_index=True, return_inverse=True)
    seconds = np.bincount(quarter, worn.seconds)
    is_shared = np.bincount(quarter) > 1
    seconds = np.where(is_shared, np.minimum(seconds, _SLOT_SECONDS), seconds)
    day = np.unique(worn.local[first_rows] // DAY, return_inverse=True)[1]
    return int(np.count_nonzero(np.bincount(day, seconds) >= 3600 * valid_hours - _SLACK_SECONDS))


def uncovered_hours(recordings: Sequence[WornQuarters]) -> int:
    """How many of the day's 24 hours have no wear on any day."""
    seconds, _ = _by_slot(recordings)
    return int(np.count_nonzero(seconds.reshape(_HOURS, -1).sum(axis=1) == 0))


def usual_day(recordings: Sequence[WornQuarters]) -> Floats:
    """Each figure's mean in each quarter of the day, on (quarter, figure). Every hour must be covered.

    A quarter that was never worn in full is made up with the mean of its hour.
    """
    seconds, totals = _by_slot(recordings)
    hour_seconds = seconds.reshape(_HOURS, -1, 1).sum(axis=1)
    hour_totals = totals.reshape(_HOURS, _SLOTS // _HOURS, -1).sum(axis=1)
    hour_means = np.repeat(hour_totals / hour_seconds, _SLOTS // _HOURS, axis=0)
    return _made_up(seconds, totals, hour_means)


def completed_day(recordings: Sequence[WornQuarters], usual: Floats) -> Floats:
    """Like `usual_day` for the quarters of one day, with what was not worn taken from the `usual` day."""
    seconds, totals = _by_slot(recordings)
    return _made_up(seconds, totals, usual)


def _made_up(seconds: Floats, totals: Floats, substitute: Floats) -> Floats:
    """Each figure's mean in each slot, where the seconds that a slot lacks count with the `substitute` means."""
    lacking = np.maximum(_SLOT_SECONDS - seconds, 0)
    return (totals + lacking[:, None] * substitute) / (seconds + lacking)[:, None]


def _by_slot(recordings: Sequence[WornQuarters]) -> tuple[Floats, Floats]:
    """The seconds of wear and the figures' totals in each quarter of the day, added up over the days."""
    worn = _joined(recordings)
    slot = worn.local % DAY // QUARTER
    totals = np.zeros((_SLOTS, worn.totals.shape[1]))
    np.add.at(totals, slot, worn.totals)
    return np.bincount(slot, worn.seconds, _SLOTS).astype(float), totals


def _joined(recordings: Sequence[WornQuarters]) -> WornQuarters:
    return WornQuarters(*(np.concatenate(columns) for columns in zip(*recordings, strict=True)))

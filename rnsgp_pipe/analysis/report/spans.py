"""A recording's bouts and its non-wear, as stretches of time for the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.accelerometer import find_sensor
from rnsgp_pipe.analysis.bouts import bouts_with_counts, has_rhythm, usual_cadence
from rnsgp_pipe.analysis.intensity import nonwear
from rnsgp_pipe.analysis.steps_or_strides import what_it_counts
from rnsgp_pipe.analysis.times import seconds_after
from rnsgp_pipe.models import Floats


class Spans(NamedTuple):
    """A recording's bouts with their usual cadence, and its stretches of non-wear.

    The rows of `bouts` and `unworn` are starts, ends and frequencies. Each is None if the result cannot tell it.
    """

    bouts: Floats | None
    cadence: float
    cadence_counts: str
    unworn: Floats | None
    has_accelerometer: bool

    @classmethod
    def of(cls, result: xr.Dataset, origin: Any) -> "Spans":
        """Find the spans of one opened recording, with times in seconds after `origin`."""
        bouts = None
        cadence = 0.0
        cadence_counts = ""
        if has_rhythm(result):
            table = bouts_with_counts(result)
            seconds, frequency, cycles = (table[name].to_numpy() for name in ("duration", "frequency", "counts"))
            bouts = _rows(table, origin)
            cadence = usual_cadence(seconds, frequency)
            cadence_counts = what_it_counts(cadence, seconds, frequency, cycles)
        stretches = nonwear(result)
        if stretches is None:
            sensor, _ = find_sensor(result)
            return cls(bouts, cadence, cadence_counts, None, has_accelerometer=sensor is not None)
        unworn = _rows(stretches.assign(frequency=np.nan), origin)
        return cls(bouts, cadence, cadence_counts, unworn, has_accelerometer=True)

    def by_name(self) -> dict[str, Floats]:
        """The spans that are known, by their names on the page."""
        named = {"bouts": self.bouts, "not worn": self.unworn}
        return {name: spans for name, spans in named.items() if spans is not None}


def merged(spans: Floats, most: int) -> Floats:
    """The spans with all but the `most` longest breaks closed.

    The rows are each group's start and end, the seconds and the number of its spans, and their usual cadence.
    """
    start, end, frequency = spans
    seconds = end - start
    breaks = start[1:] - end[:-1]
    if len(breaks) <= most:
        return np.array([start, end, seconds, np.ones(len(start)), frequency])
    longest_closed = np.sort(breaks)[-most - 1]
    groups = []
    for members in np.split(np.arange(len(start)), np.flatnonzero(breaks > longest_closed) + 1):
        cadence = usual_cadence(seconds[members], frequency[members])
        groups.append([start[members[0]], end[members[-1]], seconds[members].sum(), len(members), cadence])
    return np.array(groups).T


def _rows(table: pd.DataFrame, origin: Any) -> Floats:
    """A table of stretches as three rows: their starts and ends in seconds after `origin`, and their frequencies."""
    start, end = (seconds_after(table[side].to_numpy(), origin) for side in ("start", "end"))
    return np.array([start, end, table["frequency"].to_numpy()])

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
    """The rows of `bouts` and `unworn` are starts, ends and frequencies. Each is None if the result cannot tell it."""

    bouts: Floats | None
    cadence: float
    cadence_counts: str
    unworn: Floats | None
    has_accelerometer: bool

    @classmethod
    def of(cls, result: xr.Dataset, origin: Any) -> "Spans":
        """With times in seconds after `origin`."""
        bouts, cadence, cadence_counts = None, 0.0, ""
        if has_rhythm(result):
            table = bouts_with_counts(result)
            seconds, frequency, cycles = (table[name].to_numpy() for name in ("duration", "frequency", "counts"))
            bouts, cadence = _rows(table, origin), usual_cadence(seconds, frequency)
            cadence_counts = what_it_counts(cadence, seconds, frequency, cycles)
        stretches = nonwear(result)
        if stretches is None:
            return cls(bouts, cadence, cadence_counts, None, find_sensor(result)[0] is not None)
        return cls(bouts, cadence, cadence_counts, _rows(stretches.assign(frequency=np.nan), origin), True)

    def by_name(self) -> dict[str, Floats]:
        named = {"bouts": self.bouts, "not worn": self.unworn}
        return {name: spans for name, spans in named.items() if spans is not None}


def merged(spans: Floats, most: int) -> Floats:
    """The spans with all but the `most` longest breaks closed.

    The rows are each group's start and end, the seconds and the number of its spans, and their usual cadence.
    """
    start, end, frequency = spans
    seconds, breaks = end - start, start[1:] - end[:-1]
    if len(breaks) <= most:
        return np.array([start, end, seconds, np.ones(len(start)), frequency])
    groups = []
    for own in np.split(np.arange(len(start)), np.flatnonzero(breaks > np.sort(breaks)[-most - 1]) + 1):
        cadence = usual_cadence(seconds[own], frequency[own])
        groups.append([start[own[0]], end[own[-1]], seconds[own].sum(), len(own), cadence])
    return np.array(groups).T


def _rows(table: pd.DataFrame, origin: Any) -> Floats:
    start, end = (seconds_after(table[side].to_numpy(), origin) for side in ("start", "end"))
    return np.array([start, end, table["frequency"].to_numpy()])

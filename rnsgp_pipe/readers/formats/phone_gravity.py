"""The acceleration with gravity, from an export of the Sensor Logger app.

The app's `Accelerometer` has gravity taken out. On Android `TotalAcceleration` keeps it, and is read instead. On iOS
there is only `Gravity`, which is added here.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from rnsgp_pipe.readers.formats.archives import choose_parts, part_named
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import Batch, Floats, Table, as_floats, is_numeric

_CLOCK = "seconds_elapsed"
_AXES = ("x", "y", "z")
# Further than this from any of its samples, in seconds, the direction of gravity is not known.
_REACH = 0.25


def chosen_tables(
    names: Sequence[str], wanted: str | None, whole: str, open_part: Callable[[str], list[Table]]
) -> list[Table]:
    """The tables of the parts of `whole` that make one recording, each with the warnings about that choice."""
    chosen, warnings = choose_parts(names, wanted, "variable", whole)
    tables = {name: open_part(name) for name in chosen}
    linear = part_named(chosen, "Accelerometer")
    gravity = part_named(names, "Gravity")
    if wanted is None and linear and gravity and _is_from_the_app(tables[linear]):
        gravity_tables = open_part(gravity)
        if _is_from_the_app(gravity_tables):
            tables[linear] = [_with_gravity(tables[linear][0], gravity_tables[0])]
            # Gravity is no longer among the parts that were passed over.
            other_names = [name for name in names if name != gravity]
            _, warnings = choose_parts(other_names, None, "variable", whole)
            warnings.append(f"Gravity was added to Accelerometer, which lacks it; {spell('variable')} reads one alone")
    all_tables = chain.from_iterable(tables.values())
    return [table.hinted(warnings=(*warnings, *table.hints.warnings)) for table in all_tables]


def _is_from_the_app(tables: Sequence[Table]) -> bool:
    """Whether a part is one table of Sensor Logger's, with numbers for its clock and three axes."""
    if len(tables) != 1 or not tables[0].hints.format.startswith("Sensor Logger"):
        return False
    samples = dict(zip(tables[0].names, tables[0].sample, strict=True))
    return all(name in samples and is_numeric(samples[name]) for name in (_CLOCK, *_AXES))


def _with_gravity(linear: Table, gravity: Table) -> Table:
    """The table of linear acceleration, with gravity interpolated to its times and added."""
    clock = linear.names.index(_CLOCK)
    axes = [linear.names.index(axis) for axis in _AXES]

    def added(batch: Batch, track: _GravityTrack) -> dict[int, pa.Array]:
        columns = dict(batch)
        for column, values in zip(axes, track.at(as_floats(batch[clock])), strict=True):
            if column in batch:
                columns[column] = pa.array(as_floats(batch[column]) + values, from_pandas=True)
        return columns

    def batches(types: Mapping[int, pa.DataType], notes: Notes) -> Iterator[Batch]:
        track = _GravityTrack(gravity, notes)
        for batch in linear.batches({clock: pa.float64(), **types}, notes):
            yield added(batch, track)

    sample = added(dict(enumerate(linear.sample)), _GravityTrack(gravity, Notes()))
    return replace(linear, sample=list(sample.values()), batches=batches)


class _GravityTrack:
    """Gravity at times that rise from call to call, read a batch at a time."""

    def __init__(self, table: Table, notes: Notes) -> None:
        self._columns = [table.names.index(name) for name in (_CLOCK, *_AXES)]
        self._batches = table.batches(dict.fromkeys(self._columns, pa.float64()), notes)
        self._rows = np.empty((0, len(self._columns)))

    def at(self, seconds: Floats) -> Floats:
        """Gravity at these times, on (axis, time). It is NaN where there is no sample of gravity near."""
        known = seconds[np.isfinite(seconds)]
        if len(known):
            self._cover(known.min() - _REACH, known.max() + _REACH)
        if not len(self._rows):
            return np.full((len(_AXES), len(seconds)), np.nan)
        time, *axes = self._rows.T
        edges = np.r_[-np.inf, time, np.inf]
        following = np.searchsorted(time, seconds) + 1
        distance = np.minimum(seconds - edges[following - 1], edges[following] - seconds)
        return np.where(distance <= _REACH, [np.interp(seconds, time, axis) for axis in axes], np.nan)

    def _cover(self, start: float, stop: float) -> None:
        """Hold the rows from `start` to at least `stop` seconds: forget earlier ones, and read on as needed."""
        rows = self._rows[self._rows[:, 0] >= start]
        while not (rows[:, 0] >= stop).any() and (batch := next(self._batches, None)) is not None:
            fresh = np.column_stack([as_floats(batch[column]) for column in self._columns])
            rows = np.vstack([rows, fresh[np.isfinite(fresh).all(axis=1)]])
        self._rows = rows[np.argsort(rows[:, 0], kind="stable")]

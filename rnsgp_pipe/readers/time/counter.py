"""How a column counts a sensor's samples, as its first rows show."""

import re
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.table import Floats, finite, is_numeric

# It takes this many changes of the count to show how it goes up.
_FEWEST_PACKETS = 8
# A counter goes forward in more than this share of its steps, which leaves room for wraps and late rows.
_FORWARD_SHARE = 0.8
# More than this share of its steps skip no count. It is low, since most of the samples may be lost.
_UNBROKEN_SHARE = 0.2
# More than this share of the packets have the usual number of rows.
_FULL_PACKET_SHARE = 0.9
# A count that more rows share numbers trials or strides, and no radio packets.
_LARGEST_PACKET = 128


class Counting(NamedTuple):
    """A counter goes up by `stride` once in `rows` rows, unless samples were lost."""

    stride: int = 1
    rows: int = 1


def counting_of(column: Column) -> Counting | None:
    """How a column counts, or None if it is no counter."""
    if column.meaning.role != "counter" or not _holds_whole_numbers(column):
        unnamed = column.index == 0 and column.meaning.role in ("other", "auxiliary")
        return Counting() if unnamed and column.counts_rows else None
    values = finite(column.sample)
    steps = np.diff(values)
    if np.sum(steps == 1) > _UNBROKEN_SHARE * len(steps) and np.mean(steps > 0) > _FORWARD_SHARE:
        return Counting()
    changes = np.flatnonzero(steps)
    if len(changes) < _FEWEST_PACKETS or np.mean(steps[changes] > 0) <= _FORWARD_SHARE:
        return None
    sizes = np.diff(changes)
    rows = int(np.median(sizes))
    stride = _stride(values)
    steady = np.mean(sizes == rows) > _FULL_PACKET_SHARE and np.mean(steps[changes] == stride) > _UNBROKEN_SHARE
    in_packets = rows <= _LARGEST_PACKET and re.search(r"packet|seq|counter|frame", column.meaning.words)
    return Counting(stride, rows) if steady and (rows == 1 or in_packets) else None


def counts_packets(column: Column) -> bool:
    """Whether a column is a counter whose every count covers several rows."""
    counting = counting_of(column)
    return counting is not None and counting.rows > 1


def seen_modulus(counter: Column) -> tuple[int, ...]:
    """The range of a counter that goes round more than once in the first rows; empty for any other."""
    values = finite(counter.sample)
    drops = np.flatnonzero(np.diff(values) < 0)
    if not len(drops):
        return ()
    rounds = ((values[drops] == values.max()) & (values[drops + 1] == values.min())).sum()
    if rounds > max(1, len(drops) / 2):
        return (int(np.ptp(values)) + _stride(values),)
    return ()


def _holds_whole_numbers(column: Column) -> bool:
    """Whether all values are whole. The type does not tell, since pandas may write 7 as 7.0."""
    return is_numeric(column.sample) and not (finite(column.sample) % 1).any()


def _stride(values: Floats) -> int:
    """The number of which all steps forward are multiples."""
    steps = np.diff(values)
    return max(1, int(np.gcd.reduce(steps[steps > 0].astype(np.int64))))

"""What the binary formats share: pages of samples, each with the time of its first."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SAMPLE_ROWS, SECOND, Batch, Floats, Hints, Ints, Table

CHUNK_BYTES = 1 << 20
# If the next page comes earlier or later than nominal by this share or more, that is a break, and no drift of the rate.
_RATE_TOLERANCE = 0.1


class Pages(NamedTuple):
    """Consecutive pages of a file. A page is a run of evenly spaced samples with one time stamp."""

    starts: Ints  # ns
    counts: Ints  # samples in each page
    rates: Floats  # nominal, in Hz
    values: Floats  # (sample, column)


def _sample_times(pages: Pages, next_start: int | None) -> Ints:
    """The time of every sample, in nanoseconds. `next_start` is that of the page after these, if there is one.

    A page's samples reach evenly to the next page, since the true rate is a little off the nominal one.
    """
    starts, counts = pages.starts, pages.counts
    nominal = counts * SECOND / pages.rates
    to_next_page = np.diff(starts, append=starts[-1] if next_start is None else next_start)
    is_unbroken = np.abs(to_next_page - nominal) < _RATE_TOLERANCE * nominal
    steps = np.where(is_unbroken, to_next_page, nominal) / counts
    if (counts == counts[0]).all():
        offsets = np.rint(steps[:, None] * np.arange(counts[0])).astype(np.int64)
        return (starts[:, None] + offsets).ravel()
    first_samples = np.cumsum(counts) - counts
    place_in_page = np.arange(counts.sum()) - np.repeat(first_samples, counts)
    offsets = np.rint(place_in_page * np.repeat(steps, counts)).astype(np.int64)
    return np.repeat(starts, counts) + offsets


def paged_table(read: Callable[[Notes], Iterator[Pages]], columns: Mapping[str, str], hints: Hints) -> Table:
    """A table of a time column and `columns`, which maps names to units."""

    def batches(_: object, notes: Notes) -> Iterator[Batch]:
        source = (pages for pages in read(notes) if len(pages.starts))
        pages = next(source, None)
        while pages is not None:
            following = next(source, None)
            next_start = None if following is None else int(following.starts[0])
            times = _sample_times(pages, next_start)
            yield dict(enumerate(map(pa.array, [times.view("M8[ns]"), *pages.values.T])))
            pages = following

    first = next(batches(None, Notes()), None)
    if first is None:
        raise InputError(f"this {hints.format} file holds no readable raw samples; download it from the device again")
    sample = [column[:SAMPLE_ROWS] for column in first.values()]
    return Table(["time", *columns], ["", *columns.values()], sample, batches, replace(hints, may_fill_idle=False))


def triple(sensor: str, unit: str) -> dict[str, str]:
    """The names of a sensor's three columns, each with its unit."""
    return {f"{sensor}_{axis}": unit for axis in "xyz"}


def signed(values: Ints, bits: int) -> Ints:
    """The low `bits` of each value, as two's complement."""
    half = 1 << (bits - 1)
    return ((values & (2 * half - 1)) ^ half) - half

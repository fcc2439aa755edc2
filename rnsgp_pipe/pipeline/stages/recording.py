"""What the stages know of a recording, whether it is in memory, in a Dask graph or in a store.

A sensor is a group of channels that share their time stamps. A recording has one, unless the files of several were
joined. Its samples are solved in windows, and a block is a run of windows; a tiling says how rows are cut into blocks,
which it calls shards. A filler is a value that a file holds in the place of a lost sample. A product is what one stage
saves for later ones. A lazy recording is one that Dask backs, and the grid is the even times at which results are
wanted if a rate is given.
"""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from rnsgp_pipe.catalog.specs import FILL_SECONDS, Output
from rnsgp_pipe.damage.fillers.finding import without_fillers
from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.models import Algorithm, Calibration, Floats, StateSpaceNSGP, Windows
from rnsgp_pipe.models.variables import MEASURED, VARIABLES
from rnsgp_pipe.pipeline.products import FILLERS, Arrays, Product, Value, WriteReceipt
from rnsgp_pipe.pipeline.stages.grid import Grid, grid_over
from rnsgp_pipe.readers.repair.held import without_repeats
from rnsgp_pipe.solvers.series import default_max_gap, steps_of
from rnsgp_pipe.store.arrays import Tiling

# The most windows in a block, which is the unit of work and of resumption. This many are enough to fill the processor's
# vector lanes, which solve one window each.
BLOCK_WINDOWS = 64
# The most values in a block, over all channels. They take a few megabytes.
BLOCK_VALUES = 3 * 2**18
# A chunk is the unit of reading: under three minutes at 100 Hz.
CHUNK_SAMPLES = 2**14
# Long gaps must not multiply the blocks: a grid has at most about this many for each block of the input.
_MOST_GRID_BLOCKS_PER_INPUT_BLOCK = 4
# However slow a grid is, its blocks have at least this many rows.
_FEWEST_GRID_BLOCK_ROWS = 256

Outputs = dict[str, list[np.ndarray | None]]
"""Each variable's values in each channel, or None where they are all blank."""
Item = TypeVar("Item")


class Sensor(NamedTuple):
    """Channels, by number, that share their time stamps. `starts` has each block's first time, and `rate` is in Hz.

    The sensor without a `number` stands for all channels on all of the recording's time stamps.
    """

    number: int | None
    channels: Sequence[int]
    tiling: Tiling
    starts: Sequence[int]
    rate: float | None

    def select(self, by_channel: Sequence[Item]) -> list[Item]:
        """Pick this sensor's entries from a sequence that has an entry for each of the recording's channels."""
        return [by_channel[channel] for channel in self.channels]

    def cut_at_blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Split the samples `start` to `stop` at the block borders, into (start, stop) pairs."""
        size = self.tiling.shard
        next_block = (start // size + 1) * size
        return pairwise([start, *range(next_block, stop, size), stop])


@dataclass(kw_only=True, eq=False)
class Recording(ABC):
    """Samples to read, and a place for what each stage leaves to the next. Times are nanoseconds.

    `channels`, `units`, `settings`, `sensor_ranges` and `held` have an entry for each channel. `held` is how many rows
    repeat each sample of a channel that is slower than the rows, and otherwise 1.

    `whole` is the sensor that has every channel and every time stamp. `sensors` is `[whole]`, or has each sensor if
    several were joined. `plan` says how the samples are cut into windows.

    With `keeps_fillers`, every value is taken for a measurement. `sleeps` means that the device stops recording while
    it is idle, so that long gaps are not lost samples. `key` tells this recording from the others that are solved
    beside it.
    """

    is_lazy: ClassVar[bool] = False

    key: Hashable
    channels: Sequence[str]
    units: Sequence[str]
    settings: Sequence[Calibration | StateSpaceNSGP]
    sensor_ranges: Sequence[Any]
    held: Sequence[int]
    whole: Sensor
    sensors: Sequence[Sensor]
    plan: Windows
    algorithm: Algorithm
    output: Output
    keeps_fillers: bool = False
    sleeps: bool = False

    @abstractmethod
    def time(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        """The times of a sensor's samples `start` to `stop`."""

    @abstractmethod
    def values(self, sensor: Sensor, start: int, stop: int) -> Any:
        """The values of a sensor's samples `start` to `stop`, on (channel, time), with any fillers among them."""

    @abstractmethod
    def save(self, product: Product[Value], number: int, value: Value) -> None:
        """Keep what a stage made for the block or sensor of that number."""

    @abstractmethod
    def load(self, product: Product[Value], number: int) -> Value:
        """Return a saved product. A lazy recording gives a deferred value, which can be indexed or passed to `call`."""

    @abstractmethod
    def write(self, axis: str, block: int, outputs: Outputs) -> WriteReceipt | None:
        """Take one block of the results that lie on `axis`, `TIME` or `MEASURED`. Only a store returns a receipt."""

    @property
    @abstractmethod
    def end(self) -> int:
        """The time of the last sample."""

    def call(self, function: Callable[..., Item]) -> Callable[..., Item]:
        """Return `function` itself, or in a lazy recording a version that defers its work and takes deferred arguments.

        Stages wrap every computation in `call`, so that the same code can also build Dask's graph.
        """
        return function

    def load_by_sensor(self, product: Product[Value]) -> list[Value]:
        """Load a product for each sensor, in the order of `sensors`."""
        return [self.load(product, number) for number in range(len(self.sensors))]

    def in_channel_order(self, by_sensor: Sequence[Sequence[Item]]) -> list[Item]:
        """Flatten entries that are nested by sensor and channel into one list, in the recording's channel order."""
        by_channel: dict[int, Item] = {}
        for sensor, entries in zip(self.sensors, by_sensor, strict=True):
            by_channel.update(zip(sensor.channels, entries, strict=True))
        return [by_channel[channel] for channel in range(len(self.channels))]

    def samples(self, sensor: Sensor, start: int, stop: int) -> Any:
        """Read a sensor's values `start` to `stop`, with NaN for fillers and for the repeats of a slower channel."""
        return self.measured(sensor, self.values(sensor, start, stop), self.fillers(sensor, start, stop))

    def measured(self, sensor: Sensor, values: Any, fillers: Any) -> Any:
        """Do the same as `samples`, but with `values` and `fillers` that the caller has read already."""
        return self.call(_measured)(values, fillers, self.held_by(sensor))

    def held_by(self, sensor: Sensor) -> list[int]:
        """Return, for each of a sensor's channels, the number of rows over which it repeats each value."""
        return [self.held[channel] for channel in sensor.channels]

    def fillers(self, sensor: Sensor, start: int, stop: int) -> Any:
        """Load the fillers that the survey stage found among a sensor's samples `start` to `stop`.

        The result has a `FillerKind` for each value, on (channel, time). It is None if none of the blocks in which
        these samples lie has any filler.
        """
        parts = []
        for low, high in sensor.cut_at_blocks(start, stop):
            block, offset = self.locate(sensor, low)
            parts.append((self.load(FILLERS, block), offset, high - low))
        # In a lazy recording the parts are deferred, and `call` defers their joining too.
        return self.call(_joined_fillers)(parts, len(sensor.channels))

    def steps(self, sensor: Sensor, start: int, stop: int) -> Floats:
        """Return the time step, in seconds, from each of a sensor's samples `start` to `stop` to the next sample."""
        # One more stamp on either side gives the steps that the whole recording would give.
        first = max(0, start - 1)
        time = self.time(sensor, first, min(sensor.tiling.rows, stop + 1))
        steps = steps_of(time.view("timedelta64[ns]"))
        return steps[start - first : stop - first]

    def samples_before(self, sensor: Sensor, time: int) -> int:
        """Count a sensor's samples that lie before `time`. Only one block's stamps are read."""
        block = bisect.bisect_left(sensor.starts, time) - 1
        if block < 0:
            return 0
        start, stop = sensor.tiling.span(block)
        return start + int(np.searchsorted(self.time(sensor, start, stop), time))

    @cached_property
    def blocks(self) -> list[tuple[Sensor, int]]:
        """Every block of every sensor, as the sensor and the block's number in it.

        A block's place in this list is the number under which its products are saved.
        """
        blocks = []
        for sensor in self.sensors:
            blocks += [(sensor, block) for block in range(sensor.tiling.shards)]
        return blocks

    def blocks_of(self, sensor: Sensor) -> range:
        """Return the indices in `blocks` of one sensor's blocks."""
        first = sum(earlier.tiling.shards for earlier in self.sensors[: sensor.number or 0])
        return range(first, first + sensor.tiling.shards)

    def locate(self, sensor: Sensor, sample: int) -> tuple[int, int]:
        """Return the index in `blocks` of the block that has a sensor's `sample`, and the sample's offset in it."""
        block, offset = divmod(sample, sensor.tiling.shard)
        return self.blocks_of(sensor)[block], offset

    @cached_property
    def grid(self) -> Grid | None:
        """The even grid on which results are wanted, cut into blocks, or None if no rate was asked for."""
        rate = self.output.rate
        if rate is None:
            return None
        grid = grid_over(self.whole.starts[0], self.end, rate, self.whole.tiling.rows)
        block = self._grid_block_rows(rate, grid.tiling.rows)
        chunk = min(CHUNK_SAMPLES, block)
        return grid._replace(tiling=Tiling.fitted(grid.tiling.rows, chunk, block // chunk * chunk))

    def _grid_block_rows(self, rate: float, grid_rows: int) -> int:
        """Choose the rows in a block of the grid, so that it is about as much work as a block of the input."""
        input_tiling = self.whole.tiling
        most_rows = max(1, BLOCK_VALUES // len(self.channels))
        if input_tiling.shards == 1:
            return most_rows
        input_rate = sum(sensor.rate or rate for sensor in self.sensors)
        rows_in_same_time = input_tiling.shard * rate / input_rate
        rows_for_few_blocks = grid_rows / (_MOST_GRID_BLOCKS_PER_INPUT_BLOCK * input_tiling.shards)
        return min(most_rows, int(max(rows_in_same_time, rows_for_few_blocks, _FEWEST_GRID_BLOCK_ROWS)))

    @property
    def is_resampled(self) -> bool:
        """Whether results are wanted at other times than each channel's own samples."""
        return self.output.rate is not None or len(self.sensors) > 1

    def max_gap(self, sensor: Sensor) -> float:
        """Return the longest gap in a sensor's samples that a resampled result bridges, in seconds."""
        # `output.fill` is the user's request to bridge longer gaps too. An explicit `max_gap` takes precedence.
        if self.output.fill and self.output.max_gap is None:
            return max(self.max_beyond(sensor), FILL_SECONDS)
        return self.max_beyond(sensor)

    def max_beyond(self, sensor: Sensor) -> float:
        """Return how many seconds a resampled result reaches before a sensor's first sample and after its last.

        Unlike `max_gap`, this is not lengthened by `output.fill`: a sensor that started later than another has lost
        nothing.
        """
        return self.output.max_gap or default_max_gap(1 / sensor.rate if sensor.rate else 0.0)

    def tiling(self, axis: str) -> Tiling:
        """Return how the variables on an axis, `TIME` or `MEASURED`, are cut into blocks and chunks."""
        return self.whole.tiling if axis == MEASURED or self.grid is None else self.grid.tiling

    def output_times(self, start: int, stop: int) -> np.ndarray:
        """Return the times of the results' rows `start` to `stop`, from the grid if any, or else from the input."""
        return self.time(self.whole, start, stop) if self.grid is None else self.grid.times(start, stop)


Units = Sequence[tuple[Recording, int]]
"""A stage's work: recordings, each with the number of a block or a sensor."""


def _measured(values: Floats, fillers: np.ndarray | None, held: list[int]) -> Floats:
    """Return `values` with NaN for fillers and repeats.

    `held` is the number of rows over which each channel repeats a value.
    """
    values = without_fillers(values, fillers)
    return values if max(held) == 1 else without_repeats(values, held)


def _joined_fillers(parts: list[tuple[np.ndarray | None, int, int]], channels: int) -> np.ndarray | None:
    """Join the fillers of consecutive blocks into one array on (channel, time), or return None if there are none.

    Each part is a block's fillers or None, the offset of the first row wanted, and the number of rows wanted.
    """
    if all(kinds is None for kinds, _, _ in parts):
        return None
    pieces = []
    for kinds, offset, rows in parts:
        if kinds is None:
            pieces.append(np.zeros((channels, rows), np.int8))
        else:
            pieces.append(kinds[:, offset : offset + rows])
    return np.hstack(pieces)


def block_tiling(plan: Windows, channels: int) -> Tiling:
    """Choose how a stored recording is cut: into chunks of whole windows, and blocks of whole chunks.

    The number of rows is left at zero, as it is not known until the source has been read.
    """
    block_windows = max(1, min(BLOCK_WINDOWS, BLOCK_VALUES // (channels * plan.window)))
    chunk_windows = max(1, min(block_windows, CHUNK_SAMPLES // plan.window))
    chunk_rows = chunk_windows * plan.window
    chunks_in_block = block_windows // chunk_windows
    return Tiling(rows=0, chunk=chunk_rows, shard=chunks_in_block * chunk_rows)


def stack(name: str, channels: Sequence[np.ndarray | None], out: np.ndarray) -> np.ndarray:
    """Fill `out`, on (channel, time), with each channel's values of the variable `name`, and return it.

    A channel that is None gets the variable's blank value.
    """
    for row, values in zip(out, channels, strict=True):
        row[:] = VARIABLES[name].blank if values is None else values
    return out


def rows_of(arrays: Arrays, rows: slice) -> Arrays:
    """Return the same rows of each of some named arrays."""
    return {name: values[rows] for name, values in arrays.items()}


def channels_by_sensor(labels: Iterable[Hashable]) -> list[list[int]]:
    """Group the channel numbers by sensor, given each channel's sensor label. Return [] if there is only one sensor."""
    groups: dict[Hashable, list[int]] = {}
    for channel, label in enumerate(labels):
        groups.setdefault(label, []).append(channel)
    return list(groups.values()) if len(groups) > 1 else []


def usual_rate(time: np.ndarray) -> float | None:
    """Return a sensor's own rate in Hz, from its first samples, or None if it has fewer than two."""
    return 1e9 / usual_step(time[:CHUNK_SAMPLES]) if len(time) > 1 else None


def batches(items: Iterable[Item], size: Callable[[Item], int], kind: Callable[[Item], Any]) -> Iterator[list[Item]]:
    """Cut the items into runs of one `kind`, whose `size` adds up to about `BLOCK_VALUES` at most.

    A batch is solved in one call, so that the windows of short recordings together fill the processor's vector lanes.
    """
    for _, alike in groupby(items, key=kind):
        batch: list[Item] = []
        values = 0
        for item in alike:
            if batch and values + size(item) > BLOCK_VALUES:
                yield batch
                batch = []
                values = 0
            batch.append(item)
            values += size(item)
        yield batch

"""What the stages leave to one another, and how that is written into a file.

A product is a typed key. Its value consists of records, models and arrays, within lists and mappings.

A sensor is a group of channels that share their time stamps. A window is the stretch of samples that is solved as one
problem, and a block is a run of windows. Rails are the limits at which a sensor saturates, and a filler is a value that
a file holds in the place of a lost sample. The scan is the pass over all windows that gives each its boundary
conditions.
"""

import json
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rnsgp_pipe.models import Floats, StateSpaceNSGP, from_mapping, to_mapping
from rnsgp_pipe.store.arrays import compress, decompress

# Unfinished work of another layout is redone. Raise this in any release that changes the stages or their products.
WORK_LAYOUT = 2

Arrays = dict[str, np.ndarray]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Product(Generic[Value]):
    """One kind of finding. A recording has it once for each block or sensor, and these are told apart by number."""

    name: str

    def file(self, number: int) -> str:
        """Return the name of this product's file for block or sensor `number`, within the work folder."""
        return f"{self.name}.{number}"


class ProductRecord:
    """The base of the dataclasses that a product may hold. A tuple in a field comes back from a file as a list."""

    by_name: ClassVar[dict[str, type["ProductRecord"]]] = {}

    def __init_subclass__(cls) -> None:
        ProductRecord.by_name[cls.__name__] = cls


@dataclass(frozen=True)
class ChannelSurvey(ProductRecord):
    """What one block shows of a channel's damage.

    `extremes` and `coarse_extremes` are each an `extremes.Survey` as an array: of the values as they are, and of the
    values rounded toward zero. `furthest` has the samples of a three-axis sensor that lie furthest from zero, on (axis,
    sample). Only the first axis has it, and it is None in the others.
    """

    extremes: Floats
    coarse_extremes: Floats
    furthest: Floats | None = None


@dataclass(frozen=True)
class ChannelModel(ProductRecord):
    """A channel's model, and the lowest and highest value that its sensor can report.

    A limit is None if the channel does not saturate on that side. `wraps_at` is the range at which its values may wrap
    round, or None if they do not. If the three channels `axes` were rotated after they saturated, `faces` are the
    tilted planes in which their saturated samples lie: see `damage.rotated`.
    """

    model: StateSpaceNSGP
    limits: tuple[float | None, float | None]
    wraps_at: float | None = None
    axes: list[int] | None = None
    faces: Floats | None = None


@dataclass(frozen=True)
class BlockLosses(ProductRecord):
    """The gaps in one block of a sensor, with the fields of `damage.losses.LossCount`."""

    rows: int
    first: np.ndarray
    last: np.ndarray
    spacings: np.ndarray
    together: Floats


@dataclass(frozen=True)
class SensorTrial(ProductRecord):
    """How a sensor's restoration did on samples that were hidden from it, with an entry for each channel.

    `error` is relative to that of a straight line, and `coverage` is the share that the 95% band covered. `blends` say
    how the methods that bridge gaps are to be combined, or are None where the default holds.
    """

    has_losses: bool
    error: Floats
    coverage: Floats
    blends: list[Floats | None]


@dataclass(frozen=True)
class WindowSummaries(ProductRecord):
    """A channel's solved windows in one block, with a row for each.

    `summary` is what the scan needs of each window. `has_data` tells a channel without data from one that diverged.
    `sightings` has the first and last time at which each window has a value, and is empty unless results are resampled.
    """

    summary: Floats
    diagnostics: Arrays
    has_data: bool
    sightings: Arrays


@dataclass(frozen=True)
class WindowEdges(ProductRecord):
    """What a channel's windows in one block need to know of the rest of the recording, with a row for each.

    `boundary` has the boundary conditions from the scan. `has_data` is about the whole channel. `neighbours` has the
    nearest times with a value before and after each window, and is empty unless results are resampled.
    """

    boundary: Floats
    has_data: bool
    neighbours: Arrays


@dataclass(frozen=True)
class WriteReceipt(ProductRecord):
    """What was noted while a block was stored: its files' checksums, the count of each flag, and its still periods."""

    files: dict[str, str]
    counts: Arrays
    still_periods: Arrays | None


@dataclass(frozen=True)
class WindowRun(ProductRecord):
    """The smoother's diagnostics for some consecutive windows of a channel, which have these `numbers`."""

    numbers: np.ndarray
    diagnostics: Arrays


@dataclass(frozen=True)
class SmoothedBlock(ProductRecord):
    """A block of the output. `runs` has a list for each channel. `receipt` is None unless it went into a store."""

    receipt: WriteReceipt | None
    runs: list[list[WindowRun]]


@dataclass(frozen=True)
class FlaggedBlock(ProductRecord):
    """A block of the input. `reached` is how many samples each sensor has had by the end of each window."""

    receipt: WriteReceipt | None
    reached: list[np.ndarray]


# By the number in `Recording.blocks`, with an entry for each of the sensor's channels:
SURVEYS = Product[list[ChannelSurvey]]("survey")
# The solver's arrays by sample. Among them is u, how far log ℓ(t) and log σ(t) depart from their baselines.
ESTIMATES = Product[list[Arrays]]("u")
SUMMARIES = Product[list[WindowSummaries]]("solve")
EDGES = Product[list[WindowEdges]]("edges")
# By the same number, each value's `FillerKind` on (channel, time), or None if the block has none:
FILLERS = Product[np.ndarray | None]("fillers")
# By the number in `Recording.sensors`, with an entry for each of its channels:
MODELS = Product[list[ChannelModel]]("calibrate")
DIAGNOSTICS = Product[list[Arrays]]("scan")
# By the number in `Recording.blocks`, and by that in `Recording.sensors`:
LOSSES = Product[BlockLosses]("losses")
TRIALS = Product[SensorTrial]("trial")
# By block of the output, and by block of the input:
SMOOTHED = Product[SmoothedBlock]("smooth")
FLAGGED = Product[FlaggedBlock]("flag")

# The keys that mark a JSON object as something other than a mapping.
_ARRAY = ""
_MODEL = "@"
_RECORD = "#"


def pack(value: Any) -> bytes:
    """Serialise a product's value as one line of JSON, followed by its arrays' compressed bytes."""
    bodies = []

    def describe(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            bodies.append(compress(part))
            return {_ARRAY: [part.dtype.str, part.shape, len(bodies[-1])]}
        if isinstance(part, np.generic):
            return part.item()
        if isinstance(part, ProductRecord):
            return {_RECORD: type(part).__name__, **vars(part)}
        return {_MODEL: json.dumps(to_mapping(part))}

    header = json.dumps(value, separators=(",", ":"), default=describe).encode()
    return b"".join([header, b"\n", *bodies])


def unpack(data: bytes) -> Any:
    """Rebuild a product's value from the bytes that `pack` gave."""
    position = data.index(b"\n") + 1

    def rebuild(part: dict[str, Any]) -> Any:
        nonlocal position
        if _ARRAY in part:
            dtype, shape, length = part[_ARRAY]
            body = memoryview(data)[position : position + length]
            position += length
            return decompress(body, np.dtype(dtype), shape)
        if _RECORD in part:
            record_type = ProductRecord.by_name[part.pop(_RECORD)]
            return record_type(**part)
        if _MODEL in part:
            return from_mapping(json.loads(part[_MODEL]), "model")
        return part

    return json.loads(data[:position], object_hook=rebuild)

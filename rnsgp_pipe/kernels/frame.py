"""What a kernel works on, and the loop over time.

Scratch memory is a NumPy record array whose fields end in a lane axis, so the calling code and the kernel use the
same field names. Each lane reads its own run of samples straight from rows that all lanes share.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from rnsgp_pipe.kernels.lanes import DOUBLE, INT32, INT64, SINGLE, Lane, Traced, array, elementwise, where

Fields = Mapping[str, tuple[int, ...]]

# The rows that the paper's kernels read. Y has the mean taken off and is zero where PRECISION, 1/R, is zero. RATE and
# VARIANCE are √(2ν)/ℓ and σ² of the step to the next sample, or that step's own a and Q.
STEP, Y, PRECISION, RATE, VARIANCE = range(5)
# Where a lane's run begins in the rows, and how many samples it has.
RUN: Fields = {"first": (), "length": ()}
# These fields of a lane are doubles in any kernel. `scales` has a factor for each input row; see `Step.read`.
_ALWAYS_DOUBLE = ("first", "scales")
_REALS = {4: SINGLE, 8: DOUBLE}


def record_type(fields: Fields, width: int, dtype: type = np.float64) -> np.dtype:
    return np.dtype(
        [(name, np.float64 if name in _ALWAYS_DOUBLE else dtype, (*shape, width)) for name, shape in fields.items()]
    )


def records(count: int, dtype: np.dtype) -> np.ndarray:
    """Zeroed records that start on a cache line."""
    size = count * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype)


class Record:
    """One record in memory; its fields are read and written as attributes."""

    def __init__(self, frame: "Frame", address: ir.Value, dtype: np.dtype) -> None:
        vars(self).update(_frame=frame, _address=address, _dtype=dtype)

    def _pointers(self, name: str) -> tuple[list[ir.Value], tuple[int, ...], ir.Type]:
        field, offset = self._dtype.fields[name]
        shape, size, frame = field.shape[:-1], field.base.itemsize, self._frame
        starts = [INT64((offset + i * size * frame.width) // 8) for i in range(math.prod(shape))]
        vectors = ir.VectorType(_REALS[size], frame.width).as_pointer()
        pointers = [frame.builder.bitcast(frame.builder.gep(self._address, [at]), vectors) for at in starts]
        return pointers, shape, _REALS[size]

    def __getattr__(self, name: str) -> Traced:
        pointers, shape, real = self._pointers(name)
        builder = self._frame.builder
        values = [Lane(builder, builder.load(pointer, align=8), real) for pointer in pointers]
        return array(values).reshape(shape) if shape else values[0]

    def __setattr__(self, name: str, values: Traced) -> None:
        for pointer, value in zip(self._pointers(name)[0], array(values).ravel(), strict=True):
            self._frame.builder.store(self._frame.zero.operand(value), pointer, align=8)

    def update(self, mask: Lane, **values: Traced) -> None:
        """Write fields in the lanes of `mask` only."""
        for name, value in values.items():
            # Adding zero keeps LLVM from making this a masked store, which is very slow on AMD's processors.
            kept = elementwise(lambda old: old.like(old.builder.fadd(old.value, old.operand(0.0))), getattr(self, name))
            setattr(self, name, where(mask, value, kept))


class Step:
    """One pass through the loop: `k` is its index in each lane, and `cell` its record of scratch memory."""

    def __init__(self, frame: "Frame", index: ir.Value) -> None:
        self._frame, self._index = frame, index
        self.k = frame.broadcast(frame.builder.sitofp(index, frame.zero.real))
        self.inside = self.k < frame.lane.length
        self.has_next = self.k + 1.0 < frame.lane.length

    @property
    def cell(self) -> Record:
        frame = self._frame
        start = frame.builder.mul(self._index, INT64(frame.cell_type.itemsize // 8))
        return Record(frame, frame.builder.gep(frame.cells, [start]), frame.cell_type)

    def _addresses(self, rows: Any, row: int, columns: list[ir.Value]) -> list[ir.Value]:
        builder = self._frame.builder
        stride = builder.ashr(builder.extract_value(rows.strides, 0), INT64(3))
        start = builder.gep(rows.data, [builder.mul(stride, INT64(row))])
        return [builder.gep(start, [column]) for column in columns]

    def read(self, row: int, ahead: int = 0, *, scaled: bool = False) -> Lane:
        """This step's sample from an input row. Past its end a lane repeats its last.

        If `scaled`, it is multiplied by the lane's `scales[row]` before it is rounded to the kernel's precision.
        """
        frame, builder = self._frame, self._frame.builder
        index = builder.add(self._index, INT64(ahead))
        steps = [builder.select(builder.icmp_signed("<", index, last), index, last) for last in frame.lasts]
        columns = [builder.add(first, step) for first, step in zip(frame.firsts, steps, strict=True)]
        vector = ir.Constant(ir.VectorType(DOUBLE, frame.width), None)
        for i, address in enumerate(self._addresses(frame.inputs, row, columns)):
            vector = builder.insert_element(vector, builder.load(address), INT32(i))
        sample = Lane(builder, vector)
        return (sample * frame.lane.scales[row] if scaled else sample).to(frame.zero.real)

    def write(self, row: int, value: Traced, mask: Lane) -> None:
        """Put this step's sample in an output row. Lanes outside `mask` write to the row's spare last column."""
        frame, builder = self._frame, self._frame.builder
        spare = builder.sub(builder.extract_value(frame.outputs.shape, 1), INT64(1))
        columns = [
            builder.select(builder.extract_element(mask.value, INT32(i)), builder.add(first, self._index), spare)
            for i, first in enumerate(frame.firsts)
        ]
        values = mask.like(mask.operand(value)).to(DOUBLE).value
        for i, address in enumerate(self._addresses(frame.outputs, row, columns)):
            builder.store(builder.extract_element(values, INT32(i)), address)


class Frame:
    """A kernel's view of its arguments. `lane` is the record of each lane's settings and results."""

    def __init__(self, builder: ir.IRBuilder, lane_type: np.dtype, cell_type: np.dtype, arguments: list[Any]) -> None:
        lane, cells, self.inputs, self.outputs, self._steps = arguments
        self.builder, self.cells, self.cell_type = builder, cells.data, cell_type
        self.width = lane_type["length"].shape[-1]
        real = _REALS[lane_type["length"].base.itemsize]
        self.vector = ir.VectorType(real, self.width)
        self.zero = Lane(builder, ir.Constant(self.vector, None), real)
        self.lane = Record(self, lane.data, lane_type)
        # Each lane's first column and last step. They are fixed for one call of the kernel.
        self.firsts, self.lasts = self._integers(self.lane.first), self._integers(self.lane.length - 1.0)

    def _integers(self, lane: Lane) -> list[ir.Value]:
        numbers = (self.builder.extract_element(lane.value, INT32(i)) for i in range(self.width))
        return [self.builder.fptosi(number, INT64) for number in numbers]

    @property
    def start(self) -> Step:
        """The first step, for reading its samples before a sweep."""
        return Step(self, INT64(0))

    def broadcast(self, scalar: ir.Value) -> Lane:
        first = self.builder.insert_element(self.zero.value, scalar, INT32(0))
        everywhere = ir.Constant(ir.VectorType(INT32, self.width), None)
        return self.zero.like(self.builder.shuffle_vector(first, first, everywhere))

    def sweep(self, body: Callable[[Step, Traced], Traced], carry: Traced = (), *, backward: bool = False) -> Traced:
        """Loop over time: `carry = body(step, carry)`, where carry is made of tuples and arrays of lanes."""
        builder = self.builder
        places = elementwise(lambda _: cgutils.alloca_once(builder, self.vector), carry)

        def save(values: Traced) -> None:
            elementwise(lambda place, value: builder.store(self.zero.operand(value), place), places, values)

        def load() -> Traced:
            return elementwise(lambda place: self.zero.like(builder.load(place)), places)

        save(carry)
        with cgutils.for_range(builder, self._steps) as loop:
            index = builder.sub(builder.sub(self._steps, INT64(1)), loop.index) if backward else loop.index
            save(body(Step(self, index), load()))
        return load()

    def count(self, mask: Lane) -> Lane:
        """How many lanes are set, in every lane. It steers the loop around a kernel, never a lane's numbers."""
        ones = where(mask, 1.0, 0.0).value
        first, *others = (self.broadcast(self.builder.extract_element(ones, INT32(i))) for i in range(self.width))
        return sum(others, first)

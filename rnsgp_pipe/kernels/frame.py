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

from rnsgp_pipe.kernels.lanes import DOUBLE, INT32, INT64, Lane, Traced, array, each, minimum, where

Fields = Mapping[str, tuple[int, ...]]

# Where a lane's run begins in the rows, and how many samples it has.
RUN: Fields = {"first": (), "length": ()}


def record_type(fields: Fields, width: int) -> np.dtype:
    return np.dtype([(name, np.float64, (*shape, width)) for name, shape in fields.items()])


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

    def _pointers(self, name: str) -> tuple[list[ir.Value], tuple[int, ...]]:
        field, offset = self._dtype.fields[name]
        shape, frame = field.shape[:-1], self._frame
        starts = [INT64(offset // 8 + i * frame.width) for i in range(math.prod(shape))]
        vectors = frame.vector.as_pointer()
        return [frame.builder.bitcast(frame.builder.gep(self._address, [at]), vectors) for at in starts], shape

    def __getattr__(self, name: str) -> Traced:
        pointers, shape = self._pointers(name)
        builder = self._frame.builder
        values = [Lane(builder, builder.load(pointer, align=8)) for pointer in pointers]
        return array(values).reshape(shape) if shape else values[0]

    def __setattr__(self, name: str, values: Traced) -> None:
        for pointer, value in zip(self._pointers(name)[0], array(values).ravel(), strict=True):
            self._frame.builder.store(self._frame.zero.operand(value), pointer, align=8)

    def update(self, mask: Lane, **values: Traced) -> None:
        """Write fields in the lanes of `mask` only."""
        for name, value in values.items():
            setattr(self, name, where(mask, value, getattr(self, name)))


class Step:
    """One pass through the loop: `k` is its index in each lane, and `cell` its record of scratch memory."""

    def __init__(self, frame: "Frame", index: ir.Value) -> None:
        self._frame, self._index = frame, index
        self.k = frame.broadcast(frame.builder.sitofp(index, DOUBLE))
        self.inside = self.k < frame.lane.length
        self.has_next = self.k + 1.0 < frame.lane.length

    @property
    def cell(self) -> Record:
        frame = self._frame
        start = frame.builder.mul(self._index, INT64(frame.cell_type.itemsize // 8))
        return Record(frame, frame.builder.gep(frame.cells, [start]), frame.cell_type)

    def _addresses(self, rows: Any, row: int, column: Lane) -> list[ir.Value]:
        builder = self._frame.builder
        start = builder.gep(rows.data, [builder.mul(builder.extract_value(rows.shape, 1), INT64(row))])
        columns = builder.fptosi(column.value, ir.VectorType(INT64, column.width))
        return [builder.gep(start, [builder.extract_element(columns, INT32(i))]) for i in range(column.width)]

    def read(self, row: int, ahead: int = 0) -> Lane:
        """This step's sample from an input row. Past its end a lane repeats its last."""
        frame = self._frame
        column = frame.lane.first + minimum(self.k + ahead, frame.lane.length - 1.0)
        vector = frame.zero.value
        for i, address in enumerate(self._addresses(frame.inputs, row, column)):
            vector = frame.builder.insert_element(vector, frame.builder.load(address), INT32(i))
        return frame.zero.like(vector)

    def write(self, row: int, value: Traced, mask: Lane) -> None:
        """Put this step's sample in an output row. Lanes outside `mask` write to the row's spare last column."""
        frame, builder = self._frame, self._frame.builder
        spare = frame.broadcast(builder.sitofp(builder.extract_value(frame.outputs.shape, 1), DOUBLE)) - 1.0
        for i, address in enumerate(self._addresses(frame.outputs, row, where(mask, frame.lane.first + self.k, spare))):
            builder.store(builder.extract_element(mask.operand(value), INT32(i)), address)


class Frame:
    """A kernel's view of its arguments. `lane` is the record of each lane's settings and results."""

    def __init__(self, builder: ir.IRBuilder, lane_type: np.dtype, cell_type: np.dtype, arguments: list[Any]) -> None:
        lane, cells, self.inputs, self.outputs, self._steps = arguments
        self.builder, self.cells, self.cell_type = builder, cells.data, cell_type
        self.width = lane_type["length"].shape[-1]
        self.vector = ir.VectorType(DOUBLE, self.width)
        self.zero = Lane(builder, ir.Constant(self.vector, None))
        self.lane = Record(self, lane.data, lane_type)

    def broadcast(self, scalar: ir.Value) -> Lane:
        first = self.builder.insert_element(self.zero.value, scalar, INT32(0))
        everywhere = ir.Constant(ir.VectorType(INT32, self.width), None)
        return self.zero.like(self.builder.shuffle_vector(first, first, everywhere))

    def sweep(self, body: Callable[[Step, Traced], Traced], carry: Traced = (), *, backward: bool = False) -> Traced:
        """Loop over time: `carry = body(step, carry)`, where carry is made of tuples and arrays of lanes."""
        builder = self.builder
        slots = each(lambda _: cgutils.alloca_once(builder, self.vector), carry)

        def save(values: Traced) -> None:
            each(lambda slot, value: builder.store(self.zero.operand(value), slot), slots, values)

        def load() -> Traced:
            return each(lambda slot: Lane(builder, builder.load(slot)), slots)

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

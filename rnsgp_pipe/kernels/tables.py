"""Loops that stay loops in the compiled code, over the leading axes of a record's field.

A formula is unrolled as it is traced. That suits a state of three numbers; one of thirty would compile for a minute.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from rnsgp_pipe.kernels.frame import Frame, Record
from rnsgp_pipe.kernels.lanes import INT64, Lane, Traced, array, elementwise

Index: TypeAlias = ir.Value | int


def _integer(index: Index) -> ir.Value:
    return INT64(index) if isinstance(index, int) else index


class LaneTable:
    """A field of a record, read and written in parts, at indices that need not be known until the kernel runs."""

    def __init__(self, record: Record, name: str) -> None:
        self._frame = record._frame
        self._first, self._shape = record._pointers(name)[0][0], record._dtype[name].shape[:-1]

    def _pointers(self, key: Any) -> tuple[list[ir.Value], tuple[int, ...]]:
        indices, builder, start = key if isinstance(key, tuple) else (key,), self._frame.builder, self._first
        for axis, index in enumerate(indices, 1):
            start = builder.gep(start, [builder.mul(_integer(index), INT64(math.prod(self._shape[axis:])))])
        shape = self._shape[len(indices) :]
        return [builder.gep(start, [INT64(i)]) for i in range(math.prod(shape))], shape

    def __getitem__(self, key: Any) -> Traced:
        (pointers, shape), builder = self._pointers(key), self._frame.builder
        values = [Lane(builder, builder.load(pointer, align=8)) for pointer in pointers]
        return array(values).reshape(shape) if shape else values[0]

    def __setitem__(self, key: Any, values: Traced) -> None:
        for pointer, value in zip(self._pointers(key)[0], array(values).ravel(), strict=True):
            self._frame.builder.store(self._frame.zero.operand(value), pointer, align=8)


def loop(frame: Frame, count: Index, body: Callable[[ir.Value, Traced], Traced], carry: Traced = ()) -> Traced:
    """`carry = body(i, carry)` for i from 0 to `count` − 1."""
    builder = frame.builder
    places = elementwise(lambda _: cgutils.alloca_once(builder, frame.vector), carry)

    def save(values: Traced) -> None:
        elementwise(lambda place, value: builder.store(frame.zero.operand(value), place), places, values)

    def load() -> Traced:
        return elementwise(lambda place: Lane(builder, builder.load(place)), places)

    save(carry)
    with cgutils.for_range(builder, _integer(count)) as running:
        save(body(running.index, load()))
    return load()

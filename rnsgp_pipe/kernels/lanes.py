"""A number in each vector lane: arithmetic on it emits LLVM vector instructions.

Python's 0 and 1 are folded away, so the zeros of a triangular matrix cost nothing. No operation mixes lanes, and none
assumes that there is no NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

# A Lane, a plain number, or an object array of those.
Traced = Any

SINGLE, DOUBLE, INT32, INT64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class Lane:
    """A vector of numbers of the type `real`, or the mask that comparing two such vectors gives."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value, real: ir.Type = DOUBLE) -> None:
        self.builder, self.value, self.real = builder, value, real

    @property
    def bits(self) -> int:
        return 64 if self.real == DOUBLE else 32

    @property
    def width(self) -> int:
        return self.value.type.count

    def like(self, value: ir.Value) -> "Lane":
        return Lane(self.builder, value, self.real)

    def to(self, real: ir.Type) -> "Lane":
        """These numbers in single or double precision."""
        if real == self.real:
            return self
        convert = self.builder.fpext if real == DOUBLE else self.builder.fptrunc
        return Lane(self.builder, convert(self.value, ir.VectorType(real, self.width)), real)

    def operand(self, other: Traced) -> ir.Value:
        if isinstance(other, Lane):
            return other.value
        return ir.Constant(ir.VectorType(self.real, self.width), [float(other)] * self.width)

    def _arithmetic(self, name: str, left: Traced, right: Traced) -> Traced:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        return self.like(getattr(self.builder, name)(self.operand(left), self.operand(right), flags=("contract",)))

    def __add__(self, other: Traced) -> Traced:
        return self if _is(other, 0) else self._arithmetic("fadd", self, other)

    def __sub__(self, other: Traced) -> Traced:
        return self if _is(other, 0) else self._arithmetic("fsub", self, other)

    def __rsub__(self, other: Traced) -> Traced:
        return -self if _is(other, 0) else self._arithmetic("fsub", other, self)

    def __mul__(self, other: Traced) -> Traced:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else self._arithmetic("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Traced) -> Traced:
        return self._arithmetic("fdiv", self, other) if isinstance(other, Lane) else self * (1 / other)

    def __rtruediv__(self, other: Traced) -> Traced:
        return 0.0 if _is(other, 0) else self._arithmetic("fdiv", other, self)

    def __pow__(self, power: int) -> Traced:
        if power < 0:
            return (1 / self) ** -power
        return self * self ** (power - 1) if power else 1.0

    def __neg__(self) -> "Lane":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Lane":
        return self._call("fabs")

    def sqrt(self) -> "Lane":
        return self._call("sqrt")

    def _call(self, name: str) -> "Lane":
        signature = ir.FunctionType(self.value.type, [self.value.type])
        full_name = f"llvm.{name}.v{self.width}f{self.bits}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, full_name)
        return self.like(self.builder.call(function, [self.value]))

    def _compare(self, relation: str, other: Traced) -> "Lane":
        return self.like(self.builder.fcmp_ordered(relation, self.value, self.operand(other)))

    def __lt__(self, other: Traced) -> "Lane":
        return self._compare("<", other)

    def __le__(self, other: Traced) -> "Lane":
        return self._compare("<=", other)

    def __gt__(self, other: Traced) -> "Lane":
        return self._compare(">", other)

    def __ge__(self, other: Traced) -> "Lane":
        return self._compare(">=", other)

    def __and__(self, other: "Lane") -> "Lane":
        return self.like(self.builder.and_(self.value, other.value))

    def __or__(self, other: "Lane") -> "Lane":
        return self.like(self.builder.or_(self.value, other.value))

    def __invert__(self) -> "Lane":
        return self.like(self.builder.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch; use where()")

    def on_bits(self, *operations: tuple[str, int]) -> "Lane":
        """Apply integer operations, such as ("shl", 52), to the bits of each number."""
        integers = ir.VectorType(ir.IntType(self.bits), self.width)
        bits = self.builder.bitcast(self.value, integers)
        for name, constant in operations:
            bits = getattr(self.builder, name)(bits, ir.Constant(integers, [constant] * self.width))
        return self.like(self.builder.bitcast(bits, self.value.type))


def _is(value: Traced, constant: int) -> bool:
    return isinstance(value, int | float) and value == constant


def elementwise(function: Callable[..., Traced], *trees: Traced) -> Traced:
    """Apply `function` to the matching numbers of arrays and (named) tuples of one shape."""
    first = trees[0]
    if isinstance(first, tuple):
        parts = [elementwise(function, *part) for part in zip(*trees, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    if isinstance(first, np.ndarray):
        return np.frompyfunc(function, len(trees), 1)(*trees)
    return function(*trees)


def where(mask: Lane, chosen: Traced, otherwise: Traced) -> Traced:
    def select(a: Traced, b: Traced) -> Traced:
        if not isinstance(a, Lane) and _is(b, a):
            return a
        return mask.like(mask.builder.select(mask.value, mask.operand(a), mask.operand(b)))

    return elementwise(select, chosen, otherwise)


def maximum(a: Traced, b: Traced) -> Traced:
    """The larger; `b` if either is NaN."""
    return where(a > b, a, b)


def minimum(a: Traced, b: Traced) -> Traced:
    """The smaller; `b` if either is NaN."""
    return where(a < b, a, b)


def clip(value: Traced, limit: Traced) -> Traced:
    return maximum(-limit, minimum(limit, value))


def array(values: Any) -> Traced:
    return np.array(values, dtype=object)


def zeros(*shape: int) -> Traced:
    return np.zeros(shape).astype(object)

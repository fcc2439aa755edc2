"""Record an elementwise NumPy function, such as a penalty's `prox`, as a program that a kernel can run on lanes.

The function is called once with a `Symbol` for each argument. The program lists its operations, and the numbers that it
used are kept apart as `constants`. So one compiled kernel serves every strength of a penalty, and since a kernel is
cached under its program, a function that was edited never meets the code of its former self.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from rnsgp_pipe.kernels.elementary import exp, exp_and_expm1, log
from rnsgp_pipe.kernels.lanes import Lane, maximum, minimum, where

# Each instruction is a name and the numbers of the earlier instructions that it takes. The last one is the result.
# "argument" and "constant" take instead a position among the arguments or the constants.
Program = tuple[tuple[str, tuple[int, ...]], ...]

# A whole power up to this is multiplied out, and so holds for a negative base too.
_LARGEST_WHOLE_POWER = 8

# The instructions, under NumPy's names. A truth value is the number 0 or 1.
_ON_LANES: dict[str, Callable[..., Lane]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "sqrt": Lane.sqrt,
    "exp": exp,
    "expm1": lambda x: exp_and_expm1(x)[1],
    "log": log,
    "maximum": maximum,
    "minimum": minimum,
    "less": lambda a, b: where(a < b, 1.0, 0.0),
    "less_equal": lambda a, b: where(a <= b, 1.0, 0.0),
    "where": lambda condition, a, b: where(abs(condition) > 0.0, a, b),
}
_ON_ARRAYS = {name: getattr(np, name) for name in _ON_LANES}


class Trace(NamedTuple):
    """A recorded function."""

    program: Program
    constants: tuple[float, ...]

    def on_arrays(self, *arguments: Any) -> np.ndarray:
        """Run the program in NumPy, to compare it with the function that it came from."""
        return _run(self.program, _ON_ARRAYS, arguments, self.constants, lambda value: np.asarray(value, np.float64))


def on_lanes(program: Program, arguments: Sequence[Lane], constants: Sequence[Lane]) -> Lane:
    """Emit the program's vector code."""
    return _run(program, _ON_LANES, arguments, constants, lambda value: value)


def count_constants(program: Program) -> int:
    return sum(name == "constant" for name, _ in program)


def _run(
    program: Program, operations: Mapping[str, Callable], arguments: Sequence, constants: Sequence, as_number: Callable
) -> Any:
    inputs = {"argument": arguments, "constant": constants}
    values: list[Any] = []
    for name, operands in program:
        if name in inputs:
            values.append(inputs[name][operands[0]])
        else:
            values.append(as_number(operations[name](*(values[number] for number in operands))))
    return values[-1]


def record(function: Callable[..., Any], arguments: int) -> Trace | None:
    """The trace of a function, or None if it does anything but elementwise arithmetic on its arguments."""
    tape = _Tape()
    symbols = [tape.append("argument", (position,)) for position in range(arguments)]
    try:
        result = tape.symbol(function(*symbols))
    except Exception:  # A user's code can fail in any way on what is not an array.
        return None
    return Trace(tuple(tape.instructions[: result.number + 1]), tuple(tape.constants))


class _Tape:
    """The instructions and the constants recorded so far."""

    def __init__(self) -> None:
        self.instructions: list[tuple[str, tuple[int, ...]]] = []
        self.constants: list[float] = []

    def append(self, name: str, operands: tuple[int, ...]) -> "Symbol":
        self.instructions.append((name, operands))
        return Symbol(self, len(self.instructions) - 1)

    def symbol(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        if np.ndim(value):
            raise TypeError("an array holds something for each sample, which a lane does not have")
        self.constants.append(float(value))
        return self.append("constant", (len(self.constants) - 1,))

    def apply(self, name: str, *operands: Any, **options: Any) -> "Symbol":
        if name in _ON_LANES and not options:
            return self.append(name, tuple(self.symbol(operand).number for operand in operands))
        return self.symbol(_COMPOSED[name](*operands, **options))


class Symbol(NDArrayOperatorsMixin):
    """Stands for an array while a function is recorded. It has no length, no truth value and no entries to pick."""

    def __init__(self, tape: _Tape, number: int) -> None:
        self._tape, self.number = tape, number

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        if method != "__call__":
            return NotImplemented
        result = self._tape.apply(ufunc.__name__, *operands)
        if out is None:
            return result
        out[0].number = result.number
        return out[0]

    def __array_function__(self, function: Callable, types: Any, operands: tuple, options: dict[str, Any]) -> Any:
        return self._tape.apply(function.__name__, *operands, **options)

    def __setitem__(self, mask: "Symbol", value: float) -> None:
        if not isinstance(mask, Symbol):
            raise TypeError("only a mask treats all entries alike")
        self.number = self._tape.apply("where", mask, value, self).number

    def __bool__(self) -> bool:
        raise TypeError("lanes cannot branch")

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise TypeError("a symbol has no entries")

    def copy(self) -> "Symbol":
        return Symbol(self._tape, self.number)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    clipped = x.copy() if isinstance(x, Symbol) else x
    for limit, keep_within in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        if limit is not None:
            clipped = keep_within(clipped, limit)
    return clipped


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Real):
        return np.exp(exponent * np.log(base))
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    if exponent == 0:
        return 1.0
    if float(exponent) == 0.5:
        return np.sqrt(base)
    if exponent in range(1, _LARGEST_WHOLE_POWER + 1):
        return base * _power(base, exponent - 1)
    return np.where(base > 0.0, np.exp(exponent * np.log(base)), 0.0)


def _log1p(x: Any) -> Any:
    """log(1 + x), corrected for what the rounding of the sum took from x."""
    total = 1.0 + x
    return np.log(total) + (x - (total - 1.0)) / total


def _tanh(x: Any) -> Any:
    decay_minus_one = np.expm1(-2.0 * abs(x))
    return np.copysign(decay_minus_one / (2.0 + decay_minus_one), x)


# What else a function may call, in terms of the instructions.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "clip": _clip,
    "power": _power,
    "copy": Symbol.copy,
    "positive": Symbol.copy,
    "fabs": np.absolute,
    "fmax": np.maximum,
    "fmin": np.minimum,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "log1p": _log1p,
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "sinh": lambda x: 0.5 * (np.expm1(x) - np.expm1(-x)),
    "cosh": lambda x: 0.5 * (np.exp(x) + np.exp(-x)),
    "tanh": _tanh,
    "sign": lambda x: (x > 0.0) - (x < 0.0),
    "copysign": lambda size, sign: np.where(sign < 0.0, -abs(size), abs(size)),
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "equal": lambda a, b: (a <= b) * (b <= a),
    "not_equal": lambda a, b: 1.0 - (a == b),
    "logical_not": lambda a: a == 0.0,
    "logical_and": lambda a, b: (a != 0.0) * (b != 0.0),
    "logical_or": lambda a, b: np.maximum(a != 0.0, b != 0.0),
    "invert": np.logical_not,
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "zeros_like": lambda x: 0.0,
    "ones_like": lambda x: 1.0,
}

"""Checks that the frozen types run on their own fields."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError

Floats = NDArray[np.float64]


def refusal(owner: object, name: str, wanted: str) -> InputError:
    """The error for a field that does not hold what is `wanted`. It names the type, the field and its value."""
    return InputError(f"{type(owner).__name__}: {name} must be {wanted}, not {getattr(owner, name)!r}")


def number(
    owner: object, name: str, *, above: float | None = None, at_least: float | None = None, optional: bool = False
) -> None:
    """Check a real field and store it as a plain float."""
    value: Any = getattr(owner, name)
    if value is None and optional:
        return
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise refusal(owner, name, "a finite number")
    if above is not None and value <= above:
        raise refusal(owner, name, f"above {above:g}")
    if at_least is not None and value < at_least:
        raise refusal(owner, name, f"at least {at_least:g}")
    object.__setattr__(owner, name, float(value))


def count(owner: object, name: str, *, at_least: int, optional: bool = False) -> None:
    """Check a whole-number field and store it as a plain int."""
    value = getattr(owner, name)
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise refusal(owner, name, f"a whole number of at least {at_least}")
    object.__setattr__(owner, name, int(value))


def choice(owner: object, name: str, options: Collection[Any], *, optional: bool = False) -> None:
    """Check that a field is one of `options`, which are texts or numbers."""
    value = getattr(owner, name)
    if value is None and optional:
        return
    if not (isinstance(value, str | Real) and value in options):
        raise refusal(owner, name, "one of " + ", ".join(map(repr, options)))


def instance(owner: object, name: str, kind: type, *, optional: bool = False) -> None:
    """Check that a field is of the type `kind`."""
    value = getattr(owner, name)
    if value is None and optional:
        return
    if not isinstance(value, kind):
        raise refusal(owner, name, f"a {kind.__name__}" + (" or None" if optional else ""))


def implements(owner: object, base: type, *methods: str) -> None:
    """Check that a subclass of `base` has versions of its own of these methods."""
    if missing := [name for name in methods if getattr(type(owner), name) is getattr(base, name)]:
        raise InputError(f"{type(owner).__name__} is a {base.__name__} without {' and '.join(missing)}; define that")


def frozen_array(owner: object, name: str, *, ndim: int, wanted: str) -> Floats:
    """Store an array field as a private, read-only copy."""
    try:
        array = np.array(getattr(owner, name), dtype=np.float64)
    except (TypeError, ValueError):
        raise refusal(owner, name, wanted) from None
    if array.ndim != ndim or array.size == 0 or not np.isfinite(array).all():
        raise refusal(owner, name, wanted)
    array.flags.writeable = False
    object.__setattr__(owner, name, array)
    return array


def noise_variance(owner: object, *, optional: bool = False) -> None:
    """Check a noise variance: one positive number, or one for each sample."""
    name = "noise_variance"
    wanted = "a positive number, or one for each sample"
    value = getattr(owner, name)
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        number(owner, name, above=0.0, optional=optional)
    elif (frozen_array(owner, name, ndim=1, wanted=wanted) <= 0).any():
        raise refusal(owner, name, wanted)

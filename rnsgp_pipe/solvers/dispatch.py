"""The generic function that each kind of model implements."""

from functools import singledispatch
from typing import NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm
from rnsgp_pipe.solvers.fit import Fit
from rnsgp_pipe.solvers.series import Series


class Request(NamedTuple):
    """The optional outputs of `solve`."""

    uncertainty: str = "marginal"
    derivative: bool = False
    history: bool = False


@singledispatch
def solve_series(model: object, series: Series, algorithm: Algorithm, request: Request) -> Fit:
    """Solve a checked series. The model's mean is a number, and a noise variance per sample has the right length."""
    raise InputError(f"expected a model such as StateSpaceNSGP, not {model!r}; calibrate(t, y) makes one")

"""What the solvers return."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.models import Floats


@dataclass(frozen=True)
class History:
    """One value for each iteration. Objective and Lagrangian are twice the negative log posterior, with penalties."""

    objective: Floats
    lagrangian: Floats
    primal_residual: Floats
    dual_residual: Floats


@dataclass(frozen=True, kw_only=True)
class Fit:
    """One solved series. Every array is like y; `length_scale[k]` and `magnitude[k]` govern the step from k to k + 1.

    `signal` and `signal_std` are the posterior of f given u. `signal_map` is the f of the MAP estimate, which differs
    from `signal` only under a penalty on f. The fields that default to None are there when asked for.
    """

    signal: Floats
    signal_std: Floats
    signal_map: Floats
    length_scale: Floats
    magnitude: Floats
    u_length_scale: Floats
    u_magnitude: Floats
    converged: bool
    iterations: int
    derivative: Floats | None = None
    derivative_std: Floats | None = None
    u_length_scale_std: Floats | None = None
    u_magnitude_std: Floats | None = None
    outlier: NDArray[np.bool_] | None = None
    history: History | None = None


class Estimate(NamedTuple):
    """The MAP parameter processes of a state-space model, before any smoothing.

    `u` has the rows u^ℓ and u^σ. `signal_map` includes the model's mean, and is there only under a penalty on f.
    """

    u: Floats
    converged: bool
    iterations: int
    signal_map: Floats | None = None
    history: History | None = None

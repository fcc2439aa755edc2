"""What the vector kernels need to know of a penalty: its traced `prox`, and how steep it is.

The vector kernels are the solver's compiled loops. A penalty's `prox` is its proximal step, and a trace is a record of
that function's operations, which the kernels can compile. The penalty acts on u, the departure of the length-scale or
the magnitude from its baseline. λ is the strength of an L1 penalty, and ρ is ADMM's weight.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.tracing import Trace, record
from rnsgp_pipe.models import Penalty
from rnsgp_pipe.models.penalties import is_l1, strength_of

# The magnitudes of the values on which a prox is tested: twenty in each of eight decades.
_SIZES = np.geomspace(1e-4, 1e4, 161)
# The values at which a trace is compared with its prox: both signs, and zero.
_PROBE = np.concatenate([-_SIZES, [0.0], _SIZES])
# The step sizes 1/ρ at which they are compared, from a large ρ to a small one.
_PROBE_STEPS = (1e-3, 0.3, 50.0)
# A penalty that forbids u = ±1 has its steepness measured over this shorter distance.
_NEAR = 1e-3
# The lower limit on a penalty's steepness. A pure constraint has no slope, but ρ is a multiple of the steepness.
_LEAST_STEEPNESS = 0.01

# The prox of no penalty returns its argument.
NO_PENALTY = Trace((("argument", (0,)),), ())


class TracedPenalty(NamedTuple):
    """A penalty that the kernels can take: the recorded operations of its `prox`, and two measures of its slope.

    `steepness` is the λ of an L1 penalty that is as steep. A gradient up to `hold`, of either sign, leaves u at zero.
    """

    prox: Trace
    steepness: float
    hold: float


# Caches the result of `_examine` by type of penalty and trace. The trace itself is recorded at every use, which is
# quick and notices any change to the penalty.
_verdicts: dict[tuple[type, Trace], TracedPenalty | None] = {}
# The cache is cleared when it exceeds this many entries, which bounds its memory.
_MOST_VERDICTS = 1000


def traced(penalty: Penalty) -> TracedPenalty | None:
    """Trace the penalty's prox and measure its slopes. Returns None if the kernels cannot compile the penalty."""
    # A prox takes two arguments, the values and the step size. The kernels cannot apply a penalty's `operator`.
    trace = record(penalty.prox, arguments=2) if penalty.operator is None else None
    if trace is None:
        return None
    key = (type(penalty), trace)
    try:
        return _verdicts[key]
    except KeyError:
        if len(_verdicts) > _MOST_VERDICTS:
            _verdicts.clear()
        with np.errstate(all="ignore"):
            verdict = _verdicts[key] = _examine(penalty, trace)
        return verdict


def _examine(penalty: Penalty, trace: Trace) -> TracedPenalty | None:
    """Check the trace against the penalty's prox, and measure the penalty's slopes. Returns None if they disagree."""
    for step in _PROBE_STEPS:
        expected = np.asarray(penalty.prox(_PROBE.copy(), step))
        if expected.shape != _PROBE.shape or not np.isfinite(expected).all():
            return None
        # The two may differ by rounding alone.
        if not np.allclose(trace.on_arrays(_PROBE, step), expected, rtol=1e-9, atol=1e-12):
            return None
    # With a step of one, prox(g) = 0 exactly if the penalty can balance a gradient of size g at u = 0. `hold` is the
    # largest tested size up to which that is true for both signs.
    is_held = (penalty.prox(_SIZES.copy(), 1.0) == 0) & (penalty.prox(-_SIZES, 1.0) == 0)
    hold = _SIZES[np.logical_and.accumulate(is_held)].max(initial=0.0)
    steepness = strength_of(penalty) or strength_of(penalty, scale=_NEAR)
    return TracedPenalty(trace, max(steepness, _LEAST_STEEPNESS), float(hold))


def fits_kernels(penalty: Penalty | None) -> bool:
    """Decide whether the vector kernels can apply this penalty to u, which requires it to act elementwise."""
    if penalty is None:
        return True
    if is_l1(penalty):
        return penalty.operator is None
    return traced(penalty) is not None


def prox_of(penalty: Penalty | None) -> Trace:
    """Return the trace of the penalty's prox. The penalty must pass `fits_kernels`."""
    trace = NO_PENALTY if penalty is None else record(penalty.prox, arguments=2)
    assert trace is not None
    return trace


def steepness_of(penalty: Penalty | None) -> float:
    """Return the λ of an L1 penalty, an equally steep λ for any other penalty, or zero for None."""
    measured = _traced_unless_built_in(penalty)
    return strength_of(penalty) if measured is None else measured.steepness


def hold_of(penalty: Penalty | None) -> float:
    """Return the largest gradient under which the penalty is sure to keep u at zero. For L1 this is λ."""
    measured = _traced_unless_built_in(penalty)
    return strength_of(penalty) if measured is None else measured.hold


def _traced_unless_built_in(penalty: Penalty | None) -> TracedPenalty | None:
    """Return `traced(penalty)`, or None if the penalty is None or L1, which the kernels have built in."""
    return None if penalty is None or is_l1(penalty) else traced(penalty)

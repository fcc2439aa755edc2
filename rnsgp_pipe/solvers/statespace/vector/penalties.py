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

# The sizes of value at which a prox is tried: twenty in each of eight decades.
_SIZES = np.geomspace(1e-4, 1e4, 161)
# Where a trace is compared with its prox: values of both signs, and steps from a stiff ρ to a slack one.
_PROBE = np.concatenate([-_SIZES, [0.0], _SIZES])
_PROBE_STEPS = (1e-3, 0.3, 50.0)
# A penalty that forbids u = ±1 has its steepness measured over this shorter distance.
_NEAR = 1e-3
# A pure constraint has no slope at all, yet ρ is set in proportion to one.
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


# The prox is recorded anew at every use, which is quick and notices any change. Only the verdict on a trace is kept.
_verdicts: dict[tuple[type, Trace], TracedPenalty | None] = {}
# Beyond this many they are all forgotten, which bounds the memory.
_MOST_VERDICTS = 1000


def traced(penalty: Penalty) -> TracedPenalty | None:
    """The penalty as the kernels take it, or None if they cannot."""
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
    """Check that the trace reproduces the penalty's prox, and measure its slopes. None if it does not."""
    for step in _PROBE_STEPS:
        expected = np.asarray(penalty.prox(_PROBE.copy(), step))
        if expected.shape != _PROBE.shape or not np.isfinite(expected).all():
            return None
        # The two may differ by rounding alone.
        if not np.allclose(trace.on_arrays(_PROBE, step), expected, rtol=1e-9, atol=1e-12):
            return None
    # At a step of one, the prox maps to zero just those values that the penalty could hold there as gradients.
    is_held = (penalty.prox(_SIZES.copy(), 1.0) == 0) & (penalty.prox(-_SIZES, 1.0) == 0)
    hold = _SIZES[np.logical_and.accumulate(is_held)].max(initial=0.0)
    steepness = strength_of(penalty) or strength_of(penalty, scale=_NEAR)
    return TracedPenalty(trace, max(steepness, _LEAST_STEEPNESS), float(hold))


def fits_kernels(penalty: Penalty | None) -> bool:
    """Whether the vector kernels can apply this penalty to u. It must act on each value by itself."""
    if penalty is None:
        return True
    if is_l1(penalty):
        return penalty.operator is None
    return traced(penalty) is not None


def prox_of(penalty: Penalty | None) -> Trace:
    """The trace of a penalty that fits the kernels."""
    trace = NO_PENALTY if penalty is None else record(penalty.prox, arguments=2)
    assert trace is not None
    return trace


def steepness_of(penalty: Penalty | None) -> float:
    """The penalty's λ, or for another penalty than L1 the λ that is as steep. Zero without a penalty."""
    measured = _traced_unless_built_in(penalty)
    return strength_of(penalty) if measured is None else measured.steepness


def hold_of(penalty: Penalty | None) -> float:
    """The largest gradient that is sure to leave u at zero, which under L1 is λ."""
    measured = _traced_unless_built_in(penalty)
    return strength_of(penalty) if measured is None else measured.hold


def _traced_unless_built_in(penalty: Penalty | None) -> TracedPenalty | None:
    """The penalty as `traced` gives it, or None if there is no penalty or it is L1, which the kernels have built in."""
    return None if penalty is None or is_l1(penalty) else traced(penalty)

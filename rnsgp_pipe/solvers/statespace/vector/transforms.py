"""What the vector kernels need to know of a transform: its three methods, traced.

A transform maps a baseline plus u, the departure from it, to the length-scale or the magnitude. A process whose prior
has a magnitude of zero is held, so that its u stays zero. A trace is a record of a method's operations, which the
vector kernels, the solver's compiled loops, can compile.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.tracing import Trace, record
from rnsgp_pipe.models import Process

# The reach is the largest |u| that the kernels allow. It is this many standard deviations of u's prior.
_REACH_IN_DEVIATIONS = 10.0
# The reach is never less than this.
_LEAST_REACH = 20.0
# The distances from the baseline, as fractions of the reach, at which a trace is compared with its method.
_SHARES = np.geomspace(1e-4, 1.0, 60)
# The same distances on both sides of the baseline, and the baseline itself.
_PROBE = np.concatenate([-_SHARES, [0.0], _SHARES])


class TracedTransform(NamedTuple):
    """The traces of `value`, `log_slope` and `log_curvature`, which hold for a u up to ±`reach`.

    `steepest` is the largest slope of the parameter's logarithm there.
    """

    traces: tuple[Trace, ...]
    reach: float
    steepest: float


def needs_tracing(process: Process) -> bool:
    """Decide whether the kernels need a trace of the process's transform. "exp" and held processes need none."""
    return process.transform != "exp" and process.magnitude > 0


def transform_fits_kernels(process: Process) -> bool:
    """Decide whether the process's transform can be traced, or needs no trace because the process is held."""
    return process.magnitude == 0 or _traced(process) is not None


def transform_of(process: Process) -> TracedTransform:
    """Return the traced transform of a process whose transform is known to be traceable."""
    transform = _traced(process)
    assert transform is not None
    return transform


def _traced(process: Process) -> TracedTransform | None:
    """Trace the transform's three methods, and check the traces over the whole range that u may take.

    Returns None if a method cannot be traced, disagrees with its trace or is not finite, or if the transform's value is
    not positive. The kernels could not recover from stepping to such a u.
    """
    transform = process.as_transform
    reach = max(_REACH_IN_DEVIATIONS * process.magnitude, _LEAST_REACH)
    points = process.baseline + reach * _PROBE
    traces = []
    results = []
    for method in (transform.value, transform.log_slope, transform.log_curvature):
        trace = record(method, arguments=1)
        if trace is None:
            return None
        with np.errstate(all="ignore"):
            expected = np.asarray(method(points.copy()))
            # The two may differ by rounding alone.
            agrees = np.allclose(trace.on_arrays(points), expected, rtol=1e-9, atol=1e-12)
        if not (agrees and np.isfinite(expected).all()):
            return None
        traces.append(trace)
        results.append(expected)
    values, slopes, _ = results
    if not (values > 0).all():
        return None
    return TracedTransform(tuple(traces), reach, float(np.abs(slopes).max()))

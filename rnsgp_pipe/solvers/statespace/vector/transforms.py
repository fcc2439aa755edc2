"""What the vector kernels need to know of a transform: its three methods, traced.

A transform maps a baseline plus u, the departure from it, to the length-scale or the magnitude. A process whose prior
has a magnitude of zero is held, so that its u stays zero. A trace is a record of a method's operations, which the
vector kernels, the solver's compiled loops, can compile.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.tracing import Trace, record
from rnsgp_pipe.models import Process

# The kernels keep u within this many of its prior's standard deviations, or within `_LEAST_REACH` if that is more.
_REACH_IN_DEVIATIONS = 10.0
_LEAST_REACH = 20.0
# Where a trace is compared with its method, as shares of the reach on either side of the baseline.
_SHARES = np.geomspace(1e-4, 1.0, 60)
_PROBE = np.concatenate([-_SHARES, [0.0], _SHARES])


class TracedTransform(NamedTuple):
    """The traces of `value`, `log_slope` and `log_curvature`, which hold for a u up to ±`reach`.

    `steepest` is the largest slope of the parameter's logarithm there.
    """

    traces: tuple[Trace, ...]
    reach: float
    steepest: float


def needs_tracing(process: Process) -> bool:
    """Whether the kernels need a trace of this transform. They have "exp" built in, and a held process needs none."""
    return process.transform != "exp" and process.magnitude > 0


def transform_fits_kernels(process: Process) -> bool:
    """Whether the kernels can trace this process's transform, or need none."""
    return process.magnitude == 0 or _traced(process) is not None


def transform_of(process: Process) -> TracedTransform:
    """The transform of a process that fits the kernels."""
    transform = _traced(process)
    assert transform is not None
    return transform


def _traced(process: Process) -> TracedTransform | None:
    """Trace the transform's three methods, and check the traces wherever u may go.

    None if a method cannot be traced or fails somewhere, as the kernels cannot back off from there.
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

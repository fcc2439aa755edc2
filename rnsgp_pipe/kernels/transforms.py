"""Transforms other than "exp" on lanes, from their traced methods.

The kernels work in the logarithms of ℓ and σ over their baselines. Under "exp" those are u itself.
"""

import numpy as np

from rnsgp_pipe.kernels.elementary import log
from rnsgp_pipe.kernels.frame import Fields, Record
from rnsgp_pipe.kernels.lanes import Traced, array, maximum
from rnsgp_pipe.kernels.tracing import Program, count_constants, on_lanes

# The programs of a transform's `value`, `log_slope` and `log_curvature`.
TransformPrograms = tuple[Program, ...]
_VALUE, _LOG_SLOPE, _LOG_CURVATURE = range(3)


def most_transform_constants(transforms: tuple[TransformPrograms, ...]) -> int:
    """The length of each program's row in the lane's field `transform_constants`."""
    return max(1, *(count_constants(program) for programs in transforms for program in programs))


def transform_fields(transforms: tuple[TransformPrograms, ...]) -> Fields:
    """What a lane holds for the transforms of its free processes. u stays within ±`reach`."""
    processes = len(transforms)
    fields: Fields = dict.fromkeys(("baseline", "log_at_baseline", "reach"), (processes,))
    return {**fields, "transform_constants": (processes, 3, most_transform_constants(transforms))}


class TracedTransforms:
    """The transform of each free process."""

    def __init__(self, lane: Record, transforms: tuple[TransformPrograms, ...]) -> None:
        self._lane, self._transforms = lane, transforms

    def _evaluate(self, method: int, u: Traced) -> Traced:
        points, constants = self._lane.baseline + u, self._lane.transform_constants
        results = []
        for process, programs in enumerate(self._transforms):
            results.append(on_lanes(programs[method], (points[process],), constants[process, method]))
        return array(results)

    def log_ratios(self, u: Traced) -> Traced:
        """The logarithm of each parameter at `u` over that at its baseline."""
        return array([log(value) for value in self._evaluate(_VALUE, u)]) - self._lane.log_at_baseline

    def in_u(self, u: Traced, gradient: Traced, curvature: Traced) -> tuple[Traced, Traced]:
        """The chain rule, for derivatives in the log ratios. The transform's own bend counts where it is positive."""
        slope = self._evaluate(_LOG_SLOPE, u)
        bend = array([maximum(term, 0.0) for term in gradient * self._evaluate(_LOG_CURVATURE, u)])
        return gradient * slope, curvature * np.outer(slope, slope) + np.diag(bend)

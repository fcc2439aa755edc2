"""An SDE's formulas (models/sde.py) on lanes, with their matrices as arrays."""

from collections.abc import Sequence

from rnsgp_pipe.kernels.elementary import exp_and_expm1
from rnsgp_pipe.kernels.gaussian import Factor, factorise
from rnsgp_pipe.kernels.lanes import Traced, array, maximum, minimum, where
from rnsgp_pipe.models.sde import SDE, Functions

VECTOR = Functions(exp_and_expm1, where, minimum, maximum, 1e-25)


class LaneTransition:
    """A, Q and their slopes in log(rate), for one step in each lane. The compiler drops what a kernel does not use."""

    def __init__(self, sde: SDE, step: Traced, rate: Traced, variance: Traced, costly: Sequence[Traced] | None = None):
        self._transition = sde.transition(step, rate, variance, VECTOR, costly)
        self.costly = array(self._transition.costly)
        self.matrix = array(self._transition.matrix)
        self.noise = array(self._transition.noise)

    @property
    def slopes(self) -> tuple[Traced, Traced]:
        return array(self._transition.matrix_slope), array(self._transition.noise_slope)


def stationary_factor(sde: SDE, rate: Traced, variance: Traced) -> Factor:
    return factorise(array(sde.stationary_covariance(rate, variance)))

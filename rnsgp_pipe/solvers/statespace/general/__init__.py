"""The general state-space solver: every option of `StateSpaceNSGP`, in linear time."""

from rnsgp_pipe.solvers.statespace.general.discretise import scalar_transitions
from rnsgp_pipe.solvers.statespace.general.hessian import laplace
from rnsgp_pipe.solvers.statespace.general.objective import estimate

__all__ = ["estimate", "laplace", "scalar_transitions"]

"""The batch construction (sections 2.1 and 3.1 of the paper): dense covariances, any ν, cubic in time."""

from rnsgp_pipe.solvers.batch.predict import posterior_at
from rnsgp_pipe.solvers.batch.solve import solve_batch

__all__ = ["posterior_at", "solve_batch"]

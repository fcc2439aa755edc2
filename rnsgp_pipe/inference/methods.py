"""The generic functions, with the methods of the package's own models loaded."""

# Each of these modules registers its methods.
import rnsgp_pipe.inference.series
import rnsgp_pipe.solvers.batch.solve
import rnsgp_pipe.solvers.covariance
import rnsgp_pipe.solvers.predict
import rnsgp_pipe.solvers.sample
import rnsgp_pipe.solvers.stationary.exact
import rnsgp_pipe.solvers.stationary.sparse  # noqa: F401
from rnsgp_pipe.solvers.api import covariance, learn, predict, sample, solve

__all__ = ["covariance", "learn", "predict", "sample", "solve"]

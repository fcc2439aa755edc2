"""The stationary Matérn likelihood in linear time, and its maximum.

ℓ is the length-scale and σ the magnitude. The compiled filter reads `rows`, a table of time steps, values and
precisions with a column for each sample. It works on several runs of samples at once, one in each lane, which is a slot
of the processor's vector registers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rnsgp_pipe.kernels import smoother
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.sde import MaternSDE

# Options of SciPy's L-BFGS-B, which minimises the cost per sample over the logarithms of the settings. `eps` is the
# finite-difference step. The search stops once the cost's relative fall is below `ftol`, or the gradient below `gtol`.
_SEARCH_OPTIONS = {"eps": 1e-6, "ftol": 1e-12, "gtol": 1e-5}


class Stationary(NamedTuple):
    """ℓ, σ, and the factor on the noise variances in the rows."""

    length_scale: float
    magnitude: float
    noise_scale: float = 1.0


class Likelihood:
    """Twice the negative log likelihood of independent runs (first column, length) in the kernels' data rows.

    With `start_variance`, each run starts from that variance where it exceeds σ².
    """

    def __init__(self, rows: Floats, runs: Sequence[tuple[int, int]], nu: float, start_variance: float = 0.0) -> None:
        self.rows = rows
        self.sde = MaternSDE.of(nu)
        self.start_variance = start_variance
        # The first columns and the lengths of as many runs as the lanes take at once.
        self.groups = [np.transpose(runs[start : start + LANES]) for start in range(0, len(runs), LANES)]
        self.space = Workspace(smoother.STATIONARY, 0)

    def __call__(self, setting: Stationary) -> float:
        """Return −2 log p(y), summed over all runs, for the ℓ, σ and noise scale in `setting`."""
        lane = self.space.lane
        variance = setting.magnitude**2
        lane["rate"][:] = self.sde.rate(setting.length_scale)
        lane["variance"][:] = variance
        lane["noise_scale"][:] = setting.noise_scale
        lane["start_variance"][:] = max(variance, self.start_variance)
        total = 0.0
        for firsts, lengths in self.groups:
            # Spare lanes repeat runs, and are not counted.
            lane["first"][:] = np.resize(firsts, LANES)
            lane["length"][:] = np.resize(lengths, LANES)
            self.space.run(smoother.stationary_cost, smoother.SmootherSpec(self.sde), self.rows, self.rows)
            total += lane["cost"][: len(firsts)].sum()
        return total

    def maximise(self, start: Stationary, bounds: dict[str, tuple[float, float]]) -> tuple[Stationary, float]:
        """Maximise the likelihood over the fields named in `bounds`, keeping the other fields as in `start`.

        Returns the best setting and its cost, −2 log p(y).
        """
        if not bounds:
            return start, self(start)
        samples = sum(lengths.sum() for _, lengths in self.groups)

        def setting(logs: Floats) -> Stationary:
            return start._replace(**dict(zip(bounds, np.exp(logs).tolist(), strict=True)))

        def cost_per_sample(logs: Floats) -> float:
            return self(setting(logs)) / samples

        log_bounds = np.log(list(bounds.values()))
        start_logs = np.log([getattr(start, name) for name in bounds])
        start_logs = np.clip(start_logs, *log_bounds.T)
        best = minimize(cost_per_sample, start_logs, bounds=log_bounds, options=_SEARCH_OPTIONS)
        return setting(best.x), best.fun * samples

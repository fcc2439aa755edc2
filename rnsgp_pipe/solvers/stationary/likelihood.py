"""The stationary Matérn likelihood in linear time, and its maximum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rnsgp_pipe.kernels import smoother
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.sde import MaternSDE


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
        self.rows, self.sde, self.start_variance = rows, MaternSDE.of(nu), start_variance
        self.groups = [np.transpose(runs[start : start + LANES]) for start in range(0, len(runs), LANES)]
        self.space = Workspace(smoother.STATIONARY, 0)

    def __call__(self, setting: Stationary) -> float:
        lane, total = self.space.lane, 0.0
        lane["rate"][:] = self.sde.rate(setting.length_scale)
        lane["variance"][:], lane["noise_scale"][:] = setting.magnitude**2, setting.noise_scale
        lane["start_variance"][:] = max(setting.magnitude**2, self.start_variance)
        for first, length in self.groups:
            lane["first"][:], lane["length"][:] = np.resize(first, LANES), np.resize(length, LANES)
            self.space.run(smoother.stationary_cost, smoother.SmootherSpec(self.sde), self.rows, self.rows)
            total += lane["cost"][: len(first)].sum()
        return total

    def maximise(self, start: Stationary, bounds: dict[str, tuple[float, float]]) -> tuple[Stationary, float]:
        """The best setting that differs from `start` only in the fields of `bounds`, and its cost."""

        def setting(logs: Floats) -> Stationary:
            return start._replace(**dict(zip(bounds, np.exp(logs).tolist(), strict=True)))

        if not bounds:
            return start, self(start)
        limits, samples = np.log(list(bounds.values())), sum(length.sum() for _, length in self.groups)
        first = np.clip(np.log([getattr(start, name) for name in bounds]), *limits.T)
        options = {"eps": 1e-6, "ftol": 1e-12, "gtol": 1e-5}
        best = minimize(lambda logs: self(setting(logs)) / samples, first, bounds=limits, options=options)
        return setting(best.x), best.fun * samples

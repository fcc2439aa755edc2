"""The smoother for sums of components, on as many series at once as there are lanes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels import components
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.models import Floats

_NO_ROWS = np.zeros((1, 1))


class System(NamedTuple):
    """One series: y, less its mean, and its precision; and each component's step from each sample to the next.

    `matrix` and `noise` (at a magnitude of one) are on (step, component, row, column), with one step if all are alike.
    `start` is the covariance of each component's first state.
    """

    y: Floats
    precision: Floats
    matrix: Floats
    noise: Floats
    start: Floats


class Boundary(NamedTuple):
    """The prior of a window's first state, and what later samples say about the state after its last: r and N."""

    mean: Floats
    covariance: Floats
    r: Floats
    n: Floats


def in_lanes(indices: Sequence[int]) -> Iterator[Sequence[int]]:
    """Groups that fill the lanes."""
    return (indices[first : first + LANES] for first in range(0, len(indices), LANES))


class Smoother:
    """Series in lanes. Past its end a lane takes steps that change nothing, so lanes do not affect each other."""

    def __init__(self, spec: components.SumsSpec, steps: int) -> None:
        self.spec, self._space = spec, Workspace(spec.layout, steps)
        self._start = np.zeros_like(self._space.lane["covariance"])
        self._lengths: list[int] = []
        self.cells = self._space.cells

    def load(self, systems: Sequence[System], multiple: int = 1) -> None:
        """Put a system in each of the first lanes. `cells` then has the longest's steps, rounded up to `multiple`."""
        self._lengths = [len(system.y) for system in systems]
        steps = -(-max(self._lengths) // multiple) * multiple
        self.cells = cells = self._space.cells[:steps]
        self._space.lane["length"][:], self._start[:] = steps, 0.0
        for lane, length in enumerate(self._lengths + [0] * (LANES - len(systems))):
            idle = cells[length:]
            idle["matrix"][..., lane] = np.eye(self.spec.size)
            for name in ("y", "precision", "noise", "variance"):
                idle[name][..., lane] = 0.0
        for lane, system in enumerate(systems):
            self.reload(lane, system)

    def reload(self, lane: int, system: System) -> None:
        """Replace a lane's system by one of the same length."""
        rows, columns = np.tril_indices(self.spec.size)
        self.put(lane, y=system.y, precision=system.precision, matrix=system.matrix)
        self.put(lane, noise=system.noise[..., rows, columns])
        own = np.arange(self.spec.blocks)
        self._start[own, own, :, :, lane] = system.start

    def put(self, lane: int, **fields: Floats | float) -> None:
        for name, values in fields.items():
            self.cells[name][: self._lengths[lane], ..., lane] = values

    def get(self, lane: int, name: str) -> Floats:
        return self.cells[name][: self._lengths[lane], ..., lane].copy()

    def probe(self, weights: Floats) -> None:
        """Set the linear functions of the state, on (probe, component, entry), whose posterior is found."""
        self._space.lane["probe"][:] = weights[..., None]

    def run(self, boundaries: Sequence[Boundary] = ()) -> None:
        """Smooth every lane: between its boundaries if there are any, or else as a whole series."""
        state, (count, size) = self._space.lane, self.spec[:2]
        state["mean"][:] = state["r"][:] = state["n"][:] = 0.0
        state["covariance"][:] = self._start
        state["transfer"][:] = np.eye(count * size).reshape(count, size, count, size, 1).swapaxes(1, 2)
        for lane, boundary in enumerate(boundaries):
            for name, values in boundary._asdict().items():
                blocks = values.reshape((count, size) * values.ndim)
                state[name][..., lane] = blocks.swapaxes(1, 2) if values.ndim == 2 else blocks
        self._space.run(components.smooth, self.spec, _NO_ROWS, _NO_ROWS)

    def ends(self, lane: int) -> tuple[Floats, Boundary]:
        """After a run: the product of the steps' L; the state after the last sample, and r and N before the first."""
        state, states = self._space.lane, self.spec.blocks * self.spec.size
        mean, r = (state[name][..., lane].flatten() for name in ("mean", "r"))
        transfer, *lower = (
            state[name][..., lane].swapaxes(1, 2).reshape(states, states).copy()
            for name in ("transfer", "covariance", "n")
        )
        covariance, n = (np.tril(each) + np.tril(each, -1).T for each in lower)
        return transfer, Boundary(mean, covariance, r, n)

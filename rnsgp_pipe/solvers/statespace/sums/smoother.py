"""The smoother for sums of components, on as many series at once as there are lanes.

`kernels.components` has the formulas, and names the fields of a cell, which is the record of one step.

A lane is one slot of the processor's vector registers, in which a compiled kernel works on a series of its own. The
signal is a sum of independent processes, the components, and each has a block of the state.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels import components
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.models import Floats

# This kernel reads and writes only its cells, but every kernel takes rows of input and of output.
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
    """The prior of a window's first state, and what later samples say about the state after its last.

    `r` and `n` are de Jong's r and N: the gradient and the curvature of those samples' log likelihood.
    """

    mean: Floats
    covariance: Floats
    r: Floats
    n: Floats


def in_lanes(indices: Sequence[int]) -> Iterator[Sequence[int]]:
    """Split `indices` into consecutive groups of at most `LANES`, one index for each lane."""
    return (indices[first : first + LANES] for first in range(0, len(indices), LANES))


class Smoother:
    """A Kalman smoother with one series in each vector lane: `load` the series, `run`, then `get` the results.

    Past its end a lane takes steps that change nothing, so lanes do not affect each other.
    """

    def __init__(self, spec: components.SumsSpec, steps: int) -> None:
        self.spec = spec
        self._space = Workspace(spec.layout, steps)
        self._start_covariance = np.zeros_like(self._space.lane["covariance"])
        self._lengths: list[int] = []
        self.cells = self._space.cells

    def load(self, systems: Sequence[System], multiple: int = 1) -> None:
        """Put a system in each of the first lanes.

        `cells` then has as many steps as the longest system, rounded up to a multiple of `multiple`.
        """
        self._lengths = [len(system.y) for system in systems]
        steps = math.ceil(max(self._lengths) / multiple) * multiple
        self.cells = self._space.cells[:steps]
        self._space.lane["length"][:] = steps
        self._start_covariance[:] = 0.0

        empty_lanes = [0] * (LANES - len(systems))
        for lane, length in enumerate(self._lengths + empty_lanes):
            # Past its end a lane has no measurement, no process noise, and the identity as its transition.
            idle = self.cells[length:]
            idle["matrix"][..., lane] = np.eye(self.spec.size)
            for name in ("y", "precision", "noise", "variance"):
                idle[name][..., lane] = 0.0
        for lane, system in enumerate(systems):
            self.reload(lane, system)

    def reload(self, lane: int, system: System) -> None:
        """Replace a lane's system by one of the same length."""
        self.put(lane, y=system.y, precision=system.precision, matrix=system.matrix)
        # The kernel takes the lower triangle of Q.
        rows, columns = np.tril_indices(self.spec.size)
        self.put(lane, noise=system.noise[..., rows, columns])
        # The components start independent, so only the blocks on the diagonal are set.
        diagonal = np.arange(self.spec.blocks)
        self._start_covariance[diagonal, diagonal, :, :, lane] = system.start

    def put(self, lane: int, **fields: Floats | float) -> None:
        """Set fields of the cells at every sample of a lane's series."""
        for name, values in fields.items():
            self.cells[name][: self._lengths[lane], ..., lane] = values

    def get(self, lane: int, name: str) -> Floats:
        """Return a copy of the cell field `name` at every sample of a lane's series."""
        return self.cells[name][: self._lengths[lane], ..., lane].copy()

    def probe(self, weights: Floats) -> None:
        """Set the linear functions of the state whose posterior `run` reports. `weights` is (probe, block, entry)."""
        self._space.lane["probe"][:] = weights[..., None]

    def run(self, boundaries: Sequence[Boundary] = ()) -> None:
        """Smooth every lane, either as a window with the given `Boundary`, or as a whole series if none are given."""
        state = self._space.lane
        # A whole series starts at a mean of zero. No samples follow it, so the backward recursion's r and N are zero.
        for name in ("mean", "r", "n"):
            state[name][:] = 0.0
        state["covariance"][:] = self._start_covariance
        # "transfer" accumulates a product of matrices over the steps (see `ends`), so it starts as the identity.
        identity = np.eye(self.spec.blocks * self.spec.size)
        state["transfer"][:] = self._as_blocks(identity)[..., None]
        for lane, boundary in enumerate(boundaries):
            for name, values in boundary._asdict().items():
                state[name][..., lane] = self._as_blocks(values)
        self._space.run(components.smooth, self.spec, _NO_ROWS, _NO_ROWS)

    def ends(self, lane: int) -> tuple[Floats, Boundary]:
        """Return the quantities that `run` has left at the two ends of a lane's series.

        The first result is the product, over all steps, of the filter's map from one predicted state to the next. The
        second is a `Boundary` that holds the predicted state after the last sample, and the backward recursion's r and
        N before the first sample.
        """
        state = self._space.lane
        boundary = Boundary(
            mean=state["mean"][..., lane].flatten(),
            covariance=_from_lower_triangle(self._as_matrix(state["covariance"][..., lane])),
            r=state["r"][..., lane].flatten(),
            n=_from_lower_triangle(self._as_matrix(state["n"][..., lane])),
        )
        return self._as_matrix(state["transfer"][..., lane]), boundary

    def _as_blocks(self, values: Floats) -> Floats:
        """Reshape a vector over the whole state to (block, entry), or a matrix to (block, block, entry, entry)."""
        split_shape = (self.spec.blocks, self.spec.size)
        if values.ndim == 1:
            return values.reshape(split_shape)
        return values.reshape(*split_shape, *split_shape).swapaxes(1, 2)

    def _as_matrix(self, blocks: Floats) -> Floats:
        """Copy an array with the axes (block, block, entry, entry) into one matrix over the whole state."""
        state_size = self.spec.blocks * self.spec.size
        return blocks.swapaxes(1, 2).reshape(state_size, state_size).copy()


def _from_lower_triangle(matrix: Floats) -> Floats:
    """Return the symmetric matrix that has the same lower triangle as `matrix`."""
    return np.tril(matrix) + np.tril(matrix, -1).T

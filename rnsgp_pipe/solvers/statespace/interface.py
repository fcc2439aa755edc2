"""What every way of solving the state-space model provides, and the types that go in and out.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. A component is a further process, such as an oscillator, that is added to
the signal. A long channel is cut into windows, which are solved apart and then joined through their boundary
conditions.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Algorithm, Floats, StateSpaceNSGP
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem


class Span(NamedTuple):
    """The `samples` of problem number `problem` that are solved together, and the `core` of them on which u is kept.

    The signal is also reported at the samples `probes`, counted from the span's first.
    """

    problem: int
    samples: slice
    core: slice
    probes: np.ndarray | None = None

    @property
    def core_in_span(self) -> slice:
        """The core, counted from the span's first sample."""
        return slice(self.core.start - self.samples.start, self.core.stop - self.samples.start)


class Given(NamedTuple):
    """Consecutive samples and their u, which has rows for ℓ, for σ, and for each component's magnitude.

    `edges` cuts them into windows, and `boundary` has a row from `Backend.scan` for each. Without those, the samples
    are a whole series.
    """

    problem: Problem
    u: Floats | Sequence[np.ndarray]
    edges: np.ndarray | None = None
    boundary: Floats | None = None

    @property
    def windows(self) -> list[slice]:
        """The samples of each window."""
        edges = [0, len(self.problem.y)] if self.edges is None else self.edges.tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]


class Smoothed(NamedTuple):
    """The posterior at each sample, under the names of `Fit`, and each window's `whiteness`.

    That is the lag-one correlation of the window's innovations, which is near zero if the model fits.
    """

    samples: dict[str, np.ndarray]
    whiteness: Floats


class Backend(ABC):
    """The four steps from samples to a posterior: estimate u, then summarise, scan and smooth the windows given it.

    The series that are passed in one call can be solved side by side, in the processor's vector registers.
    """

    @abstractmethod
    def estimate(
        self, problems: Sequence[Problem], spans: Sequence[Span], algorithm: Algorithm, history: bool = False
    ) -> list[Estimate]:
        """Return the MAP estimate of u on the core of each span, which is the span without its overlaps."""

    @abstractmethod
    def summarise(self, givens: Sequence[Given]) -> list[Floats]:
        """Reduce each window to one row of numbers, and return a table of these rows for each of `givens`.

        A row describes how the window's last state depends on its first, and the likelihood of the window's data as a
        function of the first state.
        """

    @abstractmethod
    def scan(self, model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
        """Combine the summaries of all of a channel's windows into a row of boundary conditions for each window."""

    @abstractmethod
    def smooth(self, givens: Sequence[Given], derivative: bool) -> list[Smoothed]:
        """Return the posterior of f given u for each of `givens`, and that of f′ too if `derivative` is true."""

    def warn_if_slow(self, model: StateSpaceNSGP, stacklevel: int = 2) -> None:  # noqa: B027
        """Warn if a penalty or a transform of the user's own sends this model to a much slower solver."""


def named(rows: Floats, model: StateSpaceNSGP) -> dict[str, Floats]:
    """Name the rows of means and standard deviations that a smoother gives.

    In place, the signal (row 0) gets the model's mean back, and its standard deviation (row 1) is raised to the model's
    `error_floor`. The derivative's two rows may be absent.
    """
    rows[0] += model.mean
    if model.error_floor:
        np.maximum(rows[1], model.error_floor, out=rows[1])
    return dict(zip(("signal", "signal_std", "derivative", "derivative_std"), rows, strict=False))

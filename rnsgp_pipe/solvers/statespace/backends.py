"""The three backends of the state-space model, and the one place that chooses among them.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. A component is a further process, such as an oscillator, that is added to the signal.

u is estimated on a span of samples, and kept on its core, which leaves out the overlap at either end. The vector
kernels are compiled code that solves several runs of samples at once, one in each slot (lane) of the processor's vector
registers. They read those runs from `rows`, a table with a column for each sample.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from rnsgp_pipe.kernels.smoother import SmootherSpec
from rnsgp_pipe.models import ADMM, Algorithm, Floats, StateSpaceNSGP
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.interface import Backend, Given, Smoothed, Span, named
from rnsgp_pipe.solvers.statespace.sums import estimate as sums_estimate
from rnsgp_pipe.solvers.statespace.sums import stitching
from rnsgp_pipe.solvers.statespace.vector import admm, smoother

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# The smoother takes about this many samples at a time. Its table is read right after it is written, which is quicker
# while the table fits in the processor's cache.
_CACHED_SAMPLES = 1 << 17


class VectorBackend(Backend):
    """The paper's model with L1 penalties, on the vector kernels."""

    def estimate(
        self, problems: Sequence[Problem], spans: Sequence[Span], algorithm: Algorithm, history: bool = False
    ) -> list[Estimate]:
        """Estimate u on each span's core, by running the compiled ADMM on all the spans side by side."""
        assert isinstance(algorithm, ADMM)
        numbers = sorted({span.problem for span in spans})
        rows, places = smoother.side_by_side([problems[number] for number in numbers], smoother.DATA_ROWS)
        first_columns = {number: place.start for number, place in zip(numbers, places, strict=True)}
        jobs = []
        for span in spans:
            part = problems[span.problem].part(span.samples)
            core = span.core_in_span
            first = first_columns[span.problem] + span.samples.start
            job = admm.LaneJob(
                part.model, first, length=len(part.y), core=(core.start, core.stop), start_variance=part.start_variance
            )
            jobs.append(job)

        def probes(index: int) -> np.ndarray | slice:
            """Return the samples of span `index` at which to report the signal, or an empty slice for none."""
            wanted = spans[index].probes
            return slice(0) if wanted is None else wanted

        # A kernel's output needs a spare last column, to which the lanes that have nothing to give write.
        u = np.zeros((2, rows.shape[1] + 1))
        outcomes = admm.solve_jobs(jobs, rows, u, algorithm, probes, history)
        estimates = []
        for job, outcome in zip(jobs, outcomes, strict=True):
            core_start, core_stop = job.core
            core_u = u[:, job.first + core_start : job.first + core_stop]
            estimates.append(
                Estimate(core_u, outcome.converged, outcome.iterations, history=outcome.history, probed=outcome.signal)
            )
        return estimates

    def summarise(self, givens: Sequence[Given]) -> list[Floats]:
        """Return a table for each of `givens`, with a summary row for each window, as `scan` takes them."""
        summaries: dict[int, Floats] = {}
        for spec, members, rows, places in _by_kernel(givens):
            runs = []
            for number, place in zip(members, places, strict=True):
                runs += _runs(givens[number], place)
            table = smoother.summarise(spec, rows, runs)
            window_counts = [len(givens[number].windows) for number in members]
            summaries |= zip(members, _split(table, window_counts), strict=True)
        return [summaries[number] for number in range(len(givens))]

    def scan(self, model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
        return smoother.boundaries(model, start_variance, summaries)

    def smooth(self, givens: Sequence[Given], derivative: bool) -> list[Smoothed]:
        """Return the posterior of f for each of `givens`, smoothing together those that share a compiled kernel."""
        smoothed: dict[int, Smoothed] = {}
        for spec, members, rows, places in _by_kernel(givens):
            runs = []
            boundaries = []
            for number, place in zip(members, places, strict=True):
                given = givens[number]
                given_runs = _runs(given, place)
                boundary = given.boundary
                if boundary is None:
                    # A whole series takes its boundary conditions from its own windows.
                    summaries = smoother.summarise(spec, rows, given_runs)
                    boundary = self.scan(given.problem.model, given.problem.start_variance, summaries)
                runs += given_runs
                boundaries.append(boundary)

            posterior, all_whiteness = smoother.smooth(spec, rows, runs, np.concatenate(boundaries), derivative)
            window_counts = [len(boundary) for boundary in boundaries]
            for number, place, whiteness in zip(members, places, _split(all_whiteness, window_counts), strict=True):
                model = givens[number].problem.model
                samples = smoother.parameters(model, givens[number].u) | named(posterior[:, place], model)
                smoothed[number] = Smoothed(samples, whiteness)
        return [smoothed[number] for number in range(len(givens))]

    def warn_if_slow(self, model: StateSpaceNSGP, stacklevel: int = 2) -> None:
        admm.warn_if_slow(model, stacklevel + 1)


class GeneralBackend(VectorBackend):
    """Any penalty, transform or discretisation. Once u is known, the vector kernels serve these models too."""

    def estimate(
        self, problems: Sequence[Problem], spans: Sequence[Span], algorithm: Algorithm, history: bool = False
    ) -> list[Estimate]:
        # Imported here because it takes a second to load, and most models do not need it.
        from rnsgp_pipe.solvers.statespace import general

        parts = [problems[span.problem].part(span.samples) for span in spans]
        estimates = [general.estimate(part, algorithm, history) for part in parts]
        return list(map(_on_core, estimates, parts, spans))


class SumsBackend(Backend):
    """The paper's process plus components, whose state may have any size."""

    def estimate(
        self, problems: Sequence[Problem], spans: Sequence[Span], algorithm: Algorithm, history: bool = False
    ) -> list[Estimate]:
        parts = [problems[span.problem].part(span.samples) for span in spans]
        return list(map(_on_core, sums_estimate.estimate(parts, algorithm), parts, spans))

    def summarise(self, givens: Sequence[Given]) -> list[Floats]:
        return [stitching.summarise(stitching.windows_of(given)) for given in givens]

    def scan(self, model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
        return stitching.boundaries(model, start_variance, summaries)

    def smooth(self, givens: Sequence[Given], derivative: bool) -> list[Smoothed]:
        smoothed = []
        for given in givens:
            model = given.problem.model
            rows, whiteness = stitching.smooth(stitching.windows_of(given), given.boundary, derivative)
            smoothed.append(Smoothed(named(rows, model) | stitching.parameters(model, given.u), whiteness))
        return smoothed


_VECTOR = VectorBackend()
_GENERAL = GeneralBackend()
_SUMS = SumsBackend()


def backend_for(model: StateSpaceNSGP, algorithm: Algorithm | None = None) -> Backend:
    """Return the fastest backend that can solve this model.

    The algorithm matters only for estimating u, and None stands for ADMM.
    """
    if model.components:
        return _SUMS
    is_admm = algorithm is None or isinstance(algorithm, ADMM)
    return _VECTOR if is_admm and admm.handles(model) else _GENERAL


def by_backend(
    backends: Sequence[Backend], items: Sequence[Item], step: Callable[[Backend, list[Item]], Sequence[Answer]]
) -> list[Answer]:
    """Call `step(backend, its items)` once for each distinct backend, and give the answers in the items' order.

    `backends` has the backend of each item.
    """
    members = defaultdict(list)
    for number, backend in enumerate(backends):
        members[backend].append(number)
    answers: dict[int, Answer] = {}
    for backend, numbers in members.items():
        answers |= zip(numbers, step(backend, [items[number] for number in numbers]), strict=True)
    return [answers[number] for number in range(len(items))]


def smooth_given(problem: Problem, u: Floats, derivative: bool = False) -> dict[str, Floats]:
    """Run the Kalman smoother over one whole series given u, and return its arrays by their field names in `Fit`."""
    return backend_for(problem.model).smooth([Given(problem, u)], derivative)[0].samples


def _on_core(estimate: Estimate, part: Problem, span: Span) -> Estimate:
    """Cut the estimate for a whole span down to its core, and add the signal at the samples `span.probes`."""
    core = span.core_in_span
    signal_map = estimate.signal_map
    probed = None
    if span.probes is not None:
        signal = smooth_given(part, estimate.u)["signal"] if signal_map is None else signal_map
        probed = signal[span.probes] - part.model.mean
    if signal_map is not None:
        signal_map = signal_map[core]
    return estimate._replace(u=estimate.u[:, core], signal_map=signal_map, probed=probed)


def _by_kernel(givens: Sequence[Given]) -> Iterator[tuple[SmootherSpec, list[int], Floats, list[slice]]]:
    """Group the `givens` (series with a known u) that can share a compiled kernel.

    For each group, yield the kernel's spec, the members' indices in `givens`, the table of their data and parameters,
    and the slice of the table's columns that each member occupies.
    """
    groups = defaultdict(list)
    for number, given in enumerate(givens):
        groups[smoother.spec_of(given.problem.model)].append(number)
    for spec, alike in groups.items():
        for members in _cache_sized(alike, givens):
            problems = [givens[number].problem for number in members]
            rows, places = smoother.side_by_side(problems, smoother.ALL_ROWS)
            for number, place in zip(members, places, strict=True):
                smoother.put_parameters(rows[:, place], givens[number].problem.model, givens[number].u)
            yield spec, members, rows, places


def _cache_sized(numbers: list[int], givens: Sequence[Given]) -> Iterator[list[int]]:
    """Split `numbers`, the indices of some `givens`, into groups that each end on reaching `_CACHED_SAMPLES`."""
    members: list[int] = []
    samples = 0
    for number in numbers:
        members.append(number)
        samples += len(givens[number].problem.y)
        if samples >= _CACHED_SAMPLES or number == numbers[-1]:
            yield members
            members = []
            samples = 0


def _split(table: Floats, counts: list[int]) -> list[Floats]:
    """Cut a table into consecutive parts with these numbers of rows."""
    return np.split(table, np.cumsum(counts)[:-1])


def _runs(given: Given, place: slice) -> list[tuple[int, int]]:
    """Return the first column and the length of each window of `given`, whose samples occupy the columns `place`."""
    return [(place.start + window.start, window.stop - window.start) for window in given.windows]

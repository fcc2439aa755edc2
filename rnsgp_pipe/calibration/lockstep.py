"""Solve the trials of several channels in one call of the kernels.

A one-minute channel has six stretches, and so would leave most lanes idle. Which model it tries next depends on its
last scores, so its search is a generator: it yields the trials that it needs, and is sent their solutions. No result
depends on which trials share a call.

A trial is a fit of one candidate model to the stretches that were sampled from a channel. A lane is one slot of the
processor's vector registers, in which a compiled kernel works on a series of its own. u holds, at each sample, the
departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default on a log scale.
"""

from collections.abc import Generator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rnsgp_pipe.kernels.frame import Y
from rnsgp_pipe.models import ADMM, Floats, StateSpaceNSGP
from rnsgp_pipe.solvers.statespace.vector.admm import LaneJob, LaneOutcome, solve_jobs

# The solver for trials stops early, since more iterations do not change the ranking of the candidates.
_QUICK = ADMM(max_iterations=12)
# This many searches fill the lanes well. More would only take more memory.
_MOST_SEARCHES = 32


class Trial(NamedTuple):
    """A model to fit to some `runs`, each given by its first column in `rows` and its length.

    `rows` is the kernels' table of time steps, values and precisions. `probes` has, for each run, the samples at which
    the signal is to be reported.
    """

    model: StateSpaceNSGP
    rows: Floats
    runs: Sequence[tuple[int, int]]
    probes: Sequence[np.ndarray | slice]


class SolvedTrial(NamedTuple):
    """The outcome of each run, and u^ℓ and u^σ at every column."""

    outcomes: list[LaneOutcome]
    u: Floats


Value = TypeVar("Value")
Pending = Generator[list[Trial], list[SolvedTrial], Value]
"""A value that needs trials to be solved. Within another such generator, `yield from` gives it."""


def resolve(searches: Sequence[Pending[Value]]) -> list[Value]:
    """Run the searches to completion, solving their trials together, and return their results in order."""
    values: list[Value] = []
    for first in range(0, len(searches), _MOST_SEARCHES):
        group = in_lockstep(searches[first : first + _MOST_SEARCHES])
        try:
            trials = next(group)
            while True:
                trials = group.send(_solve(trials))
        except StopIteration as end:
            values += end.value
    return values


def in_lockstep(searches: Sequence[Pending[Value]]) -> Pending[list[Value]]:
    """Combine several searches into one, which yields all their trials together and returns a list of their results."""
    values: dict[int, Value] = {}
    # What each unfinished search is sent next. A generator is started with None.
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        wanted: dict[int, list[Trial]] = {}
        for number, answer in answers.items():
            try:
                wanted[number] = searches[number].send(answer)
            except StopIteration as end:
                values[number] = end.value
        if not wanted:
            return [values[number] for number in range(len(searches))]
        solutions = yield list(chain.from_iterable(wanted.values()))
        solved = iter(solutions)
        answers = {number: list(islice(solved, len(trials))) for number, trials in wanted.items()}


def _solve(trials: Sequence[Trial]) -> list[SolvedTrial]:
    """Lay the trials' rows side by side, solve all their runs in one call, and hand each trial its own part."""
    rows = np.hstack([trial.rows for trial in trials])
    # The rows are u for ℓ and for σ. The kernel needs a spare last column, to which idle lanes write.
    u = np.zeros((2, rows.shape[1] + 1))
    jobs: list[LaneJob] = []
    probes: list[np.ndarray | slice] = []
    columns_by_trial = []
    offset = 0
    for trial in trials:
        jobs += _lane_jobs(trial, offset)
        probes += trial.probes
        columns_by_trial.append(slice(offset, offset + trial.rows.shape[1]))
        offset += trial.rows.shape[1]
    outcomes = iter(solve_jobs(jobs, rows, u, _QUICK, probes.__getitem__))
    return [
        SolvedTrial(list(islice(outcomes, len(trial.runs))), u[:, columns].copy())
        for trial, columns in zip(trials, columns_by_trial, strict=True)
    ]


def _lane_jobs(trial: Trial, offset: int) -> list[LaneJob]:
    """Build a solver job for each run of a trial, whose data begin at the column `offset` of the shared table."""
    variance = float(trial.model.magnitude.value()) ** 2
    jobs = []
    for first, length in trial.runs:
        # The filter's initial variance is σ², or the square of either of the run's first two values if that is larger.
        opening = trial.rows[Y, first : first + min(length, 2)].tolist()
        start_variance = max(variance, *(y * y for y in opening))
        jobs.append(LaneJob(trial.model, offset + first, length, core=(0, length), start_variance=start_variance))
    return jobs

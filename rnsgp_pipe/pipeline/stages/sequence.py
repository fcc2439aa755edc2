"""The stages in their order."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.pipeline.stages.recording import Recording
from rnsgp_pipe.pipeline.stages.smoothing import flag, smooth
from rnsgp_pipe.pipeline.stages.solving import calibrate, scan, solve, survey

Read = TypeVar("Read", bound=Recording)


def run_stages(sources: Iterable[Any], read: Callable[[Any], Read], finish: Callable[[Read], Any]) -> list[Any]:
    """A recording's whole way from file to result, for several side by side.

    `rp.smooth` comes this way, and so do a run's short recordings. For a long one, the scheduler calls the same
    stages, a few blocks in each task.
    """
    # A file's time stamps are repaired, and its samples cut into blocks of windows. An array is only cut.
    recordings = [read(source) for source in sources]
    sensors = [(each, k) for each in recordings for k in range(len(each.sensors))]
    blocks = [(each, k) for each in recordings for k in range(len(each.blocks))]
    # The sensor's limits come from all the samples, and each channel's model from a bounded number of them.
    survey(blocks)
    calibrate(sensors)
    # ADMM finds ℓ(t) and σ(t) in each overlapping window, and sums the window up in a few numbers.
    solve(blocks)
    # One pass over those summaries gives every window its exact boundary conditions.
    scan(sensors)
    # The smoother gives the signal and its uncertainty, at the samples or on a grid, and restores what was damaged.
    smooth([(each, k) for each in recordings for k in range(each.tiling(TIME).shards)])
    flag([(each, k) for each in recordings if each.is_resampled for k in range(each.tiling(MEASURED).shards)])
    # The result is published in a store, or labelled for xarray.
    return [finish(each) for each in recordings]
